"""What a copy of a host's frame tells. Hosts are untrusted: any bytes may arrive."""

from __future__ import annotations

import ipaddress
import struct
from typing import NamedTuple

from os_ken.lib.packet import arp, ipv4

from trunkline.dataplane import headers
from trunkline.model.traffic import PROTOCOLS, FlowKey

_VLAN = 0x8100
_MORE_FRAGMENTS = 1
_IPV4_HEADER_WORDS = 5
_IPV6_HEADER = struct.Struct("!4xHBx16s16s")
#: The extension headers that a switch looks behind, and the unit of each one's length in bytes.
_IPV6_EXTENSIONS = {0: 8, 43: 8, 51: 4, 60: 8}
_NEIGHBOUR_MESSAGE = struct.Struct("!B7x16s")


class Sighting(NamedTuple):
    """A frame's sender and receiver, and what else it shows.

    ``address`` is one that the sender claims, and ``asks_for`` one that it is resolving. Ordinary
    packets claim nothing, since a router forwards them for addresses that are not its own.
    """

    src_mac: str
    dst_mac: str
    address: str | None = None
    asks_for: str | None = None
    flow: FlowKey | None = None


def untagged(frame: bytes) -> bytes:
    """A copy as its host sent it. The ingress pushes the label before it makes the copy."""
    return frame[:12] + frame[16:] if int.from_bytes(frame[12:14]) == _VLAN else frame


def read(frame: bytes) -> Sighting | None:
    """The sighting in an untagged frame, or None if no host can have sent it."""
    source = frame[6:12]
    if len(frame) < 14 or source[0] & 1 or not any(source):
        return None
    sighting = Sighting(source.hex(":"), frame[:6].hex(":"))
    reader = _READERS.get(int.from_bytes(frame[12:14]))
    try:
        return sighting if reader is None else reader(sighting, frame[14:])
    except struct.error:
        # The packet is cut short.
        return sighting


def _arp(sighting: Sighting, payload: bytes) -> Sighting:
    message = arp.arp.parser(payload)[0]
    if (message.proto, message.hlen, message.plen) != (headers.IPV4, 6, 4):
        return sighting
    return sighting._replace(
        address=_claimable(message.src_ip) if message.src_mac == sighting.src_mac else None,
        asks_for=message.dst_ip if message.opcode == headers.ARP_REQUEST else None,
    )


def _ipv4(sighting: Sighting, payload: bytes) -> Sighting:
    header, _, rest = ipv4.ipv4.parser(payload)
    if header.offset or header.flags & _MORE_FRAGMENTS or header.header_length < _IPV4_HEADER_WORDS:
        return sighting
    return _transport(sighting, header.src, header.dst, header.proto, rest)


def _ipv6(sighting: Sighting, payload: bytes) -> Sighting:
    # os-ken would parse each option of each extension header, and a host can send thousands.
    length, protocol, src, dst = _IPV6_HEADER.unpack_from(payload)
    rest, offset = payload[_IPV6_HEADER.size :][:length], 0
    while (unit := _IPV6_EXTENSIONS.get(protocol)) is not None:
        protocol, units = struct.unpack_from("!BB", rest, offset)
        offset += 8 + units * unit
    if protocol != PROTOCOLS["icmpv6"]:
        return _transport(sighting, _text(src), _text(dst), protocol, rest[offset:])
    kind, target = _NEIGHBOUR_MESSAGE.unpack_from(rest, offset)
    if kind == headers.NEIGHBOUR_SOLICITATION:
        return sighting._replace(address=_claimable(src), asks_for=_text(target))
    if kind == headers.NEIGHBOUR_ADVERTISEMENT:
        return sighting._replace(address=_claimable(target))
    return sighting


def _transport(sighting: Sighting, src: str, dst: str, protocol: int, segment: bytes) -> Sighting:
    if protocol not in (PROTOCOLS["tcp"], PROTOCOLS["udp"]):
        return sighting
    return sighting._replace(flow=FlowKey(src, dst, protocol, *struct.unpack_from("!HH", segment)))


def _text(address: bytes) -> str:
    return str(ipaddress.IPv6Address(address))


def _claimable(address: str | bytes) -> str | None:
    ip = ipaddress.ip_address(address)
    unusable = ip.is_unspecified or ip.is_multicast or ip.is_loopback or ip.is_reserved
    return None if unusable else str(ip)


_READERS = {headers.ARP: _arp, headers.IPV4: _ipv4, headers.IPV6: _ipv6}
