"""What the admin API shows and takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from trunkline.model.config import NetworkConfig
from trunkline.model.intent import Between, Intent
from trunkline.model.tables import Tables
from trunkline.model.topology import Host, Link, Path, Port, Switch
from trunkline.model.traffic import BEST_EFFORT, Demand, Flow, FlowKey


@dataclass(frozen=True, slots=True)
class DomainStatus:
    """A domain's controllers, and how many of its listed switches are connected."""

    name: str
    master: str | None = None
    epoch: int = 0
    standbys: tuple[str, ...] = ()
    switches: int = 0
    listed_switches: int = 0


@dataclass(frozen=True, slots=True)
class Status:
    """The network's health.

    ``converged`` means that every domain has a master and has confirmed a plan made from the
    current topology and intent. ``switches`` counts the connected ones, ``links`` the live ones.
    """

    converged: bool = False
    leader: str | None = None
    leader_epoch: int = 0
    coordinators: tuple[str, ...] = ()
    policy: str = ""
    plan: int = 0
    switches: int = 0
    links: int = 0
    hosts: int = 0
    domains: tuple[DomainStatus, ...] = ()
    max_utilization: float = 0.0
    lower_bound: float | None = None
    figures: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    dashboard: str = ""


class Condition(StrEnum):
    """The state of a link or a switch."""

    UP = "up"
    DOWN = "down"
    DRAINED = "drained"
    ASLEEP = "asleep"


@dataclass(frozen=True, slots=True)
class SwitchView:
    """A listed switch. One that is not ``connected`` may still be up and forwarding."""

    dpid: int
    name: str
    domain: str
    state: Condition
    connected: bool
    edge_ports: tuple[int, ...] = ()
    load_pps: float = 0.0


@dataclass(frozen=True, slots=True)
class LinkView:
    """A known link. Forward is from ``a`` to ``b``; ``utilization`` is the fuller direction's."""

    a: Port
    b: Port
    trunk: bool
    state: Condition
    capacity_bps: float
    forward_bps: float = 0.0
    reverse_bps: float = 0.0
    utilization: float = 0.0
    delay_s: float = 0.0
    loss: float = 0.0
    flows: int = 0


@dataclass(frozen=True, slots=True)
class Topology:
    """Every listed switch and every known link."""

    switches: tuple[SwitchView, ...] = ()
    links: tuple[LinkView, ...] = ()


@dataclass(frozen=True, slots=True)
class HostView:
    """A known host."""

    mac: str
    port: Port
    domain: str
    addresses: tuple[str, ...] = ()
    segment: str | None = None


@dataclass(frozen=True, slots=True)
class FlowView:
    """A tracked flow. ``trunks`` are the ports of its path that lead into another domain."""

    key: FlowKey
    src: int
    dst: int
    rate_bps: float
    byte_count: int
    age_s: float
    path: Path = ()
    trunks: Path = ()
    placed: bool = False
    traffic_class: str = BEST_EFFORT


@dataclass(frozen=True, slots=True)
class OptionView:
    """An option of a policy."""

    name: str
    default: str
    help: str


@dataclass(frozen=True, slots=True)
class PolicyView:
    """A policy that the coordinator can run."""

    name: str
    summary: str
    active: bool = False
    options: tuple[OptionView, ...] = ()


@dataclass(frozen=True, slots=True)
class IntentView:
    """The intent in force, and why each broken pin is broken."""

    intent: Intent
    broken_pins: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Inspection:
    """What the switches really hold, beside what it is for. An unreadable switch is left out."""

    tables: Mapping[int, Tables]
    topology: Topology
    hosts: tuple[HostView, ...]
    intent: IntentView


@dataclass(frozen=True, slots=True)
class Backup:
    """All that the operator has set. ``intent`` has a policy only if one was set at run time."""

    network: NetworkConfig
    intent: Intent


@dataclass(frozen=True, slots=True)
class Removal:
    """Intent to take back: the drains as they were given, the rest by name."""

    pins: tuple[str, ...] = ()
    drained_links: tuple[Between, ...] = ()
    drained_switches: tuple[int, ...] = ()
    classes: tuple[str, ...] = ()
    access: tuple[str, ...] = ()
    segments: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Move:
    """Traffic whose paths a plan changes. Each path is written as its switches."""

    what: str
    rate_bps: float
    before: tuple[str, ...]
    after: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Outcome:
    """What a change did, or in a dry run would do. ``moves`` are the heaviest of those counted."""

    applied: bool
    utilization_before: float = 0.0
    utilization_after: float = 0.0
    moved_routes: int = 0
    moved_flows: int = 0
    moves: tuple[Move, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Snapshot:
    """What the coordinator would plan from now."""

    switches: tuple[Switch, ...] = ()
    links: tuple[Link, ...] = ()
    demands: tuple[Demand, ...] = ()
    flows: tuple[Flow, ...] = ()
    intent: Intent = field(default_factory=Intent)
    hosts: tuple[Host, ...] = ()
    pinned_bps: Mapping[str, float] = field(default_factory=dict)
