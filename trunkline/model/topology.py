"""Switches, links and hosts, and the graph that policies route over."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

#: Watts that one awake link direction draws up to 25, 50, 75 and 100 % utilization.
DEFAULT_POWER_STEPS_W = (18.75, 22.5, 26.25, 30.0)


class Port(NamedTuple):
    """A port of a switch. It also names the link direction that leaves by it."""

    switch: int
    number: int

    def __str__(self) -> str:
        return f"{self.switch}:{self.number}"


#: The port that a packet leaves by at each switch from the ingress up to the egress.
#: Ports and not switches, because parallel links are distinct.
Path = tuple[Port, ...]


@dataclass(frozen=True, slots=True)
class Switch:
    """A node of the graph. Only a switch with ``has_edge`` can be an ingress or an egress."""

    dpid: int
    name: str = ""
    domain: str = ""
    has_edge: bool = True
    load_pps: float = 0.0
    power_w: float = 0.0

    @property
    def title(self) -> str:
        """What to call the switch in output."""
        return self.name or str(self.dpid)


@dataclass(frozen=True, slots=True)
class Link:
    """One direction of a full-duplex link.

    ``load_bps`` is all the traffic measured on it. ``reserved_bps`` is what pins and higher
    classes have been given in the plan being made; a policy's demands come on top of it.
    ``power_steps_w`` divides utilization into equal steps.
    """

    src: Port
    dst: Port
    capacity_bps: float
    delay_s: float = 0.0
    load_bps: float = 0.0
    loss: float = 0.0
    reserved_bps: float = 0.0
    power_steps_w: tuple[float, ...] = DEFAULT_POWER_STEPS_W


@dataclass(frozen=True, slots=True)
class Host:
    """A MAC address, the edge port that it was last seen on, and its IP addresses."""

    mac: str
    port: Port
    addresses: tuple[str, ...] = ()


@dataclass(frozen=True)
class Network:
    """The usable graph. ``links`` holds both directions of each link, keyed by source port."""

    switches: Mapping[int, Switch]
    links: Mapping[Port, Link]

    @classmethod
    def of(cls, switches: Iterable[Switch], links: Iterable[Link]) -> Network:
        """Build a network whose iteration order does not depend on the order given."""
        return cls(
            {switch.dpid: switch for switch in sorted(switches, key=lambda switch: switch.dpid)},
            {link.src: link for link in sorted(links, key=lambda link: link.src)},
        )

    @cached_property
    def links_from(self) -> Mapping[int, tuple[Link, ...]]:
        """The links that leave each switch."""
        leaving: dict[int, list[Link]] = {dpid: [] for dpid in self.switches}
        for link in self.links.values():
            leaving[link.src.switch].append(link)
        return {dpid: tuple(links) for dpid, links in leaving.items()}

    @cached_property
    def edge_switches(self) -> tuple[int, ...]:
        """The switches between which routes are needed."""
        return tuple(dpid for dpid, switch in self.switches.items() if switch.has_edge)

    def is_trunk(self, port: Port) -> bool:
        """Whether the link that leaves by ``port`` joins two domains."""
        far = self.links[port].dst.switch
        return self.switches[port.switch].domain != self.switches[far].domain

    def nodes(self, path: Path) -> tuple[int, ...]:
        """The switches of a path, from its ingress to its egress."""
        if not path:
            return ()
        return (*(port.switch for port in path), self.links[path[-1]].dst.switch)

    def without(self, ports: Collection[Port] = (), switches: Collection[int] = ()) -> Network:
        """The network less these switches, and less both directions of the links at these ports."""
        kept = {dpid: switch for dpid, switch in self.switches.items() if dpid not in switches}
        return Network(
            kept,
            {
                port: link
                for port, link in self.links.items()
                if port not in ports
                and link.dst not in ports
                and port.switch in kept
                and link.dst.switch in kept
            },
        )
