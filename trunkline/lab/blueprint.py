"""What a lab is built from: switches in domains, links and hosts, each with its port."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from trunkline.model.errors import InputError
from trunkline.model.topology import Port

#: With this, ``s99999-eth9999`` still fits the 15 characters of an interface name.
MAX_DPID = 99_999

#: One end of a link: any port of a switch, or one port, which tells parallel links apart.
End = int | Port


class LinkSpec(NamedTuple):
    """A link between two switches, before it has ports. Without a capacity it is not shaped."""

    a: int
    b: int
    capacity_bps: float | None = None
    delay_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Cable:
    """A link between two ports. The capacity and the delay hold for each direction."""

    a: Port
    b: Port
    capacity_bps: float | None = None
    delay_s: float = 0.0

    def __post_init__(self) -> None:
        if self.capacity_bps is not None and not 1e4 <= self.capacity_bps <= 1e11:
            raise InputError(f"link {self}: the lab shapes from 10 kbit/s to 100 Gbit/s")
        if not 0 <= self.delay_s <= 10:
            raise InputError(f"link {self}: the lab delays by 0 to 10 s")

    def __str__(self) -> str:
        return f"{self.a}-{self.b}"

    @property
    def ends(self) -> tuple[Port, Port]:
        """Both ports."""
        return self.a, self.b


@dataclass(frozen=True, slots=True)
class LabHost:
    """A host, whose number fixes its addresses. A silent one has no IPv6, so never speaks first."""

    number: int
    port: Port
    silent: bool = False

    @property
    def name(self) -> str:
        """Such as ``h1``."""
        return f"h{self.number}"

    @property
    def interface(self) -> str:
        """The name of its one interface."""
        return f"{self.name}-eth0"

    @property
    def mac(self) -> str:
        """Such as ``02:00:00:00:00:01``."""
        return f"02:00:00:00:{self.number >> 8:02x}:{self.number & 255:02x}"

    @property
    def ip(self) -> str:
        """Its address in 10.0.0.0/16."""
        return f"10.0.{self.number >> 8}.{self.number & 255}"

    @property
    def ip6(self) -> str:
        """Its address in fd00::/64."""
        return f"fd00::{self.number:x}"


@dataclass(frozen=True, slots=True)
class Blueprint:
    """A network to emulate. ``names`` are what to call switches in output."""

    domains: Mapping[str, tuple[int, ...]]
    links: tuple[Cable, ...] = ()
    hosts: tuple[LabHost, ...] = ()
    names: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        domains: Mapping[str, Iterable[int]],
        links: Iterable[LinkSpec | tuple[int, int]] = (),
        hosts: Iterable[int] = (),
        names: Mapping[int, str] | None = None,
    ) -> Blueprint:
        """Number each switch's ports from 1: its links in the order given, then its hosts.

        ``hosts`` lists the switch of h1, of h2 and so on::

            Blueprint.of({"west": [1], "east": [2]}, [(1, 2), LinkSpec(1, 2, 20e6)], [1, 2])
        """
        used: Counter[int] = Counter()

        def next_port(dpid: int) -> Port:
            used[dpid] += 1
            return Port(dpid, used[dpid])

        specs = [LinkSpec(*link) for link in links]
        return cls(
            {name: tuple(switches) for name, switches in domains.items()},
            tuple(Cable(next_port(s.a), next_port(s.b), s.capacity_bps, s.delay_s) for s in specs),
            tuple(LabHost(number, next_port(dpid)) for number, dpid in enumerate(hosts, 1)),
            dict(names or {}),
        )

    def __post_init__(self) -> None:
        listed = Counter(self.switches)
        if not listed:
            raise InputError("the network has no switch; give it at least one")
        for dpid, count in listed.items():
            if count > 1:
                raise InputError(f"switch {dpid} is listed twice; a switch belongs to one domain")
            if not 1 <= dpid <= MAX_DPID:
                raise InputError(f"switch {dpid}: the lab numbers switches from 1 to {MAX_DPID}")
        for port in self.ports:
            if port.switch not in listed:
                raise InputError(f"switch {port.switch} is in no domain; add it to one")

    @property
    def switches(self) -> tuple[int, ...]:
        """Every switch's datapath id."""
        return tuple(dpid for switches in self.domains.values() for dpid in switches)

    @property
    def ports(self) -> tuple[Port, ...]:
        """Every port that a link or a host is plugged into."""
        return (*(end for link in self.links for end in link.ends), *(h.port for h in self.hosts))

    @property
    def trunks(self) -> tuple[Cable, ...]:
        """The links that join two domains."""
        domain = {dpid: name for name, switches in self.domains.items() for dpid in switches}
        return tuple(link for link in self.links if domain[link.a.switch] != domain[link.b.switch])

    def host(self, name: str) -> LabHost:
        """The host of this name."""
        for host in self.hosts:
            if host.name == name:
                return host
        known = f"its hosts are h1 to h{len(self.hosts)}" if self.hosts else "it has none"
        raise InputError(f"the lab has no host {name!r}; {known}")

    def between(self, a: End, b: End) -> tuple[Cable, ...]:
        """The links that join two ends, each turned so that its ``a`` is at ``a``."""
        found = []
        for link in self.links:
            for near, far in (link.ends, link.ends[::-1]):
                if a in (near, near.switch) and b in (far, far.switch):
                    found.append(replace(link, a=near, b=far))
                    break
        if not found:
            raise InputError(f"the lab has no link between {a} and {b}; see `trunkline lab status`")
        return tuple(found)

    def with_link(
        self, a: End, b: End, *, capacity_bps: float | None = None, delay_s: float | None = None
    ) -> Blueprint:
        """A copy in which the links between two ends have this capacity or delay."""
        chosen = {end for link in self.between(a, b) for end in link.ends}

        def changed(link: Cable) -> Cable:
            return replace(
                link,
                capacity_bps=link.capacity_bps if capacity_bps is None else capacity_bps,
                delay_s=link.delay_s if delay_s is None else delay_s,
            )

        return replace(self, links=tuple(changed(c) if c.a in chosen else c for c in self.links))

    def with_silent_hosts(self, *names: str) -> Blueprint:
        """A copy in which these hosts are silent, or all if none is named."""
        chosen = {self.host(name) for name in names} or set(self.hosts)
        hosts = tuple(replace(h, silent=True) if h in chosen else h for h in self.hosts)
        return replace(self, hosts=hosts)


def bridge_name(dpid: int) -> str:
    """What Open vSwitch calls a switch."""
    return f"s{dpid}"


def interface_name(port: Port) -> str:
    """What the kernel calls a switch's port."""
    return f"s{port.switch}-eth{port.number}"
