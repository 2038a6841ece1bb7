"""Routing as weighted trees toward each egress, with many trees handled as one array.

Switches and links go by their numbers in a `Graph`. Traffic is a matrix, ``[egress, ingress]``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from trunkline.policies.graph import Floats, Graph, Indices

Mask = NDArray[np.bool_]

#: In place of a link: at the egress, and at a switch that cannot reach it.
NO_LINK = -1


@dataclass(frozen=True)
class Forest:
    """Trees, of which each carries a part of all the traffic to its egress.

    ``onward[tree, switch]`` is the link to leave by. The weights of one egress add up to 1.
    """

    egress: Indices
    onward: Indices
    weight: Floats

    def take(self, chosen: Mask | Indices) -> Forest:
        """Some of the trees."""
        return Forest(self.egress[chosen], self.onward[chosen], self.weight[chosen])

    def plus(self, other: Forest) -> Forest:
        """These trees, then the other's."""
        return Forest(
            np.concatenate([self.egress, other.egress]),
            np.concatenate([self.onward, other.onward]),
            np.concatenate([self.weight, other.weight]),
        )

    def heaviest(self) -> Indices:
        """The tree of most weight for each egress, in order of egress."""
        order = np.lexsort((-self.weight, self.egress))
        return order[np.unique(self.egress[order], return_index=True)[1]]

    def load_bps(self, graph: Graph, demand_bps: Floats) -> Floats:
        """The load on each link."""
        rates_bps = demand_bps[self.egress] * self.weight[:, None]
        through_bps = _gather(graph, self.onward, rates_bps)
        load_bps = np.bincount(self.onward.ravel() + 1, through_bps, len(graph.links) + 1)
        return load_bps[1:].astype(float)


def tree_loads(graph: Graph, trees: Forest, demand_bps: Floats) -> Floats:
    """The load, ``[tree, link]``, that each tree would cause with a weight of 1."""
    count = len(trees.egress)
    loads = np.zeros((count, len(graph.links) + 1))
    through_bps = _gather(graph, trees.onward, demand_bps[trees.egress])
    loads[np.arange(count)[:, None], trees.onward] = through_bps.reshape(trees.onward.shape)
    return loads[:, :NO_LINK]


def path_sums(head: Indices, onward: Indices, values: Floats) -> Floats:
    """The sum of ``values[tree, switch]`` over the switches from each one to its egress."""
    total = np.append(values.ravel(), 0.0)
    for ancestor in _ancestors(head, onward):
        total += total[ancestor]
    return total[:-1].reshape(onward.shape)


def _gather(graph: Graph, onward: Indices, rates_bps: Floats) -> Floats:
    """What passes each switch of each tree: its own rate, and that of all behind it."""
    total = np.append(rates_bps.ravel(), 0.0)
    for ancestor in _ancestors(graph.head, onward):
        total += np.bincount(ancestor, total, len(total))
    return total[:-1]


def _ancestors(head: Indices, onward: Indices) -> Iterator[Indices]:
    """The switch 1, 2, 4, 8... hops on, in the flattened trees; past the egress, one spare place.

    Doubling the stride sums over paths in log(depth) array operations.
    """
    count, size = onward.shape
    spare = count * size
    parent = np.append(head, 0)[onward] + np.arange(count)[:, None] * size
    ancestor = np.append(np.where(onward == NO_LINK, spare, parent), spare)
    while ancestor.min() < spare:
        yield ancestor
        ancestor = ancestor[ancestor]


def distances(graph: Graph, egresses: Indices, cost: Floats) -> Floats:
    """The least cost, ``[egress, switch]``, from each switch to each of ``egresses``."""
    distance: Floats = dijkstra(_backward(graph, cost)[0], indices=egresses)
    return distance


def cheapest_trees(
    graph: Graph, egresses: Indices, cost: Floats, like: Indices | None = None, tie: float = 0.0
) -> Forest:
    """A cheapest tree to each egress.

    A switch keeps its link in ``like`` if that costs at most ``tie`` more. Every link must cost
    more than ``tie``, which rules out loops.
    """
    size = len(graph.dpids)
    backward, links = _backward(graph, cost)
    distance, parent = dijkstra(backward, indices=egresses, return_predecessors=True)
    between = np.full((size + 1, size), NO_LINK)
    between[graph.head[links], graph.tail[links]] = links
    onward = between[np.where(parent < 0, size, parent), np.arange(size)]
    if like is not None:
        beyond = np.take_along_axis(distance, graph.head[like], axis=1)
        onward = np.where((like != NO_LINK) & (cost[like] + beyond <= distance + tie), like, onward)
    return Forest(egresses, onward, np.ones(len(egresses)))


def _backward(graph: Graph, cost: Floats) -> tuple[csr_array, Indices]:
    """The reversed graph with only the cheapest of parallel links, and which links those are."""
    size = len(graph.dpids)
    ends = graph.head * size + graph.tail
    order = np.lexsort((cost, ends))
    links = order[np.diff(ends[order], prepend=-1) > 0]
    starts = np.searchsorted(graph.head[links], np.arange(size + 1)).astype(np.int32)
    matrix = (cost[links], graph.tail[links].astype(np.int32), starts)
    return csr_array(matrix, shape=(size, size)), links


def mended(graph: Graph, trees: Forest, cost: Floats) -> Forest:
    """The trees, with a cheapest way on for each switch whose path no longer reaches the egress.

    Such a switch follows a cheapest tree until it meets a whole path, so there is no loop.
    """
    is_egress = np.arange(len(graph.dpids)) == trees.egress[:, None]
    whole = path_sums(graph.head, trees.onward, is_egress.astype(float)) > 0
    torn = np.flatnonzero(~whole.all(axis=1))
    if not len(torn):
        return trees
    egresses, row = np.unique(trees.egress[torn], return_inverse=True)
    onward = trees.onward.copy()
    detours = cheapest_trees(graph, egresses, cost).onward[row]
    onward[torn] = np.where(whole[torn], onward[torn], detours)
    return Forest(trees.egress, onward, trees.weight)
