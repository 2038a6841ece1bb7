"""What the operator asked for: the policy, pins, drains, classes, access rules and segments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from trunkline.model.topology import Host, Port

MAX_CLASSES = 15
MAX_SEGMENTS = 64
MAX_ACCESS_RULES = 1000
#: Both map onto the 16 bits of an OpenFlow priority.
MAX_ORDER = 30_000
MAX_PRIORITY = 1000


@dataclass(frozen=True, slots=True)
class PolicyChoice:
    """A policy's name, and its options as the operator wrote them."""

    name: str
    options: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class LinkEnd:
    """A switch, or one port of it: ``1`` or ``1:3``."""

    switch: int
    port: int | None = None

    def covers(self, port: Port) -> bool:
        """Whether ``port`` is one of those meant."""
        return port.switch == self.switch and self.port in (None, port.number)

    def __str__(self) -> str:
        return str(self.switch) if self.port is None else f"{self.switch}:{self.port}"


@dataclass(frozen=True, slots=True)
class Between:
    """The links between two ends, in both directions. Without ports, all the parallel ones."""

    a: LinkEnd
    b: LinkEnd

    def covers(self, one: Port, other: Port) -> bool:
        """Whether the link with these two ports is one of those meant."""
        return (self.a.covers(one) and self.b.covers(other)) or (
            self.a.covers(other) and self.b.covers(one)
        )

    def __str__(self) -> str:
        return f"{self.a}-{self.b}"


@dataclass(frozen=True, slots=True)
class HeaderMatch:
    """Packets, by where they enter and by their headers. A field left out matches anything.

    MAC addresses are lower case with colons. IP fields are prefixes such as ``10.0.0.0/24``,
    both of one family. Port numbers need ``protocol`` to be TCP, UDP or SCTP.
    """

    in_port: Port | None = None
    src_mac: str | None = None
    dst_mac: str | None = None
    src_ip: str | None = None
    dst_ip: str | None = None
    protocol: int | None = None
    src_port: int | None = None
    dst_port: int | None = None
    dscp: int | None = None


@dataclass(frozen=True, slots=True)
class TrafficClass:
    """Traffic that is routed, limited and queued by itself.

    Classes get capacity, and match packets, in order of falling ``priority``; best effort has 0.
    ``objective`` is the policy that routes the class, by default the network's.
    """

    name: str
    matches: tuple[HeaderMatch, ...] = ()
    priority: int = 0
    objective: PolicyChoice | None = None
    max_delay_s: float | None = None
    remark_dscp: int | None = None
    rate_limit_bps: float | None = None
    queue: int | None = None
    #: Stands for the class in switches. The coordinator sets it, and it never changes.
    number: int = 0


def _marked(*code_points: int) -> tuple[HeaderMatch, ...]:
    return tuple(HeaderMatch(dscp=dscp) for dscp in code_points)


#: EF, the twelve AF code points and CS1. Best effort keeps queue 0.
DIFFSERV = (
    TrafficClass("voice", _marked(46), priority=20, queue=1),
    TrafficClass(
        "video", _marked(10, 12, 14, 18, 20, 22, 26, 28, 30, 34, 36, 38), priority=10, queue=2
    ),
    TrafficClass("bulk", _marked(8), priority=-10, queue=3),
)


@dataclass(frozen=True, slots=True)
class Pin:
    """A fixed route for one direction of a host pair, or of the flows between the pair.

    ``src`` and ``dst`` are MAC or IP addresses. The route is either ``path``, every switch from
    ingress to egress (a port picks among parallel links), or the shortest one over ``trunk``.
    """

    name: str
    src: str
    dst: str
    path: tuple[LinkEnd, ...] = ()
    trunk: Between | None = None
    protocol: int | None = None
    src_port: int | None = None
    dst_port: int | None = None


@dataclass(frozen=True, slots=True)
class AccessRule:
    """Allows or denies packets at their ingress. The match with the lowest ``order`` decides."""

    name: str
    allow: bool
    match: HeaderMatch
    order: int = 100


@dataclass(frozen=True, slots=True)
class Segment:
    """A group of hosts, by MAC address or by port, that no other segment's hosts can reach.

    ``number`` stands for the segment in switches. The coordinator sets it, and it never changes.
    """

    name: str
    macs: tuple[str, ...] = ()
    ports: tuple[Port, ...] = ()
    number: int = 0


class Membership:
    """The segments, indexed by member."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.ports = {port: segment.number for segment in segments for port in segment.ports}
        self.macs = {mac: segment.number for segment in segments for mac in segment.macs}

    def of(self, host: Host) -> int:
        """The number of a host's segment, or 0. Its port outranks its MAC address."""
        return self.ports.get(host.port) or self.macs.get(host.mac, 0)


@dataclass(frozen=True, slots=True)
class Intent:
    """All of the operator's wishes. A drained switch carries its own hosts' traffic only."""

    policy: PolicyChoice | None = None
    pins: tuple[Pin, ...] = ()
    drained_links: tuple[Between, ...] = ()
    drained_switches: tuple[int, ...] = ()
    classes: tuple[TrafficClass, ...] = ()
    access: tuple[AccessRule, ...] = ()
    segments: tuple[Segment, ...] = ()
