"""What a controller and the coordinator tell each other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from trunkline.model.config import NetworkConfig
from trunkline.model.forwarding import PlanChange, SwitchPlan, Target
from trunkline.model.tables import Tables
from trunkline.model.topology import Host, Port
from trunkline.model.traffic import FlowKey


class PortKind(StrEnum):
    """What a port leads to."""

    NEW = "new"
    EDGE = "edge"
    LINK = "link"


class PortState(StrEnum):
    """Whether a port can be used."""

    DOWN = "down"
    PROBING = "probing"
    UP = "up"
    #: A link that has carrier but returns no probe.
    SILENT = "silent"
    #: A link that works again, but has flapped and must first stay up for a while.
    DAMPED = "damped"


class PortReport(NamedTuple):
    """A port as its master knows it. A link keeps its ``peer`` while it is down."""

    number: int
    kind: PortKind
    state: PortState
    peer: Port | None = None
    speed_bps: float = 0.0
    name: str = ""


@dataclass(frozen=True, slots=True)
class SwitchReport:
    """A switch as its master knows it.

    ``version`` is that of the last plan that the switch has confirmed, with the exception of
    ``refused_labels``. ``error`` is why the switch refuses entries, while it does.
    """

    dpid: int
    connected: bool = False
    ports: tuple[PortReport, ...] = ()
    version: int | None = None
    refused_labels: frozenset[int] = frozenset()
    error: str = ""


class PortLoad(NamedTuple):
    """What was measured at a port; ``delay_s`` and ``loss`` only if it is a link."""

    tx_bps: float = 0.0
    rx_bps: float = 0.0
    rx_pps: float = 0.0
    delay_s: float = 0.0
    loss: float = 0.0


class FlowLoad(NamedTuple):
    """A tracked flow at its ingress."""

    key: FlowKey
    target: Target
    label: int
    rate_bps: float
    byte_count: int
    age_s: float


@dataclass(frozen=True, slots=True)
class SwitchLoad:
    """The latest rates at one switch. ``demands`` include the flows and leave out the pins."""

    ports: Mapping[int, PortLoad] = field(default_factory=dict)
    demands: Mapping[Target, float] = field(default_factory=dict)
    flows: tuple[FlowLoad, ...] = ()
    pins: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened. The coordinator gives it its ``number`` and its time."""

    kind: str
    message: str
    warning: bool = False
    number: int = 0
    unix_time_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Term:
    """One controller's mastership of one domain. ``epoch`` is the OpenFlow generation id."""

    domain: str
    controller: str
    epoch: int
    switches: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Hello:
    """Opens a session: who the controller is, and the terms that it believes it holds."""

    controller: str
    terms: tuple[Term, ...] = ()


@dataclass(frozen=True, slots=True)
class Attachment:
    """The switches connected to a controller in any role, and the highest epoch each has seen."""

    epochs: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Readback:
    """The answer to a request for tables. A switch that could not be read is left out."""

    request: int
    tables: Mapping[int, Tables] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Report:
    """What has changed at a controller. An empty one is a heartbeat.

    For the switches in ``all_hosts_of``, ``hosts`` is complete and replaces what was known.
    """

    hello: Hello | None = None
    attachment: Attachment | None = None
    switches: tuple[SwitchReport, ...] = ()
    hosts: tuple[Host, ...] = ()
    lost_hosts: tuple[Host, ...] = ()
    all_hosts_of: frozenset[int] = frozenset()
    loads: Mapping[int, SwitchLoad] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    readbacks: tuple[Readback, ...] = ()


@dataclass(frozen=True, slots=True)
class Assignment:
    """All of a controller's terms, with the last known state of their switches and all hosts."""

    terms: tuple[Term, ...]
    probe_key: bytes = field(repr=False)
    switches: tuple[SwitchReport, ...] = ()
    hosts: tuple[Host, ...] = ()


@dataclass(frozen=True, slots=True)
class Directive:
    """What the leader has decided. One with only the first two fields is a heartbeat.

    Leaders' epochs compare only within one ``store_id``, since a new etcd counts from the start.
    The intent inside ``network`` is the one in force, not only the file's.
    """

    store_id: str = ""
    leader_epoch: int = 0
    network: NetworkConfig | None = None
    assignment: Assignment | None = None
    plans: Mapping[int, SwitchPlan] = field(default_factory=dict)
    hosts: tuple[Host, ...] = ()
    lost_hosts: tuple[Host, ...] = ()
    readback_request: int | None = None
    plan_changes: Mapping[int, PlanChange] = field(default_factory=dict)
