"""What intent promises about packets, read from the intent alone.

Nothing here calls the compiler or shares its translation of matches. A check that did would
repeat the compiler's mistakes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from ipaddress import ip_network

from trunkline.dataplane.headers import IPV4, IPV6, mac_number
from trunkline.dataplane.notation import is_mac, usual_address
from trunkline.dataplane.switch import Packet
from trunkline.model.intent import AccessRule, HeaderMatch, Intent, LinkEnd, Pin
from trunkline.model.tables import Field, Match
from trunkline.model.topology import Port
from trunkline.model.traffic import protocol_name


def readings(wanted: HeaderMatch) -> Iterator[Match]:
    """The tests on a packet's headers, of which it must pass one set to match."""
    macs = {"eth_src": wanted.src_mac, "eth_dst": wanted.dst_mac}
    frame = [Field(name, mac_number(mac)) for name, mac in macs.items() if mac is not None]
    transport = protocol_name(wanted.protocol or 0)
    numbers = {
        "ip_proto": wanted.protocol,
        "ip_dscp": wanted.dscp,
        f"{transport}_src": wanted.src_port,
        f"{transport}_dst": wanted.dst_port,
    }
    inner = [Field(name, value) for name, value in numbers.items() if value is not None]
    ends = {"src": wanted.src_ip, "dst": wanted.dst_ip}
    prefixes = {end: ip_network(text) for end, text in ends.items() if text is not None}
    if not inner and not prefixes:
        yield tuple(frame)
        return
    for version, eth_type in ((4, IPV4), (6, IPV6)):
        if all(prefix.version == version for prefix in prefixes.values()):
            addresses = (
                Field(f"ipv{version}_{end}", int(prefix.network_address), int(prefix.netmask))
                for end, prefix in prefixes.items()
            )
            yield (*frame, Field("eth_type", eth_type), *addresses, *inner)


def access_list(intent: Intent) -> list[tuple[AccessRule, list[Match]]]:
    """The access rules in the order in which they decide, each with the headers that it covers."""
    listed = []
    for rule in sorted(intent.access, key=lambda rule: (rule.order, rule.allow, rule.name)):
        matches = list(readings(rule.match))
        if not rule.allow and (rule.match.src_port, rule.match.dst_port) != (None, None):
            # The ports of a fragment read as 0, and it may belong to a denied packet.
            transport = protocol_name(rule.match.protocol or 0)
            ports = (Field(f"{transport}_src", 0), Field(f"{transport}_dst", 0))
            matches += [
                (*(f for f in each if not f.name.startswith(f"{transport}_")), *ports)
                for each in matches
            ]
        frame = HeaderMatch(rule.match.in_port, rule.match.src_mac, rule.match.dst_mac)
        if not rule.allow and rule.match != frame:
            # So may a packet with a broken IP header, whose protocol reads as 0.
            matches += readings(replace(frame, protocol=0))
        listed.append((rule, matches))
    return listed


def denying_rule(intent: Intent, port: Port, packet: Packet) -> AccessRule | None:
    """The access rule that denies a packet which enters by ``port``."""
    for rule, matches in access_list(intent):
        if rule.match.in_port in (None, port) and any(passes(packet, each) for each in matches):
            return None if rule.allow else rule
    return None


def passes(packet: Packet, match: Match) -> bool:
    """Whether a packet passes every test of a match."""
    return all(
        packet.get(name, 0) & (-1 if mask is None else mask) == value for name, value, mask in match
    )


def segment_of(intent: Intent, port: Port, mac: str | None = None) -> str | None:
    """The name of the segment of a port, or else of a MAC address behind it."""
    by_port = (segment.name for segment in intent.segments if port in segment.ports)
    by_mac = (segment.name for segment in intent.segments if mac in segment.macs)
    return next(by_port, None) or next(by_mac, None)


def apart(one: str | None, other: str | None) -> bool:
    """Whether two segments are closed to each other. A host in none is open to all."""
    return one is not None and other is not None and one != other


def pinned_match(pin: Pin) -> HeaderMatch:
    """The packets that a pin is for."""
    src, dst = usual_address(pin.src), usual_address(pin.dst)
    return HeaderMatch(
        src_mac=src if is_mac(src) else None,
        dst_mac=dst if is_mac(dst) else None,
        src_ip=None if is_mac(src) else src,
        dst_ip=None if is_mac(dst) else dst,
        protocol=pin.protocol,
        src_port=pin.src_port,
        dst_port=pin.dst_port,
    )


def keeps_to(pin: Pin, links: Sequence[tuple[Port, Port]]) -> bool:
    """Whether a way over these links, each as its near and far end, is the pin's."""
    if pin.trunk is not None:
        return any(pin.trunk.covers(*link) for link in links)
    ends = [near for near, _ in links] + [far for _, far in links[-1:]]
    return len(ends) == len(pin.path) and all(map(LinkEnd.covers, pin.path, ends))
