"""Which sections a switch has, and which of them a change makes stale."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from trunkline.controller.compiler import ingress, ports
from trunkline.controller.compiler.hosts import host_rules
from trunkline.controller.compiler.ingress import TrackedFlow
from trunkline.controller.compiler.intent import intent_entries, queue_rules
from trunkline.controller.compiler.labels import label_entries
from trunkline.dataplane.pipeline import class_numbers
from trunkline.model.config import Limits
from trunkline.model.control import PortKind, PortReport
from trunkline.model.directory import Directory
from trunkline.model.forwarding import NO_SEGMENT, SwitchPlan
from trunkline.model.intent import Intent, Membership
from trunkline.model.tables import Entry
from trunkline.model.traffic import FlowKey

Sections = dict[Hashable, tuple[Entry, ...]]


@dataclass(frozen=True)
class SwitchInputs:
    """With the host directory, all that a switch's tables are a function of.

    ``dead`` are the ports of links that do not work, as either end has found.
    """

    dpid: int
    ports: Mapping[int, PortReport] = field(default_factory=dict)
    plan: SwitchPlan = field(default_factory=SwitchPlan)
    dead: frozenset[int] = frozenset()
    flows: Mapping[FlowKey, TrackedFlow] = field(default_factory=dict)
    intent: Intent = field(default_factory=Intent)
    limits: Limits = field(default_factory=Limits)
    metered: bool = True

    @cached_property
    def has_edge(self) -> bool:
        """Whether the switch needs more than labels."""
        return any(port.kind is PortKind.EDGE for port in self.ports.values())


def label_section(number: int) -> Hashable:
    """The name of a label's section."""
    return "label", number


def compile_switch(inputs: SwitchInputs, hosts: Directory) -> Sections:
    """Every section of a switch."""
    return recompile(None, inputs, hosts, ())


def recompile(
    old: SwitchInputs | None, new: SwitchInputs, hosts: Directory, changed_macs: Collection[str]
) -> Sections:
    """The sections that may differ from those of ``old``. One that is gone comes back empty."""
    first = old is None
    old = old or SwitchInputs(new.dpid)
    settings = first or (old.has_edge, old.intent, old.limits, old.metered) != (
        new.has_edge,
        new.intent,
        new.limits,
        new.metered,
    )
    replanned = settings or old.plan is not new.plan
    copies_pps, classes = new.limits.copies_per_port_pps, class_numbers(new.intent)
    sections: Sections = {}

    def each(
        kind: str, keys: Iterable[Hashable], present: Collection[Hashable], entries: _Entries
    ) -> None:
        for key in keys:
            sections[kind, key] = tuple(entries(key)) if key in present else ()

    def edge_only(name: str, entries: Iterable[Entry]) -> None:
        sections[name] = tuple(entries) if new.has_edge else ()

    each(
        "port",
        _differing(old.ports, new.ports, settings),
        new.ports,
        lambda number: ports.port_entries(new.ports[number], copies_pps, new.metered),
    )
    if replanned or old.dead != new.dead:
        stale = _differing(old.plan.labels, new.plan.labels, False)
        if flipped := old.dead ^ new.dead:
            labels = new.plan.labels.items()
            stale |= {n for n, label in labels if any(h.port in flipped for h in label.hops())}
        each(
            "label",
            stale,
            new.plan.labels,
            lambda number: label_entries(number, new.plan.labels[number], new.dead),
        )
    if settings:
        edge_only("edge", ports.edge_entries(new.dpid, copies_pps, new.metered))
        edge_only("intent", intent_entries(new.dpid, new.intent, new.metered))
        edge_only("unknown receiver", ports.unknown_receiver(bool(new.intent.segments)))
    if settings or old.ports != new.ports:
        links = (number for number, port in new.ports.items() if port.kind is PortKind.LINK)
        sections["queues"] = tuple(queue_rules(links, new.intent))
    if replanned:
        edge_only("routes", ingress.route_entries(new.plan, classes))
    each(
        "flow",
        _differing(old.flows, new.flows, replanned),
        new.flows if new.has_edge else (),
        lambda key: _flow(new.flows[key], new.plan, classes),
    )

    membership = Membership(new.intent.segments)
    if old.has_edge or new.has_edge:
        for mac in {*changed_macs, *(host.mac for host in (hosts if settings else ()))}:
            host = hosts.get(mac) if new.has_edge else None
            rules = () if host is None else host_rules(new.dpid, host, membership.of(host))
            sections["host", mac] = rules
    if replanned or old.ports != new.ports or (changed_macs and new.intent.segments):
        sections["floods"] = tuple(_edge_groups(new, hosts, membership))
    return sections


_Entries = Callable[..., Iterable[Entry]]


def _differing(old: Mapping[Any, object], new: Mapping[Any, object], all_: bool) -> set[Hashable]:
    if old is new and not all_:
        return set()
    return {key for key in old.keys() | new.keys() if all_ or old.get(key) != new.get(key)}


def _flow(flow: TrackedFlow, plan: SwitchPlan, classes: Mapping[str, int]) -> Iterator[Entry]:
    if flow.target.traffic_class in classes:
        yield ingress.flow_rule(flow, plan, classes)


def _edge_groups(inputs: SwitchInputs, hosts: Directory, membership: Membership) -> Iterator[Entry]:
    residents: dict[int, set[int]] = {
        number: set() for number, port in inputs.ports.items() if ports.is_open_edge(port)
    }
    if inputs.intent.segments:
        for host in hosts.on_switch(inputs.dpid):
            residents.get(host.port.number, set()).add(membership.of(host))
        for port, segment in membership.ports.items():
            if port.switch == inputs.dpid and port.number in residents:
                residents[port.number] = {segment}
    segments = {NO_SEGMENT, *(label.segment for label in inputs.plan.labels.values())}
    return ports.edge_groups(sorted(segments), residents)
