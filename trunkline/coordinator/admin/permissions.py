"""Who may call what on a coordinator that uses TLS. What is not granted here is refused."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TYPE_CHECKING, Any

import grpc

from trunkline.rpc.identity import Identity, Role, identity_in_pem

if TYPE_CHECKING:
    _Handler = grpc.RpcMethodHandler[Any, Any]
_Context = grpc.aio.ServicerContext[Any, Any]

_ADMIN = "/trunkline.v1.Admin/"
_READS = (
    "GetStatus",
    "GetTopology",
    "ListHosts",
    "ListFlows",
    "ListPolicies",
    "ListEvents",
    "GetSnapshot",
    "GetIntent",
    "Inspect",
    "GetBackup",
)
_READERS = frozenset({Role.ADMIN, Role.VIEWER})
#: By method, or else by service. So a new method of Admin is for admins until it is listed.
_GRANTS = {
    **{_ADMIN + method: _READERS for method in _READS},
    _ADMIN: frozenset({Role.ADMIN}),
    "/trunkline.v1.Control/": frozenset({Role.CONTROLLER}),
    "/grpc.health.v1.Health/": _READERS,
    "/grpc.reflection.v1alpha.ServerReflection/": _READERS,
}


def roles_for(method: str) -> frozenset[Role]:
    """The roles that may call a method, given as ``/package.Service/Method``."""
    return _GRANTS.get(method) or _GRANTS.get(method[: method.rfind("/") + 1], frozenset())


def caller(context: _Context) -> Identity | None:
    """Whose certificate a call came with."""
    pem = next(iter(context.auth_context().get("x509_pem_cert", ())), None)
    return None if pem is None else identity_in_pem(pem)


class Permissions(grpc.aio.ServerInterceptor):
    """Checks the caller's role before any method runs."""

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[_Handler | None]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> _Handler | None:
        """Guard a method.

        On the wire every call is two streams. Serving it as such lets one guard fit all four
        kinds of method, and refuse a caller before its request is read.
        """
        if (handler := await continuation(handler_call_details)) is None:
            return None
        method: Any = (
            handler.unary_unary
            or handler.unary_stream
            or handler.stream_unary
            or handler.stream_stream
        )

        async def guarded(requests: AsyncIterator[Any], context: _Context) -> None:
            await _admit(handler_call_details.method, context)
            request = requests if handler.request_streaming else await anext(requests, None)
            if request is None:
                await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the call has no request")
            answers = method(request, context)
            if inspect.isasyncgen(answers):
                async for answer in answers:
                    await _write(answer, context)
            elif (answer := await answers) is not None:
                await _write(answer, context)

        return grpc.stream_stream_rpc_method_handler(
            guarded, handler.request_deserializer, handler.response_serializer
        )


async def _admit(method: str, context: _Context) -> None:
    identity, roles = caller(context), roles_for(method)
    if identity is None or identity.role not in roles:
        needed = " or ".join(sorted(roles))
        await context.abort(
            grpc.StatusCode.PERMISSION_DENIED,
            f"refused: {identity or 'a certificate without a role'} may not call "
            f"{method.rpartition('/')[2]}; "
            + (f"use a certificate with the role {needed}" if roles else "nobody may"),
        )


async def _write(answer: object, context: _Context) -> None:
    # A write fails only when the caller has gone.
    with contextlib.suppress(grpc.aio.InternalError):
        await context.write(answer)
