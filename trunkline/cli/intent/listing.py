"""The intent in force, as tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import TypeVar

from rich.table import Table
from rich.text import Text

from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.output import JsonOption, console, print_json, say, table
from trunkline.files.units import DSCP_NAMES
from trunkline.model.intent import AccessRule, HeaderMatch, Pin, PolicyChoice, Segment, TrafficClass
from trunkline.model.text import format_rate, printable
from trunkline.model.traffic import protocol_name

_T = TypeVar("_T")
_CODE_POINTS = {number: name.upper() for name, number in DSCP_NAMES.items()}


def show_intent(
    config: ConfigOption = None, coordinator: CoordinatorOption = None, as_json: JsonOption = False
) -> None:
    """Show all the intent in force: policy, drains, pins, classes, access rules and segments."""
    view = connect(config, coordinator).intent()
    if as_json:
        print_json(view)
        return
    intent = view.intent
    say(f"Policy: {_policy(intent.policy)}")
    drains = [f"link {between}" for between in intent.drained_links]
    drains += (f"switch {dpid}" for dpid in intent.drained_switches)
    say(f"Drained: {', '.join(drains) or 'nothing'}")
    for each in (
        pins(intent.pins, view.broken_pins),
        classes(intent.classes),
        access(intent.access),
        segments(intent.segments),
    ):
        if each.row_count:
            say()
            console.print(each)


def show(
    items: Sequence[_T], tabulate: Callable[[Sequence[_T]], Table], if_none: str, as_json: bool
) -> None:
    """Print one kind of intent."""
    if as_json:
        print_json(items)
    elif items:
        console.print(tabulate(items))
    else:
        say(if_none)


def pins(items: Sequence[Pin], broken: Mapping[str, str]) -> Table:
    """Each pin, and whether it holds."""
    rows = []
    for pin in items:
        narrowed = HeaderMatch(protocol=pin.protocol, src_port=pin.src_port, dst_port=pin.dst_port)
        route = f"over {pin.trunk}" if pin.trunk else ",".join(map(str, pin.path))
        why = broken.get(pin.name)
        state = "holds" if why is None else Text(printable(f"broken: {why}"), "red")
        rows.append((pin.name, pin.src, pin.dst, packets(narrowed), route, state))
    return table(("pin", "from", "to", "packets", "route", "state"), rows)


def classes(items: Sequence[TrafficClass]) -> Table:
    """The classes, the highest first."""
    rows = (
        (each.name, each.priority, _any_of(each.matches), _treatment(each))
        for each in sorted(items, key=lambda each: -each.priority)
    )
    return table(("class", ">priority", "packets", "treatment"), rows)


def access(items: Sequence[AccessRule]) -> Table:
    """The rules, in the order in which they are tried."""
    rows = (
        (rule.name, rule.order, "allow" if rule.allow else "deny", packets(rule.match))
        for rule in sorted(items, key=lambda rule: (rule.order, rule.allow))
    )
    return table(("access rule", ">order", "action", "packets"), rows)


def segments(items: Sequence[Segment]) -> Table:
    """The segments and their members."""
    rows = ((each.name, " ".join(map(str, (*each.ports, *each.macs)))) for each in items)
    return table(("segment", "members"), rows)


def packets(match: HeaderMatch) -> str:
    """A match in the words of the options that would give it."""
    values = {field.name: getattr(match, field.name) for field in fields(match)}
    if match.protocol is not None:
        values["protocol"] = protocol_name(match.protocol)
    if match.dscp is not None:
        values["dscp"] = _code_point(match.dscp)
    given = (f"{key.replace('_', '-')} {v}" for key, v in values.items() if v is not None)
    return ", ".join(given) or "all"


def _any_of(matches: Sequence[HeaderMatch]) -> str:
    codes = [_code_point(match.dscp) for match in matches if match.dscp is not None]
    if len(codes) == len(matches) and len({replace(m, dscp=None) for m in matches}) == 1:
        return " ".join((packets(matches[0]), *codes[1:]))
    return "; or ".join(map(packets, matches)) or "none"


def _treatment(each: TrafficClass) -> str:
    parts = (
        each.objective and f"routed by {_policy(each.objective)}",
        each.max_delay_s and f"within {each.max_delay_s * 1e3:g} ms",
        each.rate_limit_bps and f"limited to {format_rate(each.rate_limit_bps)}",
        each.remark_dscp is not None and f"remarked {_code_point(each.remark_dscp)}",
        each.queue is not None and f"queue {each.queue}",
    )
    return ", ".join(str(part) for part in parts if part)


def _code_point(dscp: int) -> str:
    return _CODE_POINTS.get(dscp, str(dscp))


def _policy(choice: PolicyChoice | None) -> str:
    if choice is None:
        return "the default"
    return " ".join((choice.name, *(f"{key}={value}" for key, value in choice.options.items())))
