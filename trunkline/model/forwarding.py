"""A plan as switches carry it out: labels, and what each ingress pushes.

A label belongs to one switch and stands for the rest of a path. It names the next switch and that
switch's label, so following labels from any point spells out the whole remaining route.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

from trunkline.model.intent import HeaderMatch
from trunkline.model.topology import Path, Port
from trunkline.model.traffic import BEST_EFFORT, FlowKey

#: On every switch: the packet has arrived, so pop the label and deliver by MAC address.
ARRIVED = 1
#: The labels that the coordinator gives out, and those that a controller keeps for repairs.
PLAN_LABELS = range(2, 3584)
REPAIR_LABELS = range(3584, 4095)
#: The segment of every host that the operator has put in none.
NO_SEGMENT = 0


class Hop(NamedTuple):
    """Leave by ``port`` for ``switch``, carrying that switch's ``label``."""

    port: int
    switch: int
    label: int


class Branch(NamedTuple):
    """A hop, and the one that replaces it while its port is down."""

    primary: Hop
    backup: Hop | None = None


class Purpose(StrEnum):
    """What a label is for."""

    ROUTE = "route"
    #: Part of a backup. It has no backup itself, so two failures cannot loop a packet.
    DETOUR = "detour"
    #: Part of the broadcast tree: deliver to the segment's edge ports and follow every branch.
    FLOOD = "flood"


class Label(NamedTuple):
    """What a switch does with a label. Only a flood label has other than one branch."""

    purpose: Purpose
    branches: tuple[Branch, ...]
    segment: int = NO_SEGMENT

    @property
    def meaning(self) -> Label:
        """The part that never changes while a switch holds the label: all but the backups."""
        return Label(self.purpose, tuple(Branch(b.primary) for b in self.branches), self.segment)

    def hops(self) -> Iterator[Hop]:
        """Every hop that a packet with this label may take."""
        for branch in self.branches:
            yield branch.primary
            if branch.backup is not None:
                yield branch.backup


class Target(NamedTuple):
    """An egress switch and a class, as an ingress sees them."""

    egress: int
    traffic_class: str = BEST_EFFORT


class Share(NamedTuple):
    """One of an ingress's routes to a target, and its weight among them."""

    label: int
    weight: int


class Split(NamedTuple):
    """The routes that an ingress spreads a target's traffic over.

    With several, ``since`` is the step from which the lowest of their labels has been the same.
    """

    shares: tuple[Share, ...]
    since: int = 0


class Placement(NamedTuple):
    """The route of a placed flow. It holds only while the destination is behind ``egress``."""

    egress: int
    label: int


class PinPlacement(NamedTuple):
    """The packets of a pin, and their route."""

    match: HeaderMatch
    egress: int
    label: int


@dataclass(frozen=True, slots=True)
class SwitchPlan:
    """One switch's part of a plan. ``version`` is the number of the step that last changed it.

    ``floods`` gives, by segment, the label that starts a broadcast here. Ports in ``asleep`` are
    powered down and those in ``waking`` up; the power of any other port is the operator's affair.
    """

    version: int = 0
    labels: Mapping[int, Label] = field(default_factory=dict)
    routes: Mapping[Target, Split] = field(default_factory=dict)
    flows: Mapping[FlowKey, Placement] = field(default_factory=dict)
    pins: Mapping[str, PinPlacement] = field(default_factory=dict)
    floods: Mapping[int, int] = field(default_factory=dict)
    asleep: frozenset[int] = frozenset()
    waking: frozenset[int] = frozenset()

    def pushed(self) -> Iterator[int]:
        """The labels that this switch gives to packets from its own hosts."""
        for split in self.routes.values():
            for share in split.shares:
                yield share.label
        yield from (placement.label for placement in self.flows.values())
        yield from (pin.label for pin in self.pins.values())
        yield from self.floods.values()


@dataclass(frozen=True, slots=True)
class PlanChange:
    """A switch's next plan, with only the labels that differ from those of version ``base``."""

    base: int
    plan: SwitchPlan
    removed_labels: frozenset[int] = frozenset()

    @classmethod
    def between(cls, old: SwitchPlan, new: SwitchPlan) -> PlanChange:
        """What turns one plan into the other."""
        labels = {n: label for n, label in new.labels.items() if old.labels.get(n) != label}
        removed = frozenset(old.labels.keys() - new.labels.keys())
        return cls(old.version, replace(new, labels=labels), removed)

    def applied_to(self, old: SwitchPlan) -> SwitchPlan:
        """The whole plan."""
        kept = {n: label for n, label in old.labels.items() if n not in self.removed_labels}
        return replace(self.plan, labels={**kept, **self.plan.labels})


def follow(plans: Mapping[int, SwitchPlan], switch: int, label: int) -> Path:
    """The path that a route's label stands for, or none if a part of it is gone."""
    path: list[Port] = []
    while label != ARRIVED:
        entry = plans[switch].labels.get(label) if switch in plans else None
        if entry is None or entry.purpose is Purpose.FLOOD or len(path) > len(plans):
            return ()
        hop = entry.branches[0].primary
        path.append(Port(switch, hop.port))
        switch, label = hop.switch, hop.label
    return tuple(path)
