"""The dashboard's HTTP server."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import ssl
from collections.abc import AsyncIterator, Collection

from aiohttp import web
from aiohttp.http import HttpProcessingError

from trunkline.model.config import Address
from trunkline.model.errors import InputError, TrunklineError
from trunkline.runtime.ports import listening
from trunkline.web import documents
from trunkline.web.assets import load_assets
from trunkline.web.guards import add_headers, guard
from trunkline.web.paths import Paths
from trunkline.web.readings import Readings
from trunkline.web.source import Source

log = logging.getLogger(__name__)
# A client that speaks bad HTTP is told so in the answer, and may not fill our log.
log.addFilter(lambda r: not (r.exc_info and isinstance(r.exc_info[1], HttpProcessingError)))


@contextlib.asynccontextmanager
async def serving_dashboard(
    source: Source,
    address: Address,
    key: str,
    *,
    host_names: Collection[str] = (),
    tls: ssl.SSLContext | None = None,
) -> AsyncIterator[Address]:
    """Serve on the address that the configuration has under ``key``, and give the one bound.

    Port 0 stands for a free one. Browsers may also call the server by any of ``host_names``.
    """
    readings = Readings(source)
    app = web.Application(middlewares=[guard({address.host, *host_names})])
    app.on_response_prepare.append(add_headers)
    app.add_routes(_Handlers(readings, Paths(source)).routes())
    runner = web.AppRunner(app, logger=log, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    history = asyncio.create_task(readings.keep_history())
    try:
        with listening(address, key):
            await web.TCPSite(runner, *address, ssl_context=tls).start()
        yield Address(address.host, runner.addresses[0][1])
    finally:
        history.cancel()
        await runner.cleanup()


class _Handlers:
    def __init__(self, readings: Readings, paths: Paths) -> None:
        self._readings, self._paths = readings, paths
        self._assets = load_assets()
        self._encoded: tuple[object, bytes] = (None, b"")

    def routes(self) -> list[web.RouteDef]:
        return [
            *(web.get(path, self._asset) for path in self._assets),
            web.get("/api/state", self._state),
            web.get("/api/loads", self._loads),
            web.get("/api/hosts", self._hosts),
            web.get("/api/path", self._path),
        ]

    async def _asset(self, request: web.Request) -> web.Response:
        body, content_type = self._assets[request.path]
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    async def _state(self, _request: web.Request) -> web.Response:
        reading = self._readings.current()
        if self._encoded[0] is not reading:
            self._encoded = reading, documents.encode(documents.state(reading))
        return web.json_response(body=self._encoded[1])

    async def _loads(self, request: web.Request) -> web.Response:
        try:
            after_s = float(request.query.get("after", 0))
        except ValueError:
            return _refusal(InputError("'after' is not a number; give seconds since 1970"))
        samples = self._readings.history.since(after_s)
        # The whole history of many trunks is megabytes, and would hold up the event loop.
        body = await asyncio.to_thread(lambda: documents.encode(documents.loads(samples)))
        return web.json_response(body=body)

    async def _hosts(self, _request: web.Request) -> web.Response:
        known = self._readings.current().hosts
        return web.json_response(body=documents.encode(documents.hosts(known)))

    async def _path(self, request: web.Request) -> web.Response:
        src, dst = (request.query.get(end, "").strip() for end in ("src", "dst"))
        try:
            return web.json_response(body=documents.encode(await self._paths.between(src, dst)))
        except TrunklineError as error:
            return _refusal(error)


def _refusal(error: TrunklineError) -> web.Response:
    status = 400 if isinstance(error, InputError) else 503
    return web.json_response(body=documents.encode({"error": str(error)}), status=status)
