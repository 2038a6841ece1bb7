"""Paths that trade hops against a second quality, such as delay or free bandwidth."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Callable

from trunkline.model.topology import Path, Port
from trunkline.policies.graph import Floats, Graph

#: For each switch, paths of ever more hops and ever less weight, each with its weight.
Frontiers = dict[int, list[tuple[float, Path]]]


class FrontierSearch:
    """Bellman-Ford that keeps the result of each round: round k finds the best paths of k hops."""

    def __init__(self, graph: Graph) -> None:
        self._no_transit = graph.no_transit
        self._entering: dict[int, list[tuple[int, Port]]] = defaultdict(list)
        for index, link in enumerate(graph.links):
            self._entering[link.dst.switch].append((index, link.src))

    def by_width(self, dst: int, free_bps: Floats) -> Frontiers:
        """The first path is the widest of the shortest, and the last the shortest of the widest."""
        return self._search(dst, (-free_bps).tolist(), max, -math.inf)

    def within(self, dst: int, delay_s: Floats, bound_s: float) -> dict[int, Path]:
        """The least-hop paths that meet the bound, or else those of least delay.

        A link of infinite delay is not used.
        """
        return {
            src: next((path for total_s, path in paths if meets(total_s, bound_s)), paths[-1][1])
            for src, paths in self._search(dst, delay_s.tolist(), operator.add, 0.0).items()
        }

    def _search(
        self, dst: int, weights: list[float], join: Callable[[float, float], float], zero: float
    ) -> Frontiers:
        frontiers: Frontiers = {}
        least = {dst: zero}
        improved: dict[int, tuple[float, Path]] = {dst: (zero, ())}
        while improved:
            reached, improved = improved, {}
            for switch in sorted(reached):
                weight, path = reached[switch]
                frontiers.setdefault(switch, []).append((weight, path))
                if path and switch in self._no_transit:
                    continue
                for index, port in self._entering[switch]:
                    longer = join(weight, weights[index])
                    if longer < least.get(port.switch, math.inf):
                        least[port.switch] = longer
                        improved[port.switch] = (longer, (port, *path))
        return frontiers


def meets(delay_s: float, bound_s: float) -> bool:
    """Whether a delay is within its bound, give or take the rounding of a sum."""
    return delay_s <= bound_s + 1e-12
