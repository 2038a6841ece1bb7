"""The way round each link, for backups."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from trunkline.model.topology import Link, Network, Port

#: To a detour, this much delay is as bad as one more hop.
_DELAY_PER_HOP_S = 0.004
#: A link keeps its cost until its delay is this many hops outside the range of that cost.
_NOISE = 0.5
#: If more links than this have appeared, searching afresh is quicker than checking what is known.
_FEW_LINKS = 16


class _Arc(NamedTuple):
    src: Port
    dst: Port
    cost: float


class _Detour(NamedTuple):
    """``ports`` run from the end back to the start. It is ``ideal`` if it avoids all it should."""

    ports: tuple[Port, ...]
    cost: float
    ideal: bool


class Detours:
    """Cheapest detours. Each is unique, so what is remembered equals what a search would find."""

    def __init__(self) -> None:
        self._arcs: dict[Port, _Arc] = {}
        self._no_transit: frozenset[int] = frozenset()
        self._found: dict[tuple[Port, int], _Detour] = {}

    def follow(self, network: Network, no_transit: Collection[int]) -> set[tuple[Port, int]]:
        """Move to another network. Returns the detours, by port and end, that may now differ."""
        old, known = self._arcs, self._found
        links = network.links
        self._arcs = {port: _arc(link, links, old.get(port)) for port, link in links.items()}
        self._index = {dpid: index for index, dpid in enumerate(network.switches)}
        self._trees: dict[tuple[Port, bool], list[int]] = {}
        self._build(no_transit)
        gone = set(old.values()) - set(self._arcs.values())
        new = set(self._arcs.values()) - set(old.values())
        if len(new) > 2 * _FEW_LINKS or self._no_transit != set(no_transit):
            self._found = {}
        elif gone or new:
            self._found = self._unaffected(gone, new)
        self._no_transit = frozenset(no_transit)
        return set() if known is self._found else known.keys() - self._found.keys()

    def around(self, port: Port, end: int) -> tuple[Port, ...]:
        """A way to ``end`` without ``port``, and if possible without the next switch, backwards."""
        if (port, end) not in self._found:
            beyond = self._arcs[port].dst.switch != end
            arcs = self._walk(port, end, avoid_switch=True) if beyond else ()
            ideal = bool(arcs) or not beyond
            arcs = arcs or self._walk(port, end, avoid_switch=False)
            cost = sum(arc.cost for arc in arcs) if arcs else np.inf
            self._found[port, end] = _Detour(tuple(arc.src for arc in arcs), cost, ideal)
        return self._found[port, end].ports

    def _walk(self, port: Port, end: int, avoid_switch: bool) -> tuple[_Arc, ...]:
        before, start = self._tree(port, avoid_switch), self._index[port.switch]
        arcs, here = [], self._index[end]
        while (previous := before[here]) >= 0:
            parallel = self._between[previous, here]
            arcs.append(parallel[previous == start and parallel[0].src == port])
            here = previous
        return tuple(arcs)

    def _tree(self, port: Port, avoid_switch: bool) -> list[int]:
        """Each switch's predecessor on its cheapest path from the switch of ``port``."""
        if (port, avoid_switch) not in self._trees:
            matrix, costs = self._matrix, self._open_costs.copy()
            start, far = self._index[port.switch], self._index[self._arcs[port].dst.switch]
            # A switch that carries no transit may still be where a detour starts.
            row = slice(*matrix.indptr[start : start + 2])
            costs[row] = self._costs[row]
            others = (arc.cost for arc in self._between[start, far] if arc.src != port)
            costs[self._entry[start, far]] = next(others, np.inf)
            if avoid_switch:
                costs[matrix.indices == far] = np.inf
            matrix.data = costs
            _, before = dijkstra(matrix, indices=start, return_predecessors=True)
            self._trees[port, avoid_switch] = before.tolist()
        return self._trees[port, avoid_switch]

    def _build(self, no_transit: Collection[int]) -> None:
        """One entry of the matrix stands for all the parallel links, at the cheapest's cost."""
        index, size = self._index, len(self._index)
        self._between: dict[tuple[int, int], list[_Arc]] = {}
        for arc in sorted(self._arcs.values(), key=lambda arc: arc.cost):
            self._between.setdefault((index[arc.src.switch], index[arc.dst.switch]), []).append(arc)
        pairs = sorted(self._between)
        self._entry = {pair: entry for entry, pair in enumerate(pairs)}
        tails, heads = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
        self._costs = np.array([self._between[pair][0].cost for pair in pairs], dtype=float)
        closed = np.isin(tails, [index[dpid] for dpid in no_transit])
        self._open_costs = np.where(closed, np.inf, self._costs)
        starts = np.searchsorted(tails, np.arange(size + 1)).astype(np.int32)
        self._matrix = csr_array((self._costs.copy(), heads.copy(), starts), shape=(size, size))

    def _unaffected(self, gone: set[_Arc], new: set[_Arc]) -> dict[tuple[Port, int], _Detour]:
        """The detours that have lost no link, and that no new link can shorten."""
        index, lost = self._index, {arc.src for arc in gone}
        kept = {
            key: detour
            for key, detour in self._found.items()
            if key[0] not in lost and key[1] in index and lost.isdisjoint(detour.ports)
        }
        if not new:
            return kept
        starts = np.array([index[port.switch] for port, _ in kept], dtype=np.intp)
        ends = np.array([index[end] for _, end in kept], dtype=np.intp)
        costs = np.array([detour.cost if detour.ideal else np.inf for detour in kept.values()])
        unbeaten = np.isfinite(costs)
        self._matrix.data = self._costs
        for arc in new:
            # Costs are the same both ways, so the distance from a switch is the distance to it.
            between = [index[arc.src.switch], index[arc.dst.switch]]
            to, onward = dijkstra(self._matrix, indices=between)
            unbeaten &= to[starts] + arc.cost + onward[ends] > costs
        return dict(compress(kept.items(), unbeaten.tolist()))


def _arc(link: Link, links: Mapping[Port, Link], known: _Arc | None) -> _Arc:
    """A link costs a hop, its delay, and a fixed trifle that breaks ties alike every time."""
    hops = 1 + max(link.delay_s, links[link.dst].delay_s) / _DELAY_PER_HOP_S
    # Noise in a delay must not move the backups of links that have not changed.
    if known is not None and known.dst == link.dst and -_NOISE < hops - known.cost < 1 + _NOISE:
        return known
    name = str(min(link.src, link.dst)).encode()
    trifle = int.from_bytes(hashlib.blake2b(name, digest_size=4).digest()) / 2**32 / 1000
    return _Arc(link.src, link.dst, int(hops) + trifle)
