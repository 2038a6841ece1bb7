"""Turns weighted trees into the routes of a plan, and spreads the pairs that have no traffic."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from trunkline.model.plan import Pair, Route
from trunkline.model.topology import Path
from trunkline.policies.ecmp import equal_cost_routes
from trunkline.policies.graph import Graph
from trunkline.policies.solver.trees import NO_LINK, Forest, Mask

Routes = dict[Pair, tuple[Route, ...]]


def tree_routes(graph: Graph, trees: Forest, wanted: Mask) -> Routes:
    """The routes of the pairs in ``wanted[egress, ingress]``. Trees that agree make one route."""
    routes: Routes = {}
    dpids, head = graph.dpids, graph.head.tolist()
    for egress in np.flatnonzero(wanted.any(axis=1)).tolist():
        own = np.flatnonzero(trees.egress == egress)
        sources = np.flatnonzero(wanted[egress]).tolist()
        paths = [_paths(graph, head, trees.onward[tree].tolist(), sources) for tree in own]
        pairs = [Pair(dpids[source], dpids[egress]) for source in sources]
        if len(own) == 1:
            routes.update(zip(pairs, zip(map(Route, paths[0])), strict=True))
        else:
            weights = trees.weight[own].tolist()
            for pair, choices in zip(pairs, zip(*paths, strict=True), strict=True):
                routes[pair] = _merged(choices, weights)
    return routes


def _paths(graph: Graph, head: list[int], onward: list[int], sources: list[int]) -> list[Path]:
    """Each source's path along one tree, built on the path of its next switch."""
    ports = graph.ports
    known: list[Path | None] = [None] * len(onward)

    def walk(switch: int) -> Path:
        behind = []
        while (path := known[switch]) is None and onward[switch] != NO_LINK:
            behind.append(switch)
            switch = head[onward[switch]]
        path = path or ()
        for switch in reversed(behind):
            path = known[switch] = (ports[onward[switch]], *path)
        return path

    return [known[source] or walk(source) for source in sources]


def _merged(paths: tuple[Path, ...], weights: list[float]) -> tuple[Route, ...]:
    if paths.count(paths[0]) == len(paths):
        return (Route(paths[0]),)
    shares: dict[Path, float] = {}
    for path, weight in zip(paths, weights, strict=True):
        shares[path] = shares.get(path, 0.0) + weight
    return tuple(Route(*route) for route in sorted(shares.items()))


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
