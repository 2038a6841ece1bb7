"""Header fields as OpenFlow names and numbers them, and the matches that intent stands for."""

from __future__ import annotations

import ipaddress
import socket
from collections.abc import Iterator

from trunkline.dataplane.pipeline import Bits
from trunkline.model.intent import HeaderMatch
from trunkline.model.tables import Field, Match
from trunkline.model.traffic import PROTOCOLS, FlowKey, protocol_name

IPV4, ARP, IPV6, LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
ARP_REQUEST = 1
NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT = 135, 136
BROADCAST = 0xFFFF_FFFF_FFFF
#: In ``vlan_vid``: 0 is no tag, and a tag has this bit besides its number.
UNTAGGED, TAGGED = 0, 0x1000

#: The packets that ask who has an address.
ARP_QUESTION = {"eth_type": ARP, "arp_op": ARP_REQUEST}
NEIGHBOUR_QUESTION = {
    "eth_type": IPV6,
    "ip_proto": PROTOCOLS["icmpv6"],
    "icmpv6_type": NEIGHBOUR_SOLICITATION,
}

_FAMILIES = {4: IPV4, 6: IPV6}


def mac_number(mac: str) -> int:
    """A MAC address as a field's value."""
    return int(mac.replace(":", ""), 16)


def mac_text(number: int) -> str:
    """A field's value as a MAC address."""
    return number.to_bytes(6).hex(":")


def ip_number(address: str) -> int:
    """An IP address as a field's value."""
    family = socket.AF_INET6 if ip_version(address) == 6 else socket.AF_INET
    return int.from_bytes(socket.inet_pton(family, address))


def ip_version(address: str) -> int:
    """4 or 6, for an address or a prefix."""
    return 6 if ":" in address else 4


def match(metadata: Bits | None = None, /, **fields: int | tuple[int, int]) -> Match:
    """A match on these fields, each a value or a value and a mask."""
    if metadata is not None:
        fields["metadata"] = (metadata.value, metadata.mask)
    return tuple(
        Field(name, *value) if isinstance(value, tuple) else Field(name, value)
        for name, value in sorted(fields.items())
    )


def flow_fields(key: FlowKey) -> dict[str, int]:
    """The fields that single out a flow."""
    version, transport = ip_version(key.src_ip), protocol_name(key.protocol)
    return {
        "eth_type": _FAMILIES[version],
        f"ipv{version}_src": ip_number(key.src_ip),
        f"ipv{version}_dst": ip_number(key.dst_ip),
        "ip_proto": key.protocol,
        f"{transport}_src": key.src_port,
        f"{transport}_dst": key.dst_port,
    }


def flow_key(fields: dict[str, int]) -> FlowKey | None:
    """The TCP or UDP flow that these fields single out, if they do."""
    protocol = fields.get("ip_proto")
    if protocol not in (PROTOCOLS["tcp"], PROTOCOLS["udp"]):
        return None
    ipv6 = fields.get("eth_type") == IPV6
    ip, address = ("ipv6", ipaddress.IPv6Address) if ipv6 else ("ipv4", ipaddress.IPv4Address)
    transport = protocol_name(protocol)
    try:
        return FlowKey(
            str(address(fields[f"{ip}_src"])),
            str(address(fields[f"{ip}_dst"])),
            protocol,
            fields[f"{transport}_src"],
            fields[f"{transport}_dst"],
        )
    except KeyError:
        return None


def expand(
    wanted: HeaderMatch, metadata: Bits | None = None, *, ip_only: bool = False
) -> Iterator[Match]:
    """The OpenFlow matches for a header match: one for each IP version that it applies to."""
    fields: dict[str, int | tuple[int, int]] = {}
    if wanted.in_port is not None:
        fields["in_port"] = wanted.in_port.number
    for name, mac in (("eth_src", wanted.src_mac), ("eth_dst", wanted.dst_mac)):
        if mac is not None:
            fields[name] = mac_number(mac)

    prefixes = {
        end: ipaddress.ip_network(prefix)
        for end, prefix in (("src", wanted.src_ip), ("dst", wanted.dst_ip))
        if prefix is not None
    }
    if not (ip_only or prefixes or wanted.protocol is not None or wanted.dscp is not None):
        yield match(metadata, **fields)
        return

    for end, prefix in prefixes.items():
        # A switch reports a full mask as none and an empty one as no field, and so must we.
        value, name = int(prefix.network_address), f"ipv{prefix.version}_{end}"
        if prefix.prefixlen == prefix.max_prefixlen:
            fields[name] = value
        elif prefix.prefixlen:
            fields[name] = (value, int(prefix.netmask))
    if wanted.dscp is not None:
        fields["ip_dscp"] = wanted.dscp
    if wanted.protocol is not None:
        fields["ip_proto"] = wanted.protocol
        for end, port in (("src", wanted.src_port), ("dst", wanted.dst_port)):
            if port is not None:
                fields[f"{protocol_name(wanted.protocol)}_{end}"] = port
    for version in {prefix.version for prefix in prefixes.values()} or (4, 6):
        yield match(metadata, eth_type=_FAMILIES[version], **fields)
