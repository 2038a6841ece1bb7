"""The frames that hosts send. Nothing here checks a value, so they can be made wrong."""

from __future__ import annotations

import socket
import struct

from trunkline.dataplane.headers import ARP, ARP_REQUEST, IPV4, IPV6
from trunkline.model.traffic import PROTOCOLS, FlowKey

EVERYBODY = "ff:ff:ff:ff:ff:ff"


def ethernet(src: str, dst: str, eth_type: int, payload: bytes) -> bytes:
    """A frame, without padding."""
    return _mac(dst) + _mac(src) + eth_type.to_bytes(2) + payload


def arp_request(mac: str, address: str, target: str) -> bytes:
    """The frame in which a host asks everybody who has ``target``."""
    head = struct.pack("!HHBBH", 1, IPV4, 6, 4, ARP_REQUEST)
    body = _mac(mac) + socket.inet_aton(address) + bytes(6) + socket.inet_aton(target)
    return ethernet(mac, EVERYBODY, ARP, head + body)


def ipv4(src: str, dst: str, protocol: int, payload: bytes, fragment: int = 0) -> bytes:
    """A packet. ``fragment`` is the header's 16 bits of flags and offset."""
    head = struct.pack("!BxHHHBB", 0x45, 20 + len(payload), 1, fragment, 64, protocol)
    addresses = socket.inet_aton(src) + socket.inet_aton(dst)
    checksum = -int.from_bytes(head + addresses) % 0xFFFF
    return head + checksum.to_bytes(2) + addresses + payload


def ipv6(src: str, dst: str, protocol: int, payload: bytes) -> bytes:
    """A packet. Extension headers are part of the payload."""
    head = struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64)
    return head + b"".join(socket.inet_pton(socket.AF_INET6, a) for a in (src, dst)) + payload


def segment(key: FlowKey, payload: bytes = b"") -> bytes:
    """A UDP datagram or a TCP SYN, without a checksum."""
    if key.protocol == PROTOCOLS["udp"]:
        return struct.pack("!HHH2x", key.src_port, key.dst_port, 8 + len(payload)) + payload
    return struct.pack("!HH8xBBH4x", key.src_port, key.dst_port, 5 << 4, 2, 1024) + payload


def first_of_flow(src_mac: str, dst_mac: str, key: FlowKey, payload: bytes = b"") -> bytes:
    """The frame that opens a flow."""
    eth_type, packet = (IPV6, ipv6) if ":" in key.src_ip else (IPV4, ipv4)
    inner = packet(key.src_ip, key.dst_ip, key.protocol, segment(key, payload))
    return ethernet(src_mac, dst_mac, eth_type, inner)


def _mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))
