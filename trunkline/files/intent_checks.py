"""Checks of an intent, whether it came from a file or over the API as raw model objects."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager

from trunkline.files import units
from trunkline.files.wording import quoted
from trunkline.model.errors import InputError
from trunkline.model.intent import (
    MAX_ACCESS_RULES,
    MAX_CLASSES,
    MAX_ORDER,
    MAX_PRIORITY,
    MAX_SEGMENTS,
    AccessRule,
    Between,
    HeaderMatch,
    Intent,
    LinkEnd,
    Pin,
    PolicyChoice,
    Segment,
    TrafficClass,
)
from trunkline.model.topology import Port
from trunkline.model.traffic import BEST_EFFORT, PROTOCOLS

MAX_NAME_LENGTH = 64
MAX_QUEUE = 0xFFFFFFFE

_PROTOCOLS_WITH_PORTS = {PROTOCOLS[name] for name in ("tcp", "udp", "sctp")}


class IntentError(InputError):
    """A fault in entry ``index`` of the field of Intent that ``field`` names."""

    def __init__(self, message: str, field: str, index: int) -> None:
        super().__init__(message)
        self.field = field
        self.index = index


def check_intent(intent: Intent, switches: Collection[int]) -> None:
    """Raise InputError unless the intent is well formed and names only these switches.

    Whether a policy exists and takes its options is the policy registry's to say.
    """
    with _entry("policy", 0, "policy"):
        _check_choice(intent.policy)
    _check_named("pins", "pin", intent.pins, None)
    _check_named("classes", "class", intent.classes, MAX_CLASSES)
    _check_named("access", "access rule", intent.access, MAX_ACCESS_RULES)
    _check_named("segments", "segment", intent.segments, MAX_SEGMENTS)
    _check_pins(intent.pins, switches)
    for index, between in enumerate(intent.drained_links):
        with _entry("drained_links", index, f"drained link {between}"):
            check_between(between, switches)
    for index, dpid in enumerate(intent.drained_switches):
        with _entry("drained_switches", index, "drain"):
            check_end(LinkEnd(dpid), switches)
    for index, traffic_class in enumerate(intent.classes):
        with _entry("classes", index, f"class {traffic_class.name}"):
            _check_class(traffic_class, switches)
    for index, rule in enumerate(intent.access):
        with _entry("access", index, f"access rule {rule.name}"):
            _check_range("order", rule.order, 0, MAX_ORDER)
            _check_match(rule.match, switches)
    _check_segments(intent.segments, switches)


def check_name(name: str) -> None:
    """Raise InputError unless a name can be shown, and typed back."""
    if not name or name != name.strip() or not name.isprintable() or len(name) > MAX_NAME_LENGTH:
        raise InputError(
            f"{quoted(name)} cannot be a name; use 1 to {MAX_NAME_LENGTH} printable characters, "
            "with no space at either end"
        )


def check_end(end: LinkEnd, switches: Collection[int]) -> None:
    """Raise InputError unless this is one of the switches, or a possible port of one."""
    if end.switch not in switches:
        raise InputError(f"switch {end.switch} is in no domain; correct its id, or list it in one")
    _check_range("port", end.port, 1, units.MAX_PORT_NUMBER)


def check_between(between: Between, switches: Collection[int]) -> None:
    """Raise InputError unless a link could join these ends."""
    check_end(between.a, switches)
    check_end(between.b, switches)
    if between.a.switch == between.b.switch:
        raise InputError(f"both ends are on switch {between.a.switch}; name two switches")


@contextmanager
def _entry(field: str, index: int, title: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise IntentError(f"{title}: {error}", field, index) from None


def _check_named(
    field: str,
    title: str,
    entries: Sequence[Pin | TrafficClass | AccessRule | Segment],
    most: int | None,
) -> None:
    if most is not None and len(entries) > most:
        raise IntentError(
            f"{field}: {len(entries)} entries are over the limit of {most}; merge or remove some",
            field,
            most,
        )
    seen: set[str] = set()
    for index, entry in enumerate(entries):
        with _entry(field, index, title):
            check_name(entry.name)
            if entry.name in seen:
                raise InputError(f"the name {quoted(entry.name)} is used twice; rename one")
        seen.add(entry.name)


def _check_range(what: str, value: int | None, low: int, high: int) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(f"{what} {value} is out of range; use {low} to {high}")


def _check_canonical(value: str | None, parse: Callable[[str], str]) -> None:
    if value is not None and (canonical := parse(value)) != value:
        raise InputError(f"{quoted(value)} is not in its canonical form; write {canonical}")


def _check_choice(choice: PolicyChoice | None) -> None:
    if choice is not None:
        for name in (choice.name, *choice.options):
            check_name(name)


def _check_transport(entry: Pin | HeaderMatch) -> None:
    _check_range("protocol", entry.protocol, 0, 255)
    _check_range("src_port", entry.src_port, 0, 65535)
    _check_range("dst_port", entry.dst_port, 0, 65535)
    has_ports = entry.src_port is not None or entry.dst_port is not None
    if has_ports and entry.protocol not in _PROTOCOLS_WITH_PORTS:
        raise InputError("only TCP, UDP and SCTP have port numbers; set the protocol to one")


def _check_one_family(addresses: Sequence[str]) -> None:
    if len({":" in address for address in addresses}) > 1:
        raise InputError(f"{' and '.join(addresses)} mix IPv4 and IPv6; write an entry for each")


def _check_match(match: HeaderMatch, switches: Collection[int]) -> None:
    if match.in_port is not None:
        check_end(LinkEnd(*match.in_port), switches)
    for mac in (match.src_mac, match.dst_mac):
        _check_canonical(mac, units.parse_mac)
    prefixes = [prefix for prefix in (match.src_ip, match.dst_ip) if prefix is not None]
    for prefix in prefixes:
        _check_canonical(prefix, units.parse_prefix)
    _check_one_family(prefixes)
    _check_transport(match)
    _check_range("dscp", match.dscp, 0, 63)


def _check_pins(pins: Sequence[Pin], switches: Collection[int]) -> None:
    pinned: dict[object, str] = {}
    for index, pin in enumerate(pins):
        with _entry("pins", index, f"pin {pin.name}"):
            _check_pin_traffic(pin)
            _check_pin_route(pin, switches)
            traffic = (pin.src, pin.dst, pin.protocol, pin.src_port, pin.dst_port)
            if (other := pinned.setdefault(traffic, pin.name)) != pin.name:
                raise InputError(f"pin {other} is for the same traffic; remove one")


def _check_pin_traffic(pin: Pin) -> None:
    _check_canonical(pin.src, units.parse_host)
    _check_canonical(pin.dst, units.parse_host)
    if pin.src == pin.dst:
        raise InputError(f"src and dst are both {pin.src}; name two hosts")
    # Canonical IPv6 has seven colons or a double one, so it is never taken for a MAC address.
    _check_one_family([h for h in (pin.src, pin.dst) if h.count(":") != 5 or "::" in h])
    _check_transport(pin)


def _check_pin_route(pin: Pin, switches: Collection[int]) -> None:
    if bool(pin.path) == (pin.trunk is not None):
        raise InputError("a pin has one route; give either a path or a trunk")
    if pin.trunk is not None:
        check_between(pin.trunk, switches)
    if len(pin.path) == 1:
        raise InputError("the path has one switch; list every switch from ingress to egress")
    visited: set[int] = set()
    for end in pin.path:
        check_end(end, switches)
        if end.switch in visited:
            raise InputError(f"the path visits switch {end.switch} twice; remove the loop")
        visited.add(end.switch)


def _check_class(traffic_class: TrafficClass, switches: Collection[int]) -> None:
    if traffic_class.name == BEST_EFFORT:
        raise InputError("this is the name of all unmatched traffic; choose another")
    for match in traffic_class.matches:
        _check_match(match, switches)
    _check_choice(traffic_class.objective)
    _check_range("priority", traffic_class.priority, -MAX_PRIORITY, MAX_PRIORITY)
    _check_range("remark", traffic_class.remark_dscp, 0, 63)
    _check_range("queue", traffic_class.queue, 0, MAX_QUEUE)
    bounds = {"max_delay": traffic_class.max_delay_s, "rate_limit": traffic_class.rate_limit_bps}
    for what, value in bounds.items():
        if value is not None and not 0 < value <= units.MAX_RATE_BPS:
            raise InputError(f"{what} is {value:g}; give a finite amount above 0, or leave it out")


def _check_segments(segments: Sequence[Segment], switches: Collection[int]) -> None:
    owners: dict[str | Port, str] = {}
    for index, segment in enumerate(segments):
        with _entry("segments", index, f"segment {segment.name}"):
            _check_range("number", segment.number, 0, 0xFFFFFFFF)
            for mac in segment.macs:
                _check_canonical(mac, units.parse_mac)
                if int(mac[:2], 16) & 1:
                    raise InputError(f"{mac} is a group address; give a host's own")
            for port in segment.ports:
                check_end(LinkEnd(*port), switches)
            members: list[str | Port] = [*segment.macs, *segment.ports]
            for member in members:
                if (other := owners.setdefault(member, segment.name)) != segment.name:
                    raise InputError(f"{member} is also in {other}; a host belongs to one segment")
