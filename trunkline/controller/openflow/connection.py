"""One switch's OpenFlow connection.

os-ken encodes and decodes, and asyncio carries the bytes. Nothing here blocks, so a switch that
stalls holds up only the tasks that wait for that switch.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from trunkline.controller.openflow import entries
from trunkline.controller.openflow.entries import PROTOCOL, Command, Counted, serialize
from trunkline.controller.openflow.messages import (
    PacketIn,
    PortCounters,
    PortDescription,
    PortGone,
    Refusal,
    offers_our_version,
    packet_out,
    parse,
    read_packet_in,
    read_port,
    read_port_counters,
    read_refusal,
)
from trunkline.model.tables import MAX_PORT, Entry, Tables

#: A switch that leaves a request unanswered for this long is disconnected.
ANSWER_TIMEOUT_S = 15.0
#: Writes are confirmed in batches of this size, which bounds what waits in buffers.
_BATCH = 256
_MAX_UNSENT_BYTES = 1 << 20
_MAX_REPLY_BYTES = 1 << 28
_HEADER = struct.Struct("!BBHI")
_MULTIPART_BODY = ofp.OFP_MULTIPART_REPLY_SIZE
_NO_GENERATION = 2**64 - 1
_ECHO = serialize(parser.OFPEchoRequest(PROTOCOL))
_BARRIER = serialize(parser.OFPBarrierRequest(PROTOCOL))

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
        self._waiting: dict[int, tuple[asyncio.Future[list[bytes]], list[bytes]]] = {}
        self._batch: dict[int, Refusal | None] = {}
        self._deposed = False
        self._ended: ConnectionLostError | None = None

    async def greet(self) -> None:
        """Agree on the version, and learn the datapath id. Comes before ``serve``."""
        with self._reading():
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                self._send(serialize(parser.OFPHello(PROTOCOL)))
                version, kind, _, message = await self._read(ofp.OFPT_HELLO)
                if not offers_our_version(message):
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
            self._writer.transport.abort()
            for future, _ in self._waiting.values():
                if not future.done():
                    future.set_exception(self._ended)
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
        try:
            found = await self._records(parser.OFPMeterFeaturesStatsRequest(PROTOCOL, 0))
        except RefusedError:
            return False
        return any(f.max_meter and f.capabilities & ofp.OFPMF_PKTPS for f in found)

    async def ports(self) -> list[PortDescription]:
        """The switch's physical ports."""
        found = await self._records(parser.OFPPortDescStatsRequest(PROTOCOL, 0))
        return [read_port(port) for port in found if port.port_no <= MAX_PORT]

    async def port_counters(self) -> list[PortCounters]:
        """The counters of every port."""
        request = parser.OFPPortStatsRequest(PROTOCOL, 0, ofp.OFPP_ANY)
        bodies = await self._bodies(request)
        with self._reading():
            return [counters for body in bodies for counters in read_port_counters(body)]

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
                data += _numbered(_BARRIER if write is None else entries.encode(*write), xid)
                if write is not None:
                    sent[xid] = write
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

    async def _bodies(self, request: Any) -> list[bytes]:
        return [reply[_MULTIPART_BODY:] for reply in await self._ask(serialize(request))]

    async def _records(self, request: Any) -> list[Any]:
        replies = await self._ask(serialize(request))
        with self._reading():
            return [record for reply in replies for record in parse(reply).body]

    async def _decoded(self, request: Any, decode: Callable[[bytes], Any]) -> list[Any]:
        decoded: list[Any] = []
        for body in await self._bodies(request):
            with self._reading():
                decoded += map(decode, entries.split(body))
            await asyncio.sleep(0)
        return decoded

    async def _ask(self, request: bytes) -> list[bytes]:
        if self._ended is not None:
            raise self._ended
        xid = next(self._xids)
        future: asyncio.Future[list[bytes]] = asyncio.get_running_loop().create_future()
        self._waiting[xid] = (future, [])
        try:
            self._send(_numbered(request, xid))
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                return await future
        except TimeoutError:
            reason = BadSwitchError(f"it has not answered for {ANSWER_TIMEOUT_S:.0f} s")
            raise self.close(reason) from None
        finally:
            del self._waiting[xid]

    def _send(self, data: bytes) -> None:
        if self._writer.transport.is_closing():
            return
        if self._writer.transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self.close(BadSwitchError("it has stopped reading"))
        else:
            self._writer.write(data)

    async def _read(self, expected: int | None = None) -> tuple[int, int, int, bytes]:
        header = await self._reader.readexactly(_HEADER.size)
        version, kind, length, xid = _HEADER.unpack(header)
        fits = version == ofp.OFP_VERSION if expected is None else kind == expected and version < 16
        if length < _HEADER.size or not fits:
            raise BadSwitchError("what it sent is not OpenFlow 1.3; check its address and TLS")
        return version, kind, xid, header + await self._reader.readexactly(length - _HEADER.size)

    def _receive(self, kind: int, xid: int, message: bytes) -> Notice | None:
        if kind == ofp.OFPT_PACKET_IN:
            return read_packet_in(message) if self.on_notice is not None else None
        if kind == ofp.OFPT_PORT_STATUS:
            status = parse(message)
            if status.desc.port_no > MAX_PORT:
                return None
            gone = status.reason == ofp.OFPPR_DELETE
            return PortGone(status.desc.port_no) if gone else read_port(status.desc)
        if kind == ofp.OFPT_ECHO_REQUEST:
            self._send(message[:1] + bytes([ofp.OFPT_ECHO_REPLY]) + message[2:])
        elif kind == ofp.OFPT_ERROR:
            self._refused(xid, read_refusal(message))
        elif xid in self._waiting and not self._waiting[xid][0].done():
            future, parts = self._waiting[xid]
            parts.append(message)
            if kind != ofp.OFPT_MULTIPART_REPLY or not message[11] & ofp.OFPMPF_REPLY_MORE:
                future.set_result(parts)
            elif len(parts) * len(message) > _MAX_REPLY_BYTES:
                raise BadSwitchError("its reply has no end")
        return None

    def _refused(self, xid: int, refusal: Refusal) -> None:
        self._deposed |= refusal.deposed
        if xid in self._batch:
            self._batch[xid] = refusal
        if xid in self._waiting and not (future := self._waiting[xid][0]).done():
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
        except Exception as error:
            # os-ken's parsers raise errors of many types on a malformed message.
            raise self.close(BadSwitchError("it sent a malformed message")) from error


def _numbered(message: bytes, xid: int) -> bytes:
    return message[:4] + xid.to_bytes(4) + message[8:]
