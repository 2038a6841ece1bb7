"""The alternative routes of a pair that `greedy` and `round-robin` choose from."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import yen

from trunkline.model.topology import Link, Path, Port
from trunkline.policies.graph import Graph


class Alternatives:
    """Finds routes between two switches that differ in their trunks, or in any of their links."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.domain = {dpid: switch.domain for dpid, switch in graph.network.switches.items()}
        self.single_domain = len(set(self.domain.values())) == 1
        self._leaving: dict[str, list[Link]] = defaultdict(list)
        self._entering: dict[str, list[Link]] = defaultdict(list)
        self._cost = np.ones(len(graph.links))
        self._trees: dict[tuple[int, str], dict[int, Path]] = {}
        for index, link in enumerate(graph.links):
            if graph.network.is_trunk(link.src):
                self._leaving[self.domain[link.src.switch]].append(link)
                self._entering[self.domain[link.dst.switch]].append(link)
                self._cost[index] = len(graph.dpids)

    def trunks(self, path: Path) -> tuple[Port, ...]:
        """The trunks that ``path`` crosses."""
        return tuple(filter(self._graph.network.is_trunk, path))

    def over_trunks(self, src: int, dst: int) -> list[Path]:
        """A route over each trunk out of the domain of ``src``, and each into that of ``dst``.

        They are in the order of their trunks. A route may cross other domains, but never returns
        to one that it has left, so a pair inside one domain has none.
        """
        home, away = self.domain[src], self.domain[dst]
        if home == away:
            return []
        found: dict[tuple[Port, ...], Path] = {}
        for link in (*self._leaving[home], *self._entering[away]):
            if any(link.src in crossed for crossed in found):
                continue
            before = self._tree(link.src.switch, self.domain[link.dst.switch]).get(src)
            after = self._tree(dst, self.domain[link.src.switch]).get(link.dst.switch)
            if before is None or after is None:
                continue
            path = (*before, link.src, *after)
            crossed = self.trunks(path)
            domains = [*(self.domain[port.switch] for port in crossed), away]
            if len(set(domains)) == len(domains):
                found[crossed] = path
        return [found[crossed] for crossed in sorted(found)]

    def shortest(self, src: int, dst: int, count: int) -> list[Path]:
        """Up to ``count`` loop-free paths with the fewest hops, by Yen's algorithm."""
        graph = self._graph
        source, target = graph.node[src], graph.node[dst]
        _, steps = yen(self._subdivided, source, target, count, return_predecessors=True)
        paths = []
        for previous in steps:
            ports, node = [], target
            while node != source:
                ports.append(graph.ports[previous[node] - len(graph.dpids)])
                node = previous[previous[node]]
            paths.append(tuple(reversed(ports)))
        return sorted(paths, key=lambda path: (len(path), path))

    @cached_property
    def _subdivided(self) -> csr_array:
        """The graph with a node in the middle of each link, which keeps parallel links apart."""
        graph = self._graph
        middle = len(graph.dpids) + np.arange(len(graph.links))
        rows = np.concatenate([graph.tail, middle]).astype(np.int32)
        columns = np.concatenate([middle, graph.head]).astype(np.int32)
        size = len(graph.dpids) + len(graph.links)
        return csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))

    def _tree(self, dst: int, avoided: str) -> dict[int, Path]:
        """Paths to ``dst`` that enter one domain nowhere: fewest trunks, then fewest hops."""
        if (dst, avoided) not in self._trees:
            cost = self._cost.copy()
            cost[[self._graph.index[link.src] for link in self._entering[avoided]]] = np.inf
            self._trees[dst, avoided] = self._graph.tree(dst, cost)
        return self._trees[dst, avoided]
