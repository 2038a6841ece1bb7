"""One switch's OpenFlow connection.

Nothing here blocks, so a switch that stalls holds up only the tasks that wait for that switch.
Whatever a peer sends can at worst end its own connection.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from trunkline.controller.openflow import entries
from trunkline.controller.openflow.entries import Command, Counted, split
from trunkline.controller.openflow.messages import (
    PROTOCOL,
    PacketIn,
    PortCounters,
    PortDescription,
    PortGone,
    Refusal,
    offers_meters,
    offers_our_version,
    packet_out,
    parse,
    read_meter_drops,
    read_packet_in,
    read_port_counters,
    read_port_status,
    read_ports,
    read_refusal,
    serialize,
)
from trunkline.model.tables import Entry, Tables

#: A switch that leaves a request unanswered for this long is disconnected.
ANSWER_TIMEOUT_S = 15.0
#: That time is counted in parts, so that a stall of our own is not blamed on the switch.
_PARTS_OF_TIMEOUT = 5
#: Writes are confirmed in batches of this size, which bounds what waits in buffers.
_BATCH = 256
_MAX_UNSENT_BYTES = 1 << 20
_MAX_REPLY_BYTES = 1 << 28
_HEADER = struct.Struct("!BBHI")
_MULTIPART_BODY = ofp.OFP_MULTIPART_REPLY_SIZE
_NO_GENERATION = 2**64 - 1
_ECHO = serialize(parser.OFPEchoRequest(PROTOCOL))
_BARRIER = serialize(parser.OFPBarrierRequest(PROTOCOL))
_PORT_COUNTERS = serialize(parser.OFPPortStatsRequest(PROTOCOL, 0, ofp.OFPP_ANY))
_INCOMPATIBLE = serialize(
    parser.OFPErrorMsg(PROTOCOL, ofp.OFPET_HELLO_FAILED, ofp.OFPHFC_INCOMPATIBLE, b"need 1.3")
)

_T = TypeVar("_T")
Notice = PacketIn | PortDescription | PortGone


class ConnectionLostError(Exception):
    """The connection has ended."""


class BadSwitchError(ConnectionLostError):
    """The connection was ended because the peer does not behave as an OpenFlow 1.3 switch."""


class RefusedError(Exception):
    """The switch answered a request with an error."""


class DeposedError(RefusedError):
    """The switch has a master with a higher epoch."""


class Write(NamedTuple):
    """One change to a switch's tables."""

    command: Command
    entry: Entry


@dataclass(slots=True)
class _Request:
    """A request, and as much of its reply as has come."""

    message: bytes
    answered: asyncio.Future[None]
    timer: asyncio.TimerHandle
    parts: list[bytes] = field(default_factory=list)
    reply_bytes: int = 0


class Connection:
    """A connection whose ``serve`` must be running for any request to be answered."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.dpid = 0
        self.peer = ":".join(map(str, (writer.get_extra_info("peername") or ("?",))[:2]))
        #: The highest epoch that the switch has told us of.
        self.epoch = 0
        self.on_notice: Callable[[Notice], None] | None = None
        self._reader, self._writer = reader, writer
        self._xids = (1 + count % 0xFFFF_FFFE for count in itertools.count())
        self._waiting: dict[int, _Request] = {}
        self._batch: dict[int, Refusal | None] = {}
        self._unsent: list[bytes] = []
        self._deposed = False
        self._ended: ConnectionLostError | None = None

    async def greet(self) -> None:
        """Agree on the version, and learn the datapath id. Comes before ``serve``."""
        with self._reading():
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                self._send(serialize(parser.OFPHello(PROTOCOL)))
                version, kind, _, message = await self._read(ofp.OFPT_HELLO)
                if not offers_our_version(message):
                    self._send(bytes([version]) + _INCOMPATIBLE[1:])
                    raise BadSwitchError(
                        f"it speaks OpenFlow 1.{version - 1}, not 1.3; in Open vSwitch run "
                        "'ovs-vsctl set bridge BRIDGE protocols=OpenFlow13'"
                    )
                self._send(serialize(parser.OFPFeaturesRequest(PROTOCOL)))
                while kind != ofp.OFPT_FEATURES_REPLY:
                    _, kind, xid, message = await self._read()
                    self._receive(kind, xid, message)
                self.dpid = parse(message).datapath_id

    async def serve(self) -> None:
        """Read until the connection ends, which raises ConnectionLostError."""
        for count in itertools.count(1):
            with self._reading():
                _, kind, xid, message = await self._read()
                notice = self._receive(kind, xid, message)
            if notice is not None and self.on_notice is not None:
                self.on_notice(notice)
            if count % 64 == 0:
                # Reading from a full buffer never yields, and other switches must have their turn.
                await asyncio.sleep(0)

    def close(self, reason: ConnectionLostError | None = None) -> ConnectionLostError:
        """End the connection, and fail every request. Returns the first reason given."""
        if self._ended is None:
            self._ended = reason or ConnectionLostError("the connection was closed")
            if not self._writer.transport.is_closing():
                self._writer.write(b"".join(self._unsent))
            self._writer.transport.abort()
            for request in self._waiting.values():
                if not request.answered.done():
                    request.answered.set_exception(self._ended)
        return self._ended

    async def echo(self) -> None:
        """Return once the switch has answered an echo request."""
        await self._ask(_ECHO)

    async def claim(self, epoch: int) -> None:
        """Become the switch's master, or raise DeposedError."""
        await self._role(ofp.OFPCR_ROLE_MASTER, epoch)
        self._deposed = False

    async def stand_by(self) -> None:
        """Become a slave, which can read but not write."""
        await self._role(ofp.OFPCR_ROLE_NOCHANGE, 0)
        # Should a new master slip in between the two requests, we stay an equal and write nothing.
        with contextlib.suppress(DeposedError):
            await self._role(ofp.OFPCR_ROLE_SLAVE, self.epoch)

    async def has_meters(self) -> bool:
        """Whether the switch can limit packets per second with a meter."""
        request = serialize(parser.OFPMeterFeaturesStatsRequest(PROTOCOL, 0))
        try:
            return any(await self._records(request, lambda body: [offers_meters(body)]))
        except RefusedError:
            return False

    async def meter_drops(self) -> dict[int, int]:
        """How many packets each meter has dropped. Empty if the switch does not say."""
        request = serialize(parser.OFPMeterStatsRequest(PROTOCOL, 0, ofp.OFPM_ALL))
        try:
            return dict(await self._records(request, read_meter_drops))
        except RefusedError:
            return {}

    async def ports(self) -> list[PortDescription]:
        """The switch's physical ports."""
        request = serialize(parser.OFPPortDescStatsRequest(PROTOCOL, 0))
        return await self._records(request, read_ports)

    async def port_counters(self) -> list[PortCounters]:
        """The counters of every port."""
        return await self._records(_PORT_COUNTERS, read_port_counters)

    async def rules(self, table: int = ofp.OFPTT_ALL) -> list[Counted]:
        """The rules of one table or of all, with their counters."""
        request = parser.OFPFlowStatsRequest(PROTOCOL, table_id=table)
        return await self._decoded(request, entries.decode_rule)

    async def tables(self, metered: bool) -> tuple[Tables, list[Counted]]:
        """All that the switch holds, and the counters of its rules."""
        rules = await self.rules()
        groups = await self._decoded(
            parser.OFPGroupDescStatsRequest(PROTOCOL, 0), entries.decode_group
        )
        meters = []
        if metered:
            request = parser.OFPMeterConfigStatsRequest(PROTOCOL, 0, ofp.OFPM_ALL)
            meters = await self._decoded(request, entries.decode_meter)
        return Tables(tuple(c.rule for c in rules), tuple(groups), tuple(meters)), rules

    async def write(self, stages: Sequence[Sequence[Write]]) -> dict[Write, str]:
        """Make changes, each stage before the next. Returns the refused ones, with the reasons."""
        refused: dict[Write, str] = {}
        queue = [write for stage in stages if stage for write in (*stage, None)]
        for start in range(0, len(queue), _BATCH):
            sent: dict[int, Write] = {}
            data = bytearray()
            for write in queue[start : start + _BATCH]:
                xid = next(self._xids)
                if write is None:
                    data += _numbered(_BARRIER, xid)
                    continue
                try:
                    data += _numbered(entries.encode(*write), xid)
                    sent[xid] = write
                except ValueError as error:
                    refused[write] = str(error)
            self._batch = batch = dict.fromkeys(sent)
            self._send(bytes(data))
            await self._ask(_BARRIER)
            refused |= {sent[xid]: refusal.reason for xid, refusal in batch.items() if refusal}
            self.check_mastership()
        return refused

    def check_mastership(self) -> None:
        """Raise DeposedError if the switch has refused us as a slave since the last claim."""
        if self._deposed:
            raise DeposedError("the switch has another master")

    def send_frame(self, port: int, frame: bytes) -> None:
        """Send a frame out of a port."""
        self._send(packet_out(port, frame))

    def set_power(self, port: PortDescription, on: bool) -> None:
        """Power a port up or down."""
        config = 0 if on else ofp.OFPPC_PORT_DOWN
        change = parser.OFPPortMod(PROTOCOL, port.number, port.mac, config, ofp.OFPPC_PORT_DOWN, 0)
        self._send(serialize(change))

    async def _role(self, role: int, epoch: int) -> None:
        replies = await self._ask(serialize(parser.OFPRoleRequest(PROTOCOL, role, epoch)))
        with self._reading():
            seen = parse(replies[0]).generation_id
        self.epoch = 0 if seen == _NO_GENERATION else seen

    async def _records(self, request: bytes, read: Callable[[bytes], Iterable[_T]]) -> list[_T]:
        records: list[_T] = []
        for index, reply in enumerate(await self._ask(request)):
            if index:
                await asyncio.sleep(0)
            with self._reading():
                records += read(reply[_MULTIPART_BODY:])
        return records

    async def _decoded(self, request: Any, decode: Callable[[bytes], _T]) -> list[_T]:
        return await self._records(serialize(request), lambda body: map(decode, split(body)))

    async def _ask(self, message: bytes) -> list[bytes]:
        if self._ended is not None:
            raise self._ended
        xid, answered = next(self._xids), asyncio.get_running_loop().create_future()
        self._waiting[xid] = request = _Request(message, answered, self._remind(xid, 1))
        try:
            self._send(_numbered(message, xid))
            await answered
        finally:
            request.timer.cancel()
            del self._waiting[xid]
        return request.parts

    def _remind(self, xid: int, part: int) -> asyncio.TimerHandle:
        delay_s = ANSWER_TIMEOUT_S / _PARTS_OF_TIMEOUT
        return asyncio.get_running_loop().call_later(delay_s, self._overdue, xid, part)

    def _overdue(self, xid: int, part: int) -> None:
        request = self._waiting[xid]
        if part < _PARTS_OF_TIMEOUT:
            request.timer = self._remind(xid, part + 1)
        elif not request.answered.done():
            self.close(BadSwitchError(f"it has not answered for {ANSWER_TIMEOUT_S:.0f} s"))

    def _send(self, data: bytes) -> None:
        """What is sent in one turn of the event loop leaves in one system call."""
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent.append(data)

    def _flush(self) -> None:
        data, self._unsent = b"".join(self._unsent), []
        if self._writer.transport.is_closing():
            return
        if self._writer.transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self.close(BadSwitchError("it has stopped reading"))
        else:
            self._writer.write(data)

    async def _read(self, expected: int | None = None) -> tuple[int, int, int, bytes]:
        header = await self._reader.readexactly(_HEADER.size)
        version, kind, length, xid = _HEADER.unpack(header)
        versions = (ofp.OFP_VERSION,) if expected is None else range(1, 16)
        fits = version in versions and expected in (None, kind)
        if length < _HEADER.size or not fits:
            raise BadSwitchError("what it sent is not OpenFlow 1.3; check its address and TLS")
        return version, kind, xid, header + await self._reader.readexactly(length - _HEADER.size)

    def _receive(self, kind: int, xid: int, message: bytes) -> Notice | None:
        if kind == ofp.OFPT_PACKET_IN:
            return read_packet_in(message) if self.on_notice is not None else None
        if kind == ofp.OFPT_PORT_STATUS:
            return read_port_status(message)
        if kind == ofp.OFPT_ECHO_REQUEST:
            self._send(message[:1] + bytes([ofp.OFPT_ECHO_REPLY]) + message[2:])
        elif kind == ofp.OFPT_ERROR:
            self._refused(xid, read_refusal(message))
        elif (request := self._waiting.get(xid)) is not None and not request.answered.done():
            _answer(request, message)
        return None

    def _refused(self, xid: int, refusal: Refusal) -> None:
        self._deposed |= refusal.deposed
        if xid in self._batch:
            self._batch[xid] = refusal
        if xid in self._waiting and not (future := self._waiting[xid].answered).done():
            future.set_exception(
                (DeposedError if refusal.deposed else RefusedError)(refusal.reason)
            )

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Turn whatever a peer's bytes can cause into the end of its connection."""
        try:
            yield
        except ConnectionLostError as error:
            raise self.close(error) from None
        except TimeoutError:
            raise self.close(BadSwitchError("it did not finish the handshake")) from None
        except (OSError, EOFError):
            raise self.close() from None
        except (ValueError, struct.error) as error:
            raise self.close(BadSwitchError("it sent a malformed message")) from error


def _answer(request: _Request, reply: bytes) -> None:
    # A reply's type follows its request's. A peer's own message may have the same id by chance.
    if reply[1] != request.message[1] + 1:
        return
    more = False
    if reply[1] == ofp.OFPT_MULTIPART_REPLY:
        if len(reply) < _MULTIPART_BODY or reply[8:10] != request.message[8:10]:
            raise ValueError("a reply is not about what was asked")
        more = bool(reply[11] & ofp.OFPMPF_REPLY_MORE)
    request.parts.append(reply)
    request.reply_bytes += len(reply)
    if not more:
        request.answered.set_result(None)
    elif request.reply_bytes > _MAX_REPLY_BYTES:
        raise BadSwitchError("its reply has no end")


def _numbered(message: bytes, xid: int) -> bytes:
    return message[:4] + xid.to_bytes(4) + message[8:]
