"""A controller's session with whichever coordinator leads."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Callable

import grpc

from trunkline.controller import metrics
from trunkline.controller.domains import Domains, OutOfStepError
from trunkline.model.config import Config
from trunkline.model.control import Directive, Hello, Report
from trunkline.rpc.channels import open_channel
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.credentials import Credentials
from trunkline.rpc.heartbeat import HEARTBEAT_S, PeerSilentError, Watchdog
from trunkline.rpc.refusals import connection_failure
from trunkline.rpc.v1 import control_pb2, control_pb2_grpc
from trunkline.runtime.tasks import run_together, wait_for

log = logging.getLogger(__name__)

_RETRY_S = 0.2
_Call = grpc.aio.StreamStreamCall[control_pb2.Report, control_pb2.Directive]


class Uplink:
    """Calls every coordinator at once, so that one that hangs cannot hide the leader."""

    def __init__(
        self,
        name: str,
        config: Config,
        domains: Domains,
        obey: Callable[[Directive], None],
        credentials: Credentials | None = None,
    ) -> None:
        self._credentials = credentials
        self._name = name
        self._config = config
        self._domains = domains
        self._obey = obey
        self._leader = ("", 0)
        self._current: _Call | None = None

    async def run(self) -> None:
        """Stay in session for ever."""
        await run_together(*map(self._keep_calling, self._config.coordinators))

    async def _keep_calling(self, coordinator: str) -> None:
        address = self._config.coordinators[coordinator].listen
        complaint = ""
        async with open_channel(address, self._credentials) as channel:
            stub = control_pb2_grpc.ControlStub(channel)
            while True:
                call = stub.Session()
                try:
                    await self._session(coordinator, call)
                except grpc.aio.AioRpcError as error:
                    if complaint != (complaint := self._complaint(error)) and complaint:
                        log.warning("coordinator %s at %s %s", coordinator, address, complaint)
                except OutOfStepError as error:
                    log.warning("%s; starting a new session", error)
                except (PeerSilentError, asyncio.InvalidStateError):
                    pass
                finally:
                    call.cancel()
                    if self._current is call:
                        self._current, self._domains.orphaned = None, True
                        metrics.HAS_LEADER.set(0)
                        log.warning(
                            "lost coordinator %s; the switches keep their tables", coordinator
                        )
                await asyncio.sleep(_RETRY_S)

    def _complaint(self, error: grpc.aio.AioRpcError) -> str:
        """What to log of a failed call. That a coordinator is a standby, or has gone, is normal."""
        details = error.details() or ""
        if error.code() is not grpc.StatusCode.UNAVAILABLE:
            return f"refuses us: {details}"
        if "failed to connect" not in details:
            return ""
        return f"cannot be reached: {connection_failure(details, self._credentials is not None)}"

    async def _session(self, coordinator: str, call: _Call) -> None:
        watchdog, accepted = Watchdog(), asyncio.Event()

        async def receive() -> None:
            async for message in call:
                watchdog.feed()
                directive = from_proto(message, Directive)
                if not accepted.is_set():
                    if self._is_stale(directive):
                        return
                    self._follow(coordinator, call, directive)
                    accepted.set()
                if self._current is not call:
                    return
                self._obey(directive)

        async def send() -> None:
            outbox = self._domains.outbox
            # If a write fails, the call has ended, and reading says why.
            with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
                hello = Hello(self._name, self._domains.terms)
                await call.write(to_proto(Report(hello), control_pb2.Report))
                await accepted.wait()
                while self._current is call:
                    await call.write(to_proto(outbox.take(), control_pb2.Report))
                    await wait_for(outbox.ready, HEARTBEAT_S)
            await asyncio.Future()

        await run_together(receive(), send(), watchdog.watch())

    def _is_stale(self, directive: Directive) -> bool:
        store_id, epoch = self._leader
        return directive.store_id == store_id and directive.leader_epoch < epoch

    def _follow(self, coordinator: str, call: _Call, directive: Directive) -> None:
        self._leader = (directive.store_id, directive.leader_epoch)
        self._current, self._domains.orphaned = call, False
        # The assignment that opens a session makes us tell everything afresh.
        self._domains.outbox.clear()
        metrics.HAS_LEADER.set(1)
        log.info("following coordinator %s, epoch %d", coordinator, directive.leader_epoch)
