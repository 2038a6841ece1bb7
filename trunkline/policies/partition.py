"""Cuts a network into balanced, connected domains with few trunks between them.

The one move is to cut a connected set of switches in two. A region grows from a seed, always by
the switch that adds the fewest trunks. At each size, the largest connected piece of what is left
is a candidate for one side, and everything else is the other side, which is connected through
the region. Halving gives the first domains; then neighbours are merged and cut again.
"""

from __future__ import annotations

import heapq
import math
import random
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise

from trunkline.model.errors import InputError
from trunkline.model.topology import Network

#: How far a domain's size may stray from the mean for the sake of fewer trunks.
TOLERANCE = 0.1

_SEEDS = 4
_ROUNDS = 6
# Small networks get more fresh starts, for about the same total work.
_SWITCHES_OVER_ALL_STARTS = 1200
_MOST_STARTS = 8

_Neighbours = dict[int, Counter[int]]
_Imbalance = Callable[[int], float]


def partition(network: Network, domains: int) -> dict[int, int]:
    """The domain of each switch, numbered from 0 in the order of their lowest datapath ids.

    The same network always gives the same result. Every domain is connected if the network is.
    Sizes stay within ``TOLERANCE`` of the mean where the search finds that the graph allows it.
    """
    count = len(network.switches)
    if not 1 <= domains <= count:
        raise InputError(f"cannot cut {count} switches into {domains} domains; use 1 to {count}")
    neighbours = _neighbours(network)
    mean = count / domains
    strict = _outside(mean, mean)
    tolerant = _outside(math.floor(mean * (1 - TOLERANCE)), math.ceil(mean * (1 + TOLERANCE)))

    def attempt(seed: int) -> list[set[int]]:
        cutter = _Cutter(neighbours, random.Random(seed))
        parts = cutter.halve(set(neighbours), domains)
        # Evening out first lets switches pass through domains that are already in tolerance.
        cutter.refine(parts, strict)
        cutter.refine(parts, tolerant)
        return parts

    def cost(parts: list[set[int]]) -> tuple[float, int, float]:
        sizes = [len(part) for part in parts]
        trunks = sum(_trunks(neighbours, part, set(neighbours)) for part in parts)
        return sum(map(tolerant, sizes)), trunks, sum(map(strict, sizes))

    starts = max(1, min(_MOST_STARTS, _SWITCHES_OVER_ALL_STARTS // count))
    best = min(map(attempt, range(starts)), key=cost)
    best.sort(key=min)
    numbers = {dpid: number for number, part in enumerate(best) for dpid in part}
    return {dpid: numbers[dpid] for dpid in network.switches}


def _outside(low: float, high: float) -> _Imbalance:
    return lambda size: max(low - size, size - high, 0) ** 2


def _neighbours(network: Network) -> _Neighbours:
    """The links between each two switches. Islands are chained by joins that cost nothing."""
    neighbours: _Neighbours = {dpid: Counter() for dpid in sorted(network.switches)}
    for near, far in sorted((link.src.switch, link.dst.switch) for link in network.links.values()):
        if near != far:
            neighbours[near][far] += 1
    unseen, islands = set(neighbours), []
    for dpid in neighbours:
        if dpid in unseen:
            islands.append(dpid)
            unseen -= _reachable(neighbours, dpid, unseen)
    for one, other in pairwise(islands):
        neighbours[one][other] = neighbours[other][one] = 0
    return neighbours


def _reachable(neighbours: _Neighbours, start: int, within: set[int]) -> set[int]:
    found, frontier = {start}, [start]
    while frontier:
        for far in neighbours[frontier.pop()]:
            if far in within and far not in found:
                found.add(far)
                frontier.append(far)
    return found


def _trunks(neighbours: _Neighbours, side: set[int], whole: set[int]) -> int:
    return sum(
        links
        for dpid in side
        for far, links in neighbours[dpid].items()
        if far in whole and far not in side
    )


class _Cutter:
    def __init__(self, neighbours: _Neighbours, chance: random.Random) -> None:
        self._neighbours = neighbours
        self._chance = chance

    def halve(self, whole: set[int], domains: int) -> list[set[int]]:
        """Cut a connected set into this many, by halves."""
        if domains == 1:
            return [whole]
        mean = len(whole) / domains
        target = mean * (domains // 2)
        off_target = _outside(target * (1 - TOLERANCE / 2), target * (1 + TOLERANCE / 2))
        _, side = self._cut(whole, lambda size: min(map(off_target, (size, len(whole) - size))))
        rest = whole - side
        fewest, most = max(1, domains - len(rest)), min(domains - 1, len(side))
        share = min(max(round(len(side) / mean), fewest), most)
        return self.halve(side, share) + self.halve(rest, domains - share)

    def refine(self, parts: list[set[int]], imbalance: _Imbalance) -> None:
        """Merge neighbouring domains and cut them again, for as long as that gains."""
        for _ in range(_ROUNDS):
            owner = {dpid: index for index, part in enumerate(parts) for dpid in part}
            pairs = {(owner[a], owner[b]) for a in owner for b in self._neighbours[a]}
            gains = [self._recut(parts, a, b, imbalance) for a, b in sorted(pairs) if a < b]
            if not any(gains):
                return

    def _recut(self, parts: list[set[int]], a: int, b: int, imbalance: _Imbalance) -> bool:
        if all(parts[b].isdisjoint(self._neighbours[dpid]) for dpid in parts[a]):
            return False
        whole = parts[a] | parts[b]

        def of_both(size: int) -> float:
            return imbalance(size) + imbalance(len(whole) - size)

        cost, side = self._cut(whole, of_both)
        if cost >= (of_both(len(parts[a])), _trunks(self._neighbours, parts[a], whole)):
            return False
        parts[a], parts[b] = side, whole - side
        return True

    def _cut(self, whole: set[int], imbalance: _Imbalance) -> tuple[tuple[float, int], set[int]]:
        """The least imbalance found, then the fewest trunks, and one side of that cut."""
        inside = {
            dpid: [(far, links) for far, links in self._neighbours[dpid].items() if far in whole]
            for dpid in sorted(whole)
        }
        penalty = [imbalance(size) for size in range(len(whole))]
        orders = [self._grow(inside) for _ in range(_SEEDS)]
        cost, trunks, attempt, grown, member = min(
            (penalty[size], trunks, attempt, grown, member)
            for attempt, order in enumerate(orders)
            for grown, member, size, trunks in _largest_remainders(inside, order)
        )
        return (cost, trunks), _reachable(self._neighbours, member, set(orders[attempt][grown:]))

    def _grow(self, inside: dict[int, list[tuple[int, int]]]) -> list[int]:
        """The switches in the order that a region takes them, from a seed picked by chance."""
        added_trunks = {dpid: sum(links for _, links in near) for dpid, near in inside.items()}
        frontier = [(0, 0.0, list(inside)[int(self._chance.random() * len(inside))])]
        order: list[int] = []
        while frontier:
            dpid = heapq.heappop(frontier)[2]
            if added_trunks.pop(dpid, None) is None:
                continue
            order.append(dpid)
            for far, links in inside[dpid]:
                if far in added_trunks:
                    added_trunks[far] -= 2 * links
                    age = len(order) + self._chance.random()
                    heapq.heappush(frontier, (added_trunks[far], age, far))
        return order


def _largest_remainders(
    inside: dict[int, list[tuple[int, int]]], order: list[int]
) -> Iterator[tuple[int, int, int, int]]:
    """For each size of region: that size, and a member, the size and the trunks of the largest
    piece outside it. Going backwards, pieces only ever join, which suits union-find.
    """
    parent: dict[int, int] = {}
    size: dict[int, int] = {}
    trunks: dict[int, int] = {}
    largest = order[-1]
    for grown in range(len(order) - 1, 0, -1):
        dpid = order[grown]
        parent[dpid], size[dpid], trunks[dpid] = dpid, 1, 0
        for far, links in inside[dpid]:
            if far not in parent:
                trunks[dpid] += links
                continue
            trunks[dpid] -= links
            root = far
            while parent[root] != root:
                parent[root] = parent[parent[root]]
                root = parent[root]
            if root != dpid:
                parent[root] = dpid
                size[dpid] += size[root]
                trunks[dpid] += trunks[root]
        if size[dpid] > size[largest]:
            largest = dpid
        yield grown, largest, size[largest], trunks[largest]
