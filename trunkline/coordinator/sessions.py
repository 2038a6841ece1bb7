"""The Control service: one stream with each controller."""

from __future__ import annotations

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Protocol

import grpc

from trunkline.coordinator.admin.permissions import caller
from trunkline.model.control import Directive, Hello, Report
from trunkline.model.errors import InputError
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.heartbeat import HEARTBEAT_S, PeerSilentError, Watchdog
from trunkline.rpc.v1 import control_pb2, control_pb2_grpc
from trunkline.runtime.tasks import run_together, wait_for

_HELLO_TIMEOUT_S = 5.0
#: A controller that is this far behind starts afresh, which is quicker and bounds our memory.
_MAX_BACKLOG = 10_000
_HOSTS_AND_STAMP = {"hosts", "store_id", "leader_epoch"}
_Context = grpc.aio.ServicerContext[control_pb2.Report, control_pb2.Directive]


class Session:
    """The directives on their way to one controller."""

    def __init__(self, controller: str, store_id: str, epoch: int) -> None:
        self.controller = controller
        self.ended = asyncio.Event()
        #: Whether it ended because the controller went quiet, and not because it hung up.
        self.timed_out = False
        self._stamp = control_pb2.Directive(store_id=store_id, leader_epoch=epoch)
        self._queue: deque[control_pb2.Directive] = deque()
        self._waiting = asyncio.Event()

    def send(self, directive: Directive | control_pb2.Directive) -> None:
        """Queue a directive. Several sessions can share one that is already converted."""
        if isinstance(directive, Directive):
            directive = to_proto(directive, control_pb2.Directive)
        directive.MergeFrom(self._stamp)
        self._queue.append(directive)
        self._waiting.set()
        if len(self._queue) > _MAX_BACKLOG:
            self.ended.set()

    async def next(self) -> control_pb2.Directive:
        """The next directive, or a heartbeat if none comes in time.

        New hosts that have piled up behind it go with it, since a message costs more than a host.
        """
        if not self._queue:
            self._waiting.clear()
            await wait_for(self._waiting, HEARTBEAT_S)
        merged = control_pb2.Directive()
        merged.MergeFrom(self._queue.popleft() if self._queue else self._stamp)
        while self._queue and _has_only_hosts(self._queue[0]):
            merged.MergeFrom(self._queue.popleft())
        return merged


def _has_only_hosts(directive: control_pb2.Directive) -> bool:
    return {field.name for field, _ in directive.ListFields()} <= _HOSTS_AND_STAMP


class SessionHost(Protocol):
    """Whoever the sessions are with."""

    def join(self, hello: Hello) -> Session:
        """Open a session, or raise InputError."""

    def hear(self, session: Session, report: Report) -> None:
        """Take in a report."""

    def leave(self, session: Session) -> None:
        """Take in that a session has ended."""


class ControlService(control_pb2_grpc.ControlServicer):
    """Serves controllers while this coordinator leads."""

    def __init__(self, leader: Callable[[], SessionHost | None]) -> None:
        self._leader = leader

    async def Session(  # type: ignore[override]
        self, reports: AsyncIterator[control_pb2.Report], context: _Context
    ) -> None:
        """Run one controller's session."""
        first = None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_HELLO_TIMEOUT_S):
                first = await anext(reports, None)
        # All that a session may say and hear follows from the name in its hello.
        identity = caller(context)
        if first is not None and identity is not None and first.hello.controller != identity.name:
            await context.abort(
                grpc.StatusCode.PERMISSION_DENIED,
                f"the certificate of {identity.name} speaks for no other controller; "
                "give each controller its own",
            )
        if (leader := self._leader()) is None:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "this coordinator does not lead")
        try:
            if first is None or not first.HasField("hello"):
                raise InputError("a session starts with a hello")
            session = leader.join(from_proto(first.hello, Hello))
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        watchdog = Watchdog()

        async def receive() -> None:
            async for message in reports:
                watchdog.feed()
                if message.ByteSize() and not session.ended.is_set():
                    leader.hear(session, from_proto(message, Report))

        async def send() -> None:
            # A write fails only when the stream has ended.
            with contextlib.suppress(grpc.aio.BaseError):
                while True:
                    await context.write(await session.next())

        try:
            with contextlib.suppress(PeerSilentError):
                await run_together(receive(), send(), watchdog.watch(), session.ended.wait())
        finally:
            session.timed_out = watchdog.is_quiet
            leader.leave(session)
