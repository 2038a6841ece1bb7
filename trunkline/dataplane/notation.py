"""Header fields, packets and rules as people read and write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address

from trunkline.dataplane import headers, pipeline
from trunkline.dataplane.headers import TAGGED, UNTAGGED, mac_number, mac_text
from trunkline.dataplane.pipeline import Table
from trunkline.dataplane.switch import Packet
from trunkline.model.errors import InputError
from trunkline.model.tables import CONTROLLER, IN_PORT, Action, Field, Group, GroupKind, Rule, Verb
from trunkline.model.traffic import PROTOCOLS, protocol_name

_MACS = ("eth_src", "eth_dst", "arp_sha", "arp_tha", "ipv6_nd_sll", "ipv6_nd_tll")
_IPV4S = ("ipv4_src", "ipv4_dst", "arp_spa", "arp_tpa")
_IPV6S = ("ipv6_src", "ipv6_dst", "ipv6_nd_target")
_PORTS = tuple(f"{name}_{end}" for name in ("tcp", "udp", "sctp") for end in ("src", "dst"))
_BYTES = ("ip_proto", "icmpv4_type", "icmpv4_code", "icmpv6_type", "icmpv6_code")

#: The header fields of OpenFlow 1.3, and how many bits each has.
FIELD_BITS = {
    **dict.fromkeys(_MACS, 48),
    **dict.fromkeys(_IPV4S, 32),
    **dict.fromkeys(_IPV6S, 128),
    **dict.fromkeys(("eth_type", "arp_op", *_PORTS), 16),
    **dict.fromkeys(_BYTES, 8),
    **{"vlan_vid": 13, "vlan_pcp": 3, "ip_dscp": 6, "ip_ecn": 2, "ipv6_flabel": 20},
    **{"mpls_label": 20, "mpls_tc": 3, "mpls_bos": 1, "pbb_isid": 24, "ipv6_exthdr": 9},
}

_REGISTERS = {
    "egress": pipeline.EGRESS,
    "src_segment": pipeline.SRC_SEGMENT,
    "dst_segment": pipeline.DST_SEGMENT,
    "class": pipeline.CLASS,
    "learn": pipeline.LEARN,
    "untracked": pipeline.UNTRACKED,
    "question": pipeline.QUESTION,
}
_MAC = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}")


def usual_address(text: str) -> str:
    """A MAC or IP address in the form in which hosts are listed."""
    if _MAC.fullmatch(folded := text.strip().lower()):
        return folded.replace("-", ":")
    try:
        return str(ip_address(folded.partition("%")[0]))
    except ValueError:
        raise InputError(
            f"{text!r} is neither a MAC nor an IP address; 'trunkline hosts' lists the known ones"
        ) from None


def is_mac(address: str) -> bool:
    """Whether an address in its usual form is a MAC address."""
    return _MAC.fullmatch(address) is not None


def value_text(name: str, value: int) -> str:
    """A field's value."""
    if name in _MACS:
        return mac_text(value)
    if name in _IPV4S or name in _IPV6S:
        return str(IPv4Address(value) if name in _IPV4S else IPv6Address(value))
    return f"{value:#06x}" if name == "eth_type" else str(value)


def field_value(name: str, text: str) -> int:
    """Read what ``value_text`` writes."""
    try:
        if name in _MACS:
            value = mac_number(text) if is_mac(text.lower()) else -1
        elif name in _IPV4S or name in _IPV6S:
            value = int(IPv4Address(text) if name in _IPV4S else IPv6Address(text))
        else:
            value = int(text, 0)
    except ValueError:
        value = -1
    if not 0 <= value < 1 << FIELD_BITS.get(name, 128):
        example = value_text(name, 1)
        raise InputError(f"{text!r} is no value of the field {name}; write one such as {example}")
    return value


def table_name(number: int) -> str:
    """The pipeline's name for a table."""
    return Table(number).name if number in set(Table) else str(number)


def packet_text(packet: Packet) -> str:
    """A packet in one line, such as ``tcp 10.0.0.1:49152 > 10.0.0.6:80``."""
    version = {headers.IPV4: 4, headers.IPV6: 6}.get(packet["eth_type"])
    rest = dict(packet)

    def take(name: str) -> str:
        return value_text(name, rest.pop(name, 0))

    if version is None:
        words = [f"frame {take('eth_src')} > {take('eth_dst')}"]
    else:
        del rest["eth_src"], rest["eth_dst"], rest["eth_type"]
        protocol = protocol_name(rest.pop("ip_proto", 0))
        ends = []
        for end in ("src", "dst"):
            address = take(f"ipv{version}_{end}")
            if f"{protocol}_{end}" in _PORTS:
                address = (
                    f"{address if version == 4 else f'[{address}]'}:{take(f'{protocol}_{end}')}"
                )
            ends.append(address)
        words = [protocol if protocol in PROTOCOLS else f"protocol {protocol}", " > ".join(ends)]
    return " ".join([*words, *(f"{n}={value_text(n, v)}" for n, v in rest.items() if v)])


def rule_text(rule: Rule, groups: Mapping[int, Group]) -> str:
    """A rule as ``TABLE/priority match -> instructions``, with its groups spelled out."""
    tests = " ".join(word for field in rule.match for word in _tests(field)) or "any"
    steps = [] if rule.meter is None else [f"meter {rule.meter}"]
    steps += _actions(rule.actions, groups)
    steps += (f"set {word}" for word in _registers(rule.metadata, rule.metadata_mask))
    if rule.goto is not None and rule.goto != Table.COPY:
        steps.append(f"goto {table_name(rule.goto)}")
    return f"{table_name(rule.table)}/{rule.priority} {tests} -> {', '.join(steps) or 'drop'}"


def _tests(field: Field) -> Iterator[str]:
    name, value, mask = field
    if name == "metadata":
        yield from _registers(value, (1 << 64) - 1 if mask is None else mask)
    elif name == "vlan_vid" and mask is None:
        yield "untagged" if value == UNTAGGED else f"label={value & ~TAGGED}"
    elif field == ("vlan_vid", TAGGED, TAGGED):
        yield "labelled"
    else:
        suffix = "" if mask is None else f"/{value_text(name, mask)}"
        yield f"{name}={value_text(name, value)}{suffix}"


def _registers(value: int, mask: int) -> Iterator[str]:
    for name, register in _REGISTERS.items():
        if mask & (whole := register(0).mask) == whole:
            yield f"{name}={register.read(value)}"
            mask &= ~whole
    if mask:
        yield f"metadata={value & mask:#x}/{mask:#x}"


def _actions(actions: Iterable[Action], groups: Mapping[int, Group]) -> Iterator[str]:
    for verb, value, name in actions:
        if verb is Verb.OUTPUT:
            yield {CONTROLLER: "to controller", IN_PORT: "out in_port"}.get(value, f"out {value}")
        elif verb is Verb.GROUP:
            yield _group(value, groups)
        elif verb is Verb.SET_FIELD and name == "vlan_vid":
            yield f"label {value & ~TAGGED}"
        elif verb is Verb.SET_FIELD:
            yield f"set {name}={value_text(name, value)}"
        elif verb is Verb.SET_QUEUE:
            yield f"queue {value}"
        else:
            yield {Verb.PUSH_VLAN: "push", Verb.POP_VLAN: "pop"}.get(verb, name)


def _group(number: int, groups: Mapping[int, Group]) -> str:
    group = groups.get(number)
    if group is None:
        return f"group {number:#x}"
    if group.kind is GroupKind.SELECT:
        return f"select 1 of {len(group.buckets)}"
    buckets = (" ".join(_actions(bucket.actions, {})) for bucket in group.buckets)
    joint = " else " if group.kind is GroupKind.FAILOVER else " and "
    return f"({joint.join(buckets) or 'no port'})"
