"""Turns weighted trees into the routes of a plan, and spreads the pairs that have no traffic."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from trunkline.model.plan import Pair, Route
from trunkline.policies.ecmp import equal_cost_routes
from trunkline.policies.graph import Graph, Indices
from trunkline.policies.route_table import RouteTable
from trunkline.policies.solver.trees import NO_LINK, Forest, Mask, path_sums

Routes = dict[Pair, tuple[Route, ...]]


def tree_routes(graph: Graph, trees: Forest, wanted: Mask) -> RouteTable:
    """The routes of the pairs in ``wanted[egress, ingress]``. Trees that agree make one route."""
    # A path's fingerprint is the sum of a random number for each of its links.
    marks = np.append(np.random.default_rng(0).random(len(graph.links)), 0.0)
    tree, src = np.nonzero(wanted[trees.egress])
    fingerprint = path_sums(graph.head, trees.onward, marks[trees.onward])[tree, src]
    cell = trees.egress[tree] * len(graph.dpids) + src
    order = np.lexsort((fingerprint, cell))
    tree, src, cell, fingerprint = tree[order], src[order], cell[order], fingerprint[order]

    distinct = np.flatnonzero(np.diff(cell, prepend=-1) | (np.diff(fingerprint, prepend=-1) != 0))
    share = np.add.reduceat(trees.weight[tree], distinct)
    tree, src, cell = tree[distinct], src[distinct], cell[distinct]
    share[np.bincount(cell)[cell] == 1] = 1.0
    hops = path_sums(graph.head, trees.onward, 1.0 * (trees.onward != NO_LINK))[tree, src]
    starts = np.concatenate([[0], np.cumsum(hops, dtype=np.intp)])
    links = _walked(graph, trees, tree * len(graph.dpids) + src, starts)
    return RouteTable(graph.dpids, graph.ports, src, trees.egress[tree], share, starts, links)


def _walked(graph: Graph, trees: Forest, here: Indices, starts: Indices) -> NDArray[np.int32]:
    """The links of all the paths, which start ``here`` in the flattened trees, a hop at a time."""
    onward = trees.onward.ravel()
    size = len(graph.dpids)
    parent = graph.head[onward] + np.repeat(np.arange(0, len(onward), size), size)
    links, place = np.empty(starts[-1], np.int32), starts[:-1]
    while len(here):
        links[place] = onward[here]
        here = parent[here]
        going = onward[here] != NO_LINK
        here, place = here[going], place[going] + 1
    return links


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
