"""The OpenFlow messages other than table entries, as plain values."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from trunkline.controller.openflow.entries import read_match, split
from trunkline.model.tables import MAX_PORT

#: What os-ken's messages take in place of a connected switch.
PROTOCOL = ofproto_protocol.ProtocolDesc(ofp.OFP_VERSION)


class PacketIn(NamedTuple):
    """A frame that the switch has copied to us."""

    in_port: int
    metadata: int
    frame: bytes


class PortDescription(NamedTuple):
    """A port. It is ``live`` if failover groups use it, which takes BFD into account."""

    number: int
    name: str
    mac: str
    powered: bool
    carrier: bool
    live: bool
    speed_bps: float


class PortGone(NamedTuple):
    """A port has been removed."""

    number: int


class PortCounters(NamedTuple):
    """What has passed a port."""

    number: int
    rx_packets: int
    rx_bytes: int
    tx_bytes: int


class Refusal(NamedTuple):
    """An error from the switch. It is ``deposed`` if the cause is another master."""

    reason: str
    deposed: bool


# Only messages of a fixed layout: os-ken's parsers of lists loop on a record of length 0.
_PARSERS = {
    ofp.OFPT_FEATURES_REPLY: parser.OFPSwitchFeatures,
    ofp.OFPT_PORT_STATUS: parser.OFPPortStatus,
    ofp.OFPT_ROLE_REPLY: parser.OFPRoleReply,
}
_DEPOSED = (
    (ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE),
    (ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE),
)
_PORT_COUNTERS = struct.Struct("!I4xQ8xQQ72x")
_METER_FEATURES = struct.Struct("!I4xI4x")
_METER_COUNTERS, _BAND_COUNTERS = struct.Struct("!I36x"), struct.Struct("!Q8x")
_PACKET_IN_MATCH = ofp.OFP_PACKET_IN_SIZE - ofp.OFP_MATCH_SIZE


def serialize(message: Any) -> bytes:
    """The bytes of an os-ken message. The connection fills in the transaction id."""
    message.xid = 0
    message.serialize()
    return bytes(message.buf)


def parse(message: bytes) -> Any:
    """A whole message as os-ken's object."""
    version, kind, length, xid = struct.unpack_from(ofp.OFP_HEADER_PACK_STR, message)
    return _PARSERS[kind].parser(PROTOCOL, version, kind, length, xid, message)


def offers_our_version(hello: bytes) -> bool:
    """Whether the sender of a hello can speak OpenFlow 1.3."""
    if hello[0] <= ofp.OFP_VERSION:
        return bool(hello[0] == ofp.OFP_VERSION)
    # Only the first element is read. It is the only kind there is, and os-ken's parser of the
    # list does not come back from an element of length 0.
    kind, length = struct.unpack_from("!HH", hello.ljust(12, b"\0"), 8)
    if kind != ofp.OFPHET_VERSIONBITMAP or length < 8:
        return True
    return bool(int.from_bytes(hello[12:16]) >> ofp.OFP_VERSION & 1)


def read_port(port: Any) -> PortDescription:
    """os-ken's description of a port."""
    powered = not port.config & ofp.OFPPC_PORT_DOWN
    return PortDescription(
        port.port_no,
        port.name.decode(errors="replace"),
        port.hw_addr,
        powered,
        carrier=powered and not port.state & ofp.OFPPS_LINK_DOWN,
        live=bool(port.state & ofp.OFPPS_LIVE),
        speed_bps=port.curr_speed * 1e3,
    )


def read_ports(body: bytes) -> Iterator[PortDescription]:
    """The physical ports in a reply with port descriptions."""
    ports = (parser.OFPPort.parser(body, at) for at in range(0, len(body), ofp.OFP_PORT_SIZE))
    return (read_port(port) for port in ports if port.port_no <= MAX_PORT)


def read_port_status(message: bytes) -> PortDescription | PortGone | None:
    """A port status message, if it is about a physical port."""
    status = parse(message)
    if status.desc.port_no > MAX_PORT:
        return None
    gone = status.reason == ofp.OFPPR_DELETE
    return PortGone(status.desc.port_no) if gone else read_port(status.desc)


def offers_meters(body: bytes) -> bool:
    """Whether a reply with meter features offers a limit on packets per second."""
    features = _METER_FEATURES.iter_unpack(body)
    return any(count and capabilities & ofp.OFPMF_PKTPS for count, capabilities in features)


def read_meter_drops(body: bytes) -> Iterator[tuple[int, int]]:
    """Each meter's number and the packets that it has dropped, from a reply with statistics."""
    for record in split(body, 4):
        (number,) = _METER_COUNTERS.unpack_from(record)
        bands = _BAND_COUNTERS.iter_unpack(record[_METER_COUNTERS.size :])
        yield number, sum(packets for (packets,) in bands)


def read_port_counters(body: bytes) -> Iterator[PortCounters]:
    """The records of a reply with port statistics."""
    return map(PortCounters._make, _PORT_COUNTERS.iter_unpack(body))


def read_refusal(message: bytes) -> Refusal:
    """An error message."""
    kind, code = struct.unpack_from("!HH", message, ofp.OFP_HEADER_SIZE)
    return Refusal(ofp.ofp_error_code_to_str(kind, code), (kind, code) in _DEPOSED)


def read_packet_in(message: bytes) -> PacketIn:
    """A packet-in message."""
    length = int.from_bytes(message[_PACKET_IN_MATCH + 2 : _PACKET_IN_MATCH + 4])
    end = _PACKET_IN_MATCH + (length + 7) // 8 * 8
    match = message[_PACKET_IN_MATCH : _PACKET_IN_MATCH + length]
    return PacketIn(*_context(match), message[end + 2 :])


@lru_cache(maxsize=4096)
def _context(match: bytes) -> tuple[int, int]:
    fields = {field.name: field.value for field in read_match(match)}
    if "in_port" not in fields:
        raise ValueError("a packet-in names no port")
    return fields["in_port"], fields.get("metadata", 0)


def packet_out(port: int, frame: bytes) -> bytes:
    """The message that sends a frame out of a port."""
    return _packet_out_head(port, len(frame)) + frame


@lru_cache(maxsize=4096)
def _packet_out_head(port: int, length: int) -> bytes:
    actions = [parser.OFPActionOutput(port)]
    message = parser.OFPPacketOut(
        PROTOCOL, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, bytes(length)
    )
    return serialize(message)[:-length]
