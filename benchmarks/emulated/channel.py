"""An emulated switch's end of one OpenFlow connection: framing, roles and requests."""

from __future__ import annotations

import asyncio
import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from os_ken.ofproto import ofproto_v1_3 as ofp

from benchmarks.emulated.tables import Error

if TYPE_CHECKING:
    from benchmarks.emulated.switch import EmulatedSwitch

_HEADER = struct.Struct("!BBHI")
_ROLE = struct.Struct("!I4xQ")
_NO_GENERATION = 2**64 - 1
_MAX_RECORDS_BYTES = 0xFFFF - ofp.OFP_MULTIPART_REPLY_SIZE
_WRITES = frozenset(
    {
        ofp.OFPT_FLOW_MOD,
        ofp.OFPT_GROUP_MOD,
        ofp.OFPT_METER_MOD,
        ofp.OFPT_PORT_MOD,
        ofp.OFPT_PACKET_OUT,
    }
)


def message(kind: int, body: bytes = b"", xid: int = 0, version: int = ofp.OFP_VERSION) -> bytes:
    """An OpenFlow message."""
    return _HEADER.pack(version, kind, _HEADER.size + len(body), xid) + body


class Channel(asyncio.Protocol):
    """``ready`` once the controller has asked for the features, and ``closed`` at the end."""

    transport: asyncio.Transport

    def __init__(self, switch: EmulatedSwitch) -> None:
        self.role = ofp.OFPCR_ROLE_EQUAL
        self.ready = False
        self.closed = asyncio.Event()
        self._switch = switch
        self._unread = b""
        #: While requests are being read, what is to leave in one piece after them.
        self._replies: list[bytes] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._switch.channels.append(self)
        self.send(message(ofp.OFPT_HELLO, version=self._switch.version))

    def connection_lost(self, exc: Exception | None) -> None:
        self._switch.channels.remove(self)
        self.closed.set()

    def send(self, data: bytes) -> None:
        """Send bytes, unless the connection is ending."""
        if data and not self.transport.is_closing():
            if self._replies is None:
                self.transport.write(data)
            else:
                self._replies.append(data)

    def data_received(self, data: bytes) -> None:
        data, start = self._unread + data, 0
        self._replies = replies = []
        while len(data) - start >= _HEADER.size:
            _, kind, length, xid = _HEADER.unpack_from(data, start)
            if start + length > len(data):
                break
            reply = self._answer(kind, data[start + _HEADER.size : start + length], xid)
            if isinstance(reply, tuple):
                refused = struct.pack("!HH", *reply) + data[start : start + min(length, 64)]
                reply = message(ofp.OFPT_ERROR, refused, xid)
            if reply:
                replies.append(reply)
            start += length
        self._unread, self._replies = data[start:], None
        self.send(b"".join(replies))

    def _answer(self, kind: int, body: bytes, xid: int) -> bytes | Error | None:
        switch = self._switch
        if kind in _WRITES:
            if self.role == ofp.OFPCR_ROLE_SLAVE:
                return ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE
            return switch.obey(kind, body)
        match kind:
            case ofp.OFPT_ECHO_REQUEST | ofp.OFPT_BARRIER_REQUEST:
                return message(kind + 1, body, xid)
            case ofp.OFPT_MULTIPART_REQUEST:
                records = switch.records(int.from_bytes(body[:2]), body[8:])
                if records is None:
                    return ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_BAD_MULTIPART
                return _multipart(body[:2], records, xid)
            case ofp.OFPT_ROLE_REQUEST:
                return self._take_role(body, xid)
            case ofp.OFPT_FEATURES_REQUEST:
                self.ready = True
                return message(kind + 1, struct.pack("!Q4xB11x", switch.dpid, 254), xid)
            case ofp.OFPT_HELLO | ofp.OFPT_ECHO_REPLY | ofp.OFPT_ERROR:
                return None
        # Bundles are among these: over OpenFlow 1.3 they are experimenter messages.
        switch.not_understood += 1
        return ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_BAD_TYPE

    def _take_role(self, request: bytes, xid: int) -> bytes | Error:
        switch, (role, generation) = self._switch, _ROLE.unpack(request)
        if role in (ofp.OFPCR_ROLE_MASTER, ofp.OFPCR_ROLE_SLAVE):
            if switch.generation is not None and generation < switch.generation:
                return ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE
            switch.generation = generation
        if role == ofp.OFPCR_ROLE_MASTER:
            for other in switch.channels:
                if other.role == ofp.OFPCR_ROLE_MASTER:
                    other.role = ofp.OFPCR_ROLE_SLAVE
        if role != ofp.OFPCR_ROLE_NOCHANGE:
            self.role = role
        seen = _NO_GENERATION if switch.generation is None else switch.generation
        return message(ofp.OFPT_ROLE_REPLY, _ROLE.pack(self.role, seen), xid)


def _multipart(subject: bytes, records: Sequence[bytes], xid: int) -> bytes:
    replies, start, count = [], 0, 1024
    while True:
        while len(part := b"".join(records[start : start + count])) > _MAX_RECORDS_BYTES:
            count = count * 3 // 4
        start += count
        more = start < len(records)
        flags = struct.pack("!H4x", ofp.OFPMPF_REPLY_MORE if more else 0)
        replies.append(message(ofp.OFPT_MULTIPART_REPLY, subject + flags + part, xid))
        if not more:
            return b"".join(replies)
