"""Whom the dashboard answers, and what a browser may do with the answer."""

from __future__ import annotations

import ipaddress
from collections.abc import Collection
from urllib.parse import urlsplit

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler, Middleware

from trunkline.rpc.identity import Role, peer_identity

_HEADERS = {
    # Trusted Types make the browser refuse innerHTML and its like, so no name can become markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cache-Control": "no-cache",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "trunkline",
    "X-Content-Type-Options": "nosniff",
}


def guard(host_names: Collection[str]) -> Middleware:
    """Refuse all but an operator's GET, sent to an IP address, ``localhost`` or these names."""
    known = {"localhost", *(name.lower().removesuffix(".") for name in host_names)}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not _is_ours(request.headers.get(hdrs.HOST, ""), known):
            raise web.HTTPMisdirectedRequest(
                text="The dashboard does not go by that host name. Use its IP address, "
                "or put the name in this coordinator's dashboard setting.\n"
            )
        if (tls := request.get_extra_info("ssl_object")) is not None:
            peer = peer_identity(tls)
            if peer is None or peer.role not in (Role.ADMIN, Role.VIEWER):
                raise web.HTTPForbidden(text="Use an admin's or a viewer's certificate.\n")
        if request.method != hdrs.METH_GET:
            raise web.HTTPMethodNotAllowed(request.method, [hdrs.METH_GET])
        # Another site could not read the answer, but could still have the switches read.
        foreign = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if foreign and request.path != "/":
            raise web.HTTPForbidden(text="Other sites may only link to the dashboard's page.\n")
        return await handler(request)

    return check


async def add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    """Confine the page to its own scripts and its own server."""
    response.headers.update(_HEADERS)


def _is_ours(authority: str, known: Collection[str]) -> bool:
    """DNS rebinding needs a name, so any IP address will do. The port may be a tunnel's."""
    try:
        host = (urlsplit(f"//{authority}").hostname or "").removesuffix(".")
        if host not in known:
            ipaddress.ip_address(host)
    except ValueError:
        return False
    return "@" not in authority
