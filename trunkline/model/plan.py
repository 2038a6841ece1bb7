"""What a policy is given, and what it returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from trunkline.model.intent import HeaderMatch, Intent
from trunkline.model.topology import Host, Network, Path, Port
from trunkline.model.traffic import BEST_EFFORT, Demand, Flow, FlowKey


class Pair(NamedTuple):
    """An ingress switch, an egress switch and a class: what a set of routes is for."""

    src: int
    dst: int
    traffic_class: str = BEST_EFFORT


class Route(NamedTuple):
    """A path, and the share of its pair's unplaced traffic that takes it."""

    path: Path
    share: float = 1.0


@dataclass(frozen=True, slots=True)
class PinnedPath:
    """A pin, resolved: the packets that it matches at the ingress, and their path."""

    match: HeaderMatch
    path: Path


@dataclass(frozen=True)
class Plan:
    """How traffic crosses the network.

    A pair's shares add up to 1. A class without routes of its own follows best effort's.
    ``asleep`` holds the ports at both ends of each sleeping link. ``lower_bound`` is a highest
    utilization that, provably, no plan can beat. ``memory`` is the policy's own: it comes back
    in ``Situation.previous``, and is lost when the policy or the leader changes.
    """

    routes: Mapping[Pair, tuple[Route, ...]] = field(default_factory=dict)
    flows: Mapping[FlowKey, Path] = field(default_factory=dict)
    asleep: frozenset[Port] = frozenset()
    pins: Mapping[str, PinnedPath] = field(default_factory=dict)
    broken_pins: Mapping[str, str] = field(default_factory=dict)
    lower_bound: float | None = None
    figures: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    memory: object = None


@dataclass(frozen=True)
class Situation:
    """Everything that a plan may depend on.

    ``network`` holds sleeping links too, since a plan may wake them. ``flows`` are in the order
    in which they first appeared. ``pinned_bps`` is the traffic of each pin, which ``demands``
    leave out. ``time_s`` is when the situation was taken, from an arbitrary start.
    """

    network: Network
    demands: tuple[Demand, ...] = ()
    flows: tuple[Flow, ...] = ()
    intent: Intent = field(default_factory=Intent)
    previous: Plan = field(default_factory=Plan)
    hosts: tuple[Host, ...] = ()
    pinned_bps: Mapping[str, float] = field(default_factory=dict)
    time_s: float = 0.0
