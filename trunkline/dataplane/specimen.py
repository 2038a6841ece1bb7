"""The packet that a trace follows, made from what the user said about it."""

from __future__ import annotations

from collections.abc import Mapping
from ipaddress import ip_address
from itertools import count
from typing import NamedTuple

from trunkline.dataplane import headers
from trunkline.dataplane.headers import ip_number, ip_version, mac_number, mac_text
from trunkline.dataplane.notation import FIELD_BITS, field_value, is_mac, usual_address
from trunkline.dataplane.survey import Survey
from trunkline.model.errors import InputError
from trunkline.model.traffic import PROTOCOLS, protocol_name
from trunkline.model.views import HostView

#: The first dynamic port, which stands for any port that the user leaves out.
ANY_PORT = 49152
#: The bit of a MAC address that makes it a group's.
GROUP_BIT = 0x0100_0000_0000
#: A locally administered address, from which one that no host has is counted up.
STRANGER_MAC = 0x02FF_FFFF_0000
_WITH_PORTS = ("tcp", "udp", "sctp")
_ECHO_REQUESTS = {"icmp": {"icmpv4_type": 8}, "icmpv6": {"icmpv6_type": 128}}


class Specimen(NamedTuple):
    """A packet, its sender, and the host that it is addressed to if that is known."""

    sender: HostView
    receiver: HostView | None
    packet: dict[str, int]


def specimen(
    survey: Survey,
    src: str,
    dst: str,
    protocol: int | str | None = None,
    ports: tuple[int | None, int | None] = (None, None),
    dscp: int = 0,
    fields: Mapping[str, str] | None = None,
) -> Specimen:
    """Fill in the headers as the sender would. ``fields`` overwrite the result."""
    src, dst = usual_address(src), usual_address(dst)
    sender, receiver = survey.host(src), survey.host(dst)
    if sender is None:
        raise InputError(
            f"no host is known as {src}; a host becomes known when it sends a packet, "
            "and 'trunkline hosts' lists the known ones"
        )
    given = _given(survey, fields or {})
    packet = {"eth_src": mac_number(sender.mac), "eth_dst": _receiving_mac(survey, dst)}
    number = _protocol(protocol)
    if given.get("eth_type", headers.IPV4) in (headers.IPV4, headers.IPV6):
        version = _version(src, dst, sender, receiver, number, given.get("eth_type"))
        packet["eth_type"] = headers.IPV4 if version == 4 else headers.IPV6
        packet[f"ipv{version}_src"] = _address(src, sender, version)
        packet[f"ipv{version}_dst"] = _address(dst, receiver, version)
        packet["ip_dscp"] = _within(dscp, 63, "a DSCP")
        ping = PROTOCOLS["icmp" if version == 4 else "icmpv6"]
        packet |= _transport(given.get("ip_proto", ping if number is None else number), ports)
    packet |= given
    return Specimen(sender, survey.host(mac_text(packet["eth_dst"])), packet)


def _given(survey: Survey, fields: Mapping[str, str]) -> dict[str, int]:
    for name in fields.keys() - FIELD_BITS.keys():
        rules = (rule for tables in survey.tables.values() for rule in tables.rules)
        matched = {field.name for rule in rules for field in rule.match}
        if name not in matched - {"in_port", "metadata"}:
            known = ", ".join(sorted(FIELD_BITS))
            raise InputError(f"{name!r} is no header field; the fields are {known}")
    return {name: field_value(name, text) for name, text in fields.items()}


def _receiving_mac(survey: Survey, dst: str) -> int:
    if (host := survey.host(dst)) is not None:
        return mac_number(host.mac)
    if is_mac(dst):
        return mac_number(dst)
    if dst == "255.255.255.255":
        return headers.BROADCAST
    if ip_address(dst).is_multicast:
        base, kept = (0x0100_5E00_0000, 23) if ip_version(dst) == 4 else (0x3333_0000_0000, 32)
        return base | ip_number(dst) & ((1 << kept) - 1)
    return next(mac for mac in count(STRANGER_MAC) if survey.host(mac_text(mac)) is None)


def _protocol(protocol: int | str | None) -> int | None:
    if not isinstance(protocol, str):
        return None if protocol is None else _within(protocol, 255, "an IP protocol")
    if protocol.lower() in PROTOCOLS:
        return PROTOCOLS[protocol.lower()]
    if protocol.isdecimal() and len(protocol) < 10:
        return _protocol(int(protocol))
    raise InputError(f"{protocol!r} is no IP protocol; give {', '.join(PROTOCOLS)} or a number")


def _version(
    src: str,
    dst: str,
    sender: HostView,
    receiver: HostView | None,
    protocol: int | None,
    eth_type: int | None,
) -> int:
    versions = {ip_version(address) for address in (src, dst) if not is_mac(address)}
    if len(versions) > 1:
        raise InputError(f"{src} and {dst} are not of one IP version; give two that are")
    if eth_type is not None:
        return 4 if eth_type == headers.IPV4 else 6
    if versions:
        return versions.pop()
    shared = {4, 6}
    for host in filter(None, (sender, receiver)):
        shared &= set(map(ip_version, host.addresses))
    return 6 if shared == {6} or protocol == PROTOCOLS["icmpv6"] else 4


def _address(named: str, host: HostView | None, version: int) -> int:
    """The address as it was named, or else the host's own. A link-local one comes last."""
    own = sorted(host.addresses if host else (), key=lambda each: ip_address(each).is_link_local)
    choices = own if is_mac(named) else (named, *own)
    return next((ip_number(each) for each in choices if ip_version(each) == version), 0)


def _transport(protocol: int, ports: tuple[int | None, int | None]) -> dict[str, int]:
    name, fields = protocol_name(protocol), {"ip_proto": protocol}
    if name in _WITH_PORTS:
        for end, port in zip(("src", "dst"), ports, strict=True):
            fields[f"{name}_{end}"] = ANY_PORT if port is None else _within(port, 65535, "a port")
    elif ports != (None, None):
        raise InputError("ports belong to tcp, udp or sctp; give one of those as the protocol")
    return fields | _ECHO_REQUESTS.get(name, {})


def _within(value: int, highest: int, what: str) -> int:
    if not 0 <= value <= highest:
        raise InputError(f"{value} is out of range; {what} is from 0 to {highest}")
    return value
