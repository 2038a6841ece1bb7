"""A network as arrays, and the cheapest paths through it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import chain, repeat

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, depth_first_order, dijkstra

from trunkline.model.plan import Pair, Route
from trunkline.model.topology import Network, Path
from trunkline.model.traffic import Demand

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

#: Sums of the same costs in another order differ by rounding, and must still tie.
_TIE = 1e-12


class Graph:
    """Numbers a network's links, so that a quantity per link is an array.

    Links are ordered by their switch, then the switch that they lead to, then their port, and of
    equally cheap links the first wins. A choice therefore depends on no distant link: when one
    comes or goes, only the paths that it concerns change. A switch in ``no_transit`` may start or
    end a path, but is never in the middle of one.
    """

    def __init__(self, network: Network, no_transit: Collection[int] = ()) -> None:
        self.network = network
        self.no_transit = frozenset(no_transit)
        self.dpids = list(network.switches)
        self.node = {dpid: node for node, dpid in enumerate(self.dpids)}
        self.links = sorted(
            network.links.values(), key=lambda link: (link.src.switch, link.dst.switch, link.src)
        )
        self.ports = [link.src for link in self.links]
        self.index = {port: index for index, port in enumerate(self.ports)}

        self.tail = np.array([self.node[link.src.switch] for link in self.links], dtype=np.intp)
        self.head = np.array([self.node[link.dst.switch] for link in self.links], dtype=np.intp)
        self.capacity_bps = np.array([link.capacity_bps for link in self.links], dtype=float)
        self.reserved_bps = np.array([link.reserved_bps for link in self.links], dtype=float)
        self.load_bps = np.array([link.load_bps for link in self.links], dtype=float)
        self.delay_s = np.array([link.delay_s for link in self.links], dtype=float)

        size = len(self.dpids)
        self._closed = np.array([link.dst.switch in no_transit for link in self.links], dtype=bool)
        # A sparse matrix has one entry for all the parallel links between two switches.
        entries, self._entry = np.unique(self.head * size + self.tail, return_inverse=True)
        rows, columns = np.divmod(entries, max(size, 1))
        starts = np.searchsorted(rows, np.arange(size + 1))
        self._backward = csr_array(
            (np.ones(len(entries)), columns.astype(np.int32), starts.astype(np.int32)),
            shape=(size, size),
        )

    def next_links(self, dst: int, cost: Floats | None = None) -> Indices:
        """Every link that lies on a cheapest path to ``dst``, nearest to ``dst`` first.

        ``cost`` is positive for each link, and infinite for one to avoid. By default it is 1.
        """
        target = self.node[dst]
        cost = np.where(self._closed & (self.head != target), np.inf, 1.0 if cost is None else cost)
        if not (cost > 0).all():
            raise ValueError("every link's cost must be a number above 0")
        self._backward.data[:] = np.inf
        np.minimum.at(self._backward.data, self._entry, cost)
        distance = dijkstra(self._backward, indices=target)
        here, there = distance[self.tail], distance[self.head]
        onward = np.flatnonzero(
            np.isfinite(here) & (there < here) & (cost + there <= here * (1 + _TIE))
        )
        return onward[np.argsort(here[onward], kind="stable")]

    def tree(self, dst: int, cost: Floats | None = None) -> dict[int, Path]:
        """A cheapest path to ``dst`` from each switch that has one. Paths that meet stay joined."""
        paths: dict[int, Path] = {dst: ()}
        for index in self.next_links(dst, cost).tolist():
            link = self.links[index]
            if link.src.switch not in paths:
                paths[link.src.switch] = (link.src, *paths[link.dst.switch])
        return paths

    def routes(
        self, pairs: Iterable[Pair], cost: Floats | None = None
    ) -> dict[Pair, tuple[Route, ...]]:
        """One cheapest route for each of these pairs that is connected."""
        routes: dict[Pair, tuple[Route, ...]] = {}
        for dst, arriving in by_egress(pairs).items():
            paths = self.tree(dst, cost)
            for pair in arriving:
                if path := paths.get(pair.src):
                    routes[pair] = (Route(path),)
        return routes

    def bridges(self) -> NDArray[np.bool_]:
        """The links that are the only way between their two ends.

        If each link of a depth-first tree leads only away from the root, a switch can still get
        back up over any but a bridge (Robbins' theorem).
        """
        size = len(self.dpids)
        both_ways = _adjacency(self.tail, self.head, size)
        parent = np.full(size, -1)
        for root in np.unique(pieces(self.tail, self.head, size), return_index=True)[1]:
            reached, before = depth_first_order(both_ways, root)
            parent[reached] = before[reached]
        is_single = np.bincount(self._entry)[self._entry] == 1
        kept = ~(is_single & (parent[self.tail] == self.head))
        one_way = _adjacency(self.tail[kept], self.head[kept], size)
        piece = connected_components(one_way, connection="strong")[1]
        bridges: NDArray[np.bool_] = piece[self.tail] != piece[self.head]
        return bridges

    def holds(self, path: Path) -> bool:
        """Whether ``path`` is not empty and all of its links are still there."""
        return bool(path) and all(map(self.index.__contains__, path))

    def indices(self, path: Path) -> list[int]:
        """Where a path's links are in the arrays."""
        return [self.index[port] for port in path]

    def flatten(self, paths: Sequence[Path]) -> tuple[Indices, Indices]:
        """The links of all these paths, end to end, and the length of each path."""
        lengths = np.fromiter(map(len, paths), np.intp, len(paths))
        links = map(self.index.__getitem__, chain.from_iterable(paths))
        return np.fromiter(links, np.intp, int(lengths.sum())), lengths

    def carry(self, paths: Sequence[Path], rates_bps: Sequence[float] | Floats) -> Floats:
        """The load on each link when each path carries its rate."""
        links, lengths = self.flatten(paths)
        load_bps = np.bincount(links, np.repeat(rates_bps, lengths), len(self.links))
        return load_bps.astype(float)


def pieces(tail: Indices, head: Indices, size: int) -> Indices:
    """For each of ``size`` nodes, the number of its connected piece."""
    piece: Indices = connected_components(_adjacency(tail, head, size))[1]
    return piece


def _adjacency(tail: Indices, head: Indices, size: int) -> csr_array:
    ends = tail.astype(np.int32), head.astype(np.int32)
    return csr_array((np.ones(len(tail)), ends), shape=(size, size))


def cells_of(dpids: Sequence[int], demands: Sequence[Demand]) -> Indices:
    """Each demand's place in a flattened matrix ``[egress, ingress]`` of these switches.

    The matrix has one more row and column, for all other switches.
    """
    node, other = {dpid: node for node, dpid in enumerate(dpids)}, len(dpids)
    dst, src = (
        np.fromiter(map(node.get, ends, repeat(other)), np.intp, len(demands))
        for ends in ([demand.dst for demand in demands], [demand.src for demand in demands])
    )
    return dst * (other + 1) + src


def rates_by_cell(dpids: Sequence[int], demands: Sequence[Demand]) -> Floats:
    """The sum of the demands in each place of the matrix of `cells_of`."""
    rates_bps = np.array([demand.rate_bps for demand in demands], dtype=float)
    total_bps = np.bincount(cells_of(dpids, demands), rates_bps, (len(dpids) + 1) ** 2)
    return total_bps.astype(float, copy=False)


def by_egress(pairs: Iterable[Pair]) -> dict[int, list[Pair]]:
    """Group pairs by their egress switch, since one search serves all that share it."""
    groups: dict[int, list[Pair]] = defaultdict(list)
    for pair in pairs:
        groups[pair.dst].append(pair)
    return groups


def edge_pairs(network: Network) -> list[Pair]:
    """Every ordered pair of edge switches, connected or not."""
    edges = network.edge_switches
    return [Pair(src, dst) for dst in edges for src in edges if src != dst]
