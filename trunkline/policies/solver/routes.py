"""Turns weighted trees into the routes of a plan, and spreads the pairs that have no traffic."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import TypeVar

import numpy as np

from trunkline.model.plan import Pair, Route
from trunkline.model.topology import Path
from trunkline.model.traffic import BEST_EFFORT
from trunkline.policies.ecmp import equal_cost_routes
from trunkline.policies.graph import Graph
from trunkline.policies.solver.trees import NO_LINK, Forest, Mask, forks

T = TypeVar("T", Pair, Route)
Routes = dict[Pair, tuple[Route, ...]]


def tree_routes(graph: Graph, trees: Forest, wanted: Mask) -> Routes:
    """The routes of the pairs in ``wanted[egress, ingress]``. Trees that agree make one route."""
    routes: Routes = {}
    dpids, head = graph.dpids, graph.head.tolist()
    size = len(dpids)
    several = trees.take(np.bincount(trees.egress, minlength=size)[trees.egress] > 1)
    forked = forks(graph, several)

    def pairs(sources: list[int], egress: int) -> Iterator[Pair]:
        dst = dpids[egress]
        return _made(Pair, [(dpids[source], dst, BEST_EFFORT) for source in sources])

    for egress in np.flatnonzero(wanted.any(axis=1)).tolist():
        own = np.flatnonzero(trees.egress == egress)
        onward = trees.onward[own].tolist()
        plain, split = (
            np.flatnonzero(wanted[egress] & mask).tolist()
            for mask in (~forked[egress], forked[egress])
        )
        first = _paths(graph, head, onward[0], plain + split)
        alone = _made(Route, zip(first[: len(plain)], repeat(1.0)))
        routes.update(zip(pairs(plain, egress), zip(alone), strict=True))
        if split:
            paths = [first[len(plain) :], *(_paths(graph, head, way, split) for way in onward[1:])]
            weighted = (
                _made(Route, zip(each, repeat(weight)))
                for each, weight in zip(paths, trees.weight[own].tolist(), strict=True)
            )
            # In order of path, so that a small change of shares moves few hashed flows.
            choices = map(tuple, map(sorted, zip(*weighted, strict=True)))
            merged = choices if len(own) == 2 else map(_merged, choices)
            routes.update(zip(pairs(split, egress), merged, strict=True))
    return routes


def _made(kind: type[T], fields: Iterable[tuple[object, ...]]) -> Iterator[T]:
    """Named tuples without their Python constructor, which takes most of the time of making one."""
    return map(tuple.__new__, repeat(kind), fields)


def _paths(graph: Graph, head: list[int], onward: list[int], sources: list[int]) -> list[Path]:
    """Each source's path along one tree, built on the path of its next switch."""
    ports = graph.ports
    known: list[Path] = [()] * len(onward)
    behind = []
    for switch in sources:
        while not known[switch] and onward[switch] != NO_LINK:
            behind.append(switch)
            switch = head[onward[switch]]
        path = known[switch]
        while behind:
            switch = behind.pop()
            path = known[switch] = (ports[onward[switch]],) + path  # noqa: RUF005 (faster)
    return [known[source] for source in sources]


def _merged(routes: tuple[Route, ...]) -> tuple[Route, ...]:
    """Sorted routes, with those of the same path made one."""
    shares: list[tuple[Path, float]] = []
    for path, weight in routes:
        if shares and shares[-1][0] == path:
            weight += shares.pop()[1]
        shares.append((path, weight))
    return tuple(_made(Route, shares))


def spread_routes(graph: Graph, pairs: Iterable[Pair]) -> Routes:
    """Each pair's least-hop routes, with shares in proportion to what they can carry."""
    links = graph.network.links
    routes = equal_cost_routes(graph, pairs)
    for pair, equal in routes.items():
        if len(equal) > 1:
            paths = [route.path for route in equal]
            sharers = Counter(port for path in paths for port in path)
            widths = [min(links[p].capacity_bps / sharers[p] for p in path) for path in paths]
            shares = [width / sum(widths) for width in widths]
            routes[pair] = tuple(map(Route, paths, shares))
    return routes
