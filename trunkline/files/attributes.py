"""Turns the attributes of a graph into a network, and lists what it had to assume."""

from __future__ import annotations

import math
import re
import statistics
import unicodedata
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

from trunkline.files import units
from trunkline.files.graph import Element, Graph
from trunkline.files.names import SwitchNames, unique_names
from trunkline.files.wording import quoted
from trunkline.model.errors import InputError
from trunkline.model.text import counted, format_rate, printable
from trunkline.model.topology import DEFAULT_POWER_STEPS_W, Link, Network, Port, Switch
from trunkline.model.traffic import Demand

MAX_SWITCHES = 20_000
MAX_EDGES = 200_000
DEFAULT_CAPACITY_BPS = 1e9
DEFAULT_DELAY_S = 1e-3
FIBRE_KM_PER_S = 200_000.0
EARTH_RADIUS_KM = 6371.0

_T = TypeVar("_T")
Position = tuple[float, float]


@dataclass(frozen=True)
class Topology:
    """A network that was read, and what came with it.

    ``ids`` are the nodes' ids in the file, unless those are datapath ids. ``positions`` has only
    the switches that state one. ``unstated_capacity`` has the links whose capacity was assumed.
    ``encoding_doubt`` repeats the entry of ``assumed`` that says the names may be misread.
    """

    name: str
    network: Network
    demands: tuple[Demand, ...]
    positions: Mapping[int, Position]
    assumed: tuple[str, ...]
    ids: Mapping[int, str] | None = None
    unstated_capacity: frozenset[Port] = frozenset()
    encoding_doubt: str = ""

    @cached_property
    def names(self) -> SwitchNames:
        """Finds the switch that a user's word means."""
        return SwitchNames(self.network, self.ids)


def interpret(graph: Graph, name: str, capacity_bps: float | None) -> Topology:
    """Build the network of a graph that came from the file ``name``."""
    if not graph.nodes:
        raise InputError(f"{name}: the graph has no nodes; check that the file is complete")
    if len(graph.nodes) > MAX_SWITCHES or len(graph.edges) > MAX_EDGES:
        raise InputError(
            f"{name}: the graph is over the limit of {MAX_SWITCHES:,} nodes "
            f"and {MAX_EDGES:,} edges; plan a part of it"
        )
    return _Interpreter(graph, name).topology(capacity_bps)


def _capacity(text: str, bare_bps: float = 1e6) -> float:
    if (rate_bps := units.parse_rate(text, bare_bps=bare_bps)) < 1:
        raise InputError(f"{quoted(text)} carries nothing; give a rate above 0, or remove the link")
    return rate_bps


def _kilometres(text: str) -> float:
    if not 0 <= (length_km := units.parse_number(text.lower().removesuffix("km"))) < 1e9:
        raise InputError(f"{quoted(text)} is not a distance; write kilometres, as in 120")
    return length_km


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "1", "false", "0"):
        raise InputError(f"{quoted(text)} is neither true nor false; write one of them")
    return text.lower() in ("true", "1")


def _words(text: str) -> list[str]:
    """The items of a list, as in ``1 2``, ``[1, 2]`` or Graphviz's ``1,2!``."""
    inner = text.strip("[]()! ")
    return re.split(r",?\s+" if " " in inner else ",", inner)


def _power_steps(text: str) -> tuple[float, ...]:
    steps = [units.parse_watts(word) for word in _words(text)]
    if steps != sorted(steps):
        raise InputError("power falls as utilization rises; list the steps from idle up")
    return tuple(steps)


def _position(node: Element) -> tuple[Position, bool] | None:
    """A node's coordinates, and whether they are stated as longitude and latitude.

    Coordinates that cannot be read count as missing: they only refine delays and drawings.
    """
    stated = node.attributes
    candidates: list[Sequence[str | None]] = [
        [stated.get("longitude", stated.get("lon")), stated.get("latitude", stated.get("lat"))],
        _words(stated.get("pos", "")),
        [stated.get("x"), stated.get("y")],
    ]
    for rank, words in enumerate(candidates):
        try:
            x, y = (units.parse_number((word or "").replace(",", ".")) for word in words[:2])
        except (InputError, ValueError):
            continue
        if max(abs(x), abs(y)) < 1e12:
            return (x, y), rank == 0 and abs(y) <= 90
    return None


def _great_circle_km(one: Position, other: Position) -> float:
    lon1, lat1, lon2, lat2 = map(math.radians, (*one, *other))
    across = math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    haversine = math.sin((lat2 - lat1) / 2) ** 2 + across
    return 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(min(haversine, 1.0)))


class _Interpreter:
    def __init__(self, graph: Graph, name: str) -> None:
        self._graph = graph
        self._name = name
        self._assumed: list[str] = []
        self._dpids: dict[str, int] = {}
        self._has_dpids = any(node.attributes.get("dpid") for node in graph.nodes)
        self._positions: dict[int, Position] = {}
        self._on_earth: set[int] = set()

    def topology(self, capacity_bps: float | None) -> Topology:
        switches = self._switches()
        cables = self._cables()
        ports = self._ports([edge for edge, _ in cables])
        directions = [
            direction
            for (edge, back), (near, far) in zip(cables, ports, strict=True)
            for direction in ((near, far, edge), (far, near, back))
        ]
        edges = [edge for _, _, edge in directions]
        capacities = [self._capacity(edge) for edge in edges]
        fallback_bps = self._fallback_capacity(capacities, capacity_bps)
        links = [
            Link(
                near,
                far,
                capacity or fallback_bps,
                delay_s,
                power_steps_w=self._get(edge, _power_steps, "power") or DEFAULT_POWER_STEPS_W,
            )
            for (near, far, edge), capacity, delay_s in zip(
                directions, capacities, self._delays(edges), strict=True
            )
        ]
        demands = self._demands()
        return Topology(
            self._name,
            Network.of(switches, links),
            demands,
            self._positions,
            tuple(self._assumed),
            None if self._has_dpids else {dpid: key for key, dpid in self._dpids.items()},
            frozenset(k.src for k, stated in zip(links, capacities, strict=True) if not stated),
        )

    def _error(self, element: Element, message: str) -> InputError:
        return InputError(f"{self._name}{element.where}: {message}")

    def _get(self, element: Element, parse: Callable[[str], _T], *keys: str) -> _T | None:
        """The value of the first of these attributes that is stated."""
        for key in keys:
            if text := element.attributes.get(key):
                try:
                    return parse(text)
                except InputError as error:
                    raise self._error(element, f"{key}: {error}") from None
        return None

    def _switches(self) -> list[Switch]:
        nodes: dict[int, Element] = {}
        for number, node in enumerate(self._graph.nodes, 1):
            dpid = self._get(node, units.parse_dpid, "dpid") if self._has_dpids else number
            if dpid is None:
                raise self._error(node, "other nodes have a dpid and this has none; add one")
            if node.ids[0] in self._dpids or dpid in nodes:
                what = f"id {quoted(node.ids[0])}" if node.ids[0] in self._dpids else f"dpid {dpid}"
                raise self._error(node, f"two nodes have the {what}; change one")
            self._dpids[node.ids[0]], nodes[dpid] = dpid, node
            if placed := _position(node):
                self._positions[dpid] = placed[0]
                if placed[1]:
                    self._on_earth.add(dpid)
        names = self._names(nodes)
        return [
            Switch(
                dpid,
                names[dpid],
                domain=printable(node.attributes.get("domain", "")),
                has_edge=self._get(node, _flag, "has_edge") is not False,
                power_w=self._get(node, units.parse_watts, "power") or 0.0,
            )
            for dpid, node in nodes.items()
        ]

    def _names(self, nodes: Mapping[int, Element]) -> dict[int, str]:
        def tidy(text: str) -> str:
            return printable(unicodedata.normalize("NFC", " ".join(text.split())))

        ids = {dpid: tidy(node.ids[0]) or str(dpid) for dpid, node in nodes.items()}
        labels = {d: self._get(n, tidy, "name", "label") or ids[d] for d, n in nodes.items()}
        names = unique_names(labels, ids)
        if renamed := [names[dpid] for dpid in names if names[dpid] != labels[dpid]]:
            self._assumed.append(
                f"{len(renamed)} nodes share their label with another, "
                f"so the id is added to it, as in {quoted(renamed[0])}"
            )
        return names

    def _ends(self, element: Element) -> tuple[int, int]:
        for end in element.ids:
            if end not in self._dpids:
                raise self._error(element, f"no node has the id {quoted(end)}; add or correct it")
        return self._dpids[element.ids[0]], self._dpids[element.ids[1]]

    def _cables(self) -> list[tuple[Element, Element]]:
        """For each full-duplex link, the edges that describe its two directions."""
        cables: list[tuple[Element, Element]] = []
        unpaired: dict[tuple[object, ...], deque[int]] = {}
        loops = 0
        for edge in self._graph.edges:
            src, dst = self._ends(edge)
            near = (src, edge.attributes.get("source_port"))
            far = (dst, edge.attributes.get("target_port"))
            if src == dst:
                loops += 1
            elif edge.directed and unpaired.get((far, near)):
                index = unpaired[far, near].popleft()
                cables[index] = (cables[index][0], edge)
            else:
                if edge.directed:
                    unpaired.setdefault((near, far), deque()).append(len(cables))
                cables.append((edge, edge))
        if loops:
            self._assumed.append(f"left out {counted(loops, 'edge')} from a node to itself")
        if one_way := sum(map(len, unpaired.values())):
            self._assumed.append(f"took {counted(one_way, 'one-way edge')} as full duplex")
        if parallel := len(cables) - len({frozenset(edge.ids) for edge, _ in cables}):
            self._assumed.append(f"kept {counted(parallel, 'repeated edge')} as parallel links")
        return cables

    def _ports(self, edges: list[Element]) -> list[tuple[Port, Port]]:
        """Each link's ports: those stated, and else the lowest free ones in the file's order."""
        ends = [
            (edge, dpid, self._get(edge, units.parse_port_number, key))
            for edge in edges
            for dpid, key in zip(self._ends(edge), ("source_port", "target_port"), strict=True)
        ]
        stated: set[Port] = set()
        for edge, dpid, number in ends:
            if number is not None:
                if Port(dpid, number) in stated:
                    raise self._error(edge, f"two links use port {dpid}:{number}; change one")
                stated.add(Port(dpid, number))
        highest: Counter[int] = Counter()
        ports = []
        for _, dpid, number in ends:
            while number is None:
                highest[dpid] += 1
                number = None if Port(dpid, highest[dpid]) in stated else highest[dpid]
            ports.append(Port(dpid, number))
        return list(zip(ports[::2], ports[1::2], strict=True))

    def _capacity(self, edge: Element) -> float | None:
        # The Topology Zoo's LinkSpeedRaw is in bit/s, and 0 where its map did not say.
        return (
            self._get(edge, _capacity, "capacity", "bandwidth", "bw")
            or self._get(edge, partial(units.parse_rate, bare_bps=1.0), "linkspeedraw")
            or None
        )

    def _fallback_capacity(self, capacities: list[float | None], given_bps: float | None) -> float:
        stated = [capacity for capacity in capacities if capacity]
        if given_bps is not None:
            fallback_bps, reason = given_bps, "as given"
        elif stated:
            fallback_bps, reason = statistics.median_low(stated), "the median of the others"
        else:
            fallback_bps, reason = DEFAULT_CAPACITY_BPS, "which --capacity changes"
        if missing := len(capacities) - len(stated):
            self._assumed.append(
                f"no capacity on {counted(math.ceil(missing / 2), 'link')}: "
                f"took {format_rate(fallback_bps)}, {reason}"
            )
        elif given_bps is not None and stated:
            self._assumed.append("every link states its capacity, so --capacity changes nothing")
        return fallback_bps

    def _delays(self, edges: list[Element]) -> list[float]:
        delays: list[float | None] = []
        derived = 0
        for edge in edges:
            delay_s = self._get(
                edge, partial(units.parse_duration, bare_s=1e-3), "delay", "latency"
            )
            if delay_s is None and (length_km := self._length_km(edge)) is not None:
                delay_s = length_km / FIBRE_KM_PER_S
                derived += 1
            delays.append(delay_s)
        known = [delay_s for delay_s in delays if delay_s is not None]
        fallback_s = statistics.median(known) if known else DEFAULT_DELAY_S
        if derived:
            self._assumed.append(
                f"no delay on {counted(math.ceil(derived / 2), 'link')}: "
                "took the distance, at 200 km per ms"
            )
        if missing := len(delays) - len(known):
            self._assumed.append(
                f"no delay, distance or coordinates for {counted(math.ceil(missing / 2), 'link')}: "
                f"took {fallback_s * 1e3:.3g} ms" + (", the median of the others" if known else "")
            )
        return [fallback_s if delay_s is None else delay_s for delay_s in delays]

    def _length_km(self, edge: Element) -> float | None:
        length_km = self._get(edge, _kilometres, "dist", "distance", "length")
        src, dst = self._ends(edge)
        if length_km is None and {src, dst} <= self._on_earth:
            return _great_circle_km(self._positions[src], self._positions[dst])
        return length_km

    def _demands(self) -> tuple[Demand, ...]:
        demands = [
            Demand(*self._ends(demand), self._get(demand, units.parse_rate, "rate") or 0.0)
            for demand in self._graph.demands
        ]
        if local := sum(demand.src == demand.dst and demand.rate_bps > 0 for demand in demands):
            self._assumed.append(f"left out {counted(local, 'demand')} from a node to itself")
        return tuple(d for d in demands if d.src != d.dst and d.rate_bps > 0)
