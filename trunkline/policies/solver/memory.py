"""What one plan leaves for the next, packed small, and how it carries over to a changed network."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from trunkline.model.topology import Path
from trunkline.model.traffic import FlowKey
from trunkline.policies.graph import Floats, Graph, Indices
from trunkline.policies.solver.optimum import Optimum
from trunkline.policies.solver.trees import NO_LINK, Forest, mended


class Packed(NamedTuple):
    """A compressed array."""

    data: bytes
    dtype: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: NDArray[Any], dtype: DTypeLike) -> Packed:
        """Pack ``array`` as ``dtype``."""
        narrow = array.astype(dtype)
        return cls(zlib.compress(narrow.tobytes(), 1), narrow.dtype.str, narrow.shape)

    def array(self) -> NDArray[Any]:
        """The array again."""
        return np.frombuffer(zlib.decompress(self.data), self.dtype).reshape(self.shape)


class Layout(NamedTuple):
    """The switches and links that the numbers in a memory stand for."""

    dpids: tuple[int, ...]
    links: tuple[tuple[int, int, int], ...]
    capacity_bps: bytes

    @classmethod
    def of(cls, graph: Graph) -> Layout:
        """The layout of ``graph``. A link is its switch, its port and the switch it leads to."""
        links = tuple((*link.src, link.dst.switch) for link in graph.links)
        return cls(tuple(graph.dpids), links, graph.capacity_bps.tobytes())


class StoredTrees(NamedTuple):
    """Weighted trees, and the prices that proved their bound."""

    egress: Indices
    onward: NDArray[np.signedinteger[Any]]
    weight: Floats
    price: Floats

    @classmethod
    def of(cls, optimum: Optimum) -> StoredTrees:
        """Store ``optimum``, with link numbers in as few bytes as they need."""
        trees = optimum.trees
        onward = trees.onward.astype(np.min_scalar_type(-len(optimum.price) - 1))
        return cls(trees.egress, onward, trees.weight, optimum.price)


class FlowRecord(NamedTuple):
    """A flow's estimate, the utilization from which a link caps it, and where it was put.

    ``promised_bps`` is the rate that a capped flow was expected to reach by its move.
    """

    rate_bps: float
    samples: float
    capped_from: float
    promised_bps: float = 0.0
    path: Path = ()


@dataclass(frozen=True)
class Memory:
    """``tuned`` marks the pairs that follow ``splits``. ``ideal`` is as if flows could be split.

    ``solved_at`` is the links' utilization when the splits were last weighed against an optimum.
    ``rested_at`` is their utilization when steady flows were last found to be best left alone.
    ``demand`` holds the rates and samples of the demands' estimates, on a live network.
    """

    layout: Layout
    time_s: float
    splits: StoredTrees
    tuned: Packed
    solved_at: Floats
    rested_at: Floats | None
    ideal: StoredTrees | None
    demand: tuple[Packed, Packed] | None
    flows: Mapping[FlowKey, FlowRecord]


class Renumbering:
    """Carries arrays from an earlier layout over to ``graph``."""

    def __init__(self, earlier: Layout, graph: Graph) -> None:
        self._graph = graph
        self.layout = Layout.of(graph)
        index = {link: number for number, link in enumerate(self.layout.links)}
        self._node = np.array([graph.node.get(d, -1) for d in earlier.dpids], dtype=np.intp)
        self._link = np.array([index.get(link, NO_LINK) for link in earlier.links], dtype=np.intp)
        self._same_switches = earlier.dpids == self.layout.dpids
        self.changed = earlier != self.layout
        #: Whether there is a link, or capacity, that was not there before.
        self.widened = bool(
            (graph.capacity_bps > self.per_link(np.frombuffer(earlier.capacity_bps))).any()
        )

    def per_link(self, values: Floats) -> Floats:
        """A value for each link, and 0 for a new one."""
        carried = np.zeros(len(self._graph.links) + 1)
        carried[self._link] = values
        return carried[:NO_LINK]

    def per_pair(self, packed: Packed) -> NDArray[Any]:
        """A value for each pair, and 0 for a new one."""
        values, size = packed.array(), len(self._graph.dpids)
        if self._same_switches:
            return values
        carried = np.zeros((size + 1, size + 1), dtype=values.dtype)
        carried[np.ix_(self._node, self._node)] = values
        return carried[:size, :size]

    def _torn_trees(self, stored: StoredTrees) -> Forest:
        """The trees, less the links and the egresses that have gone."""
        onward = np.full((len(stored.egress), len(self._graph.dpids) + 1), NO_LINK)
        onward[:, self._node] = np.append(self._link, NO_LINK)[stored.onward]
        trees = Forest(self._node[stored.egress], onward[:, :-1], stored.weight)
        return trees.take(trees.egress >= 0)

    def optimum(self, stored: StoredTrees, utilization: Floats) -> Optimum:
        """The trees, mended around the links that were fullest. Its bound is yet to be found."""
        trees = self._torn_trees(stored)
        if self.changed:
            heat = utilization / (utilization.max() or 1.0)
            trees = mended(self._graph, trees, 1 + 4 * heat**4)
        return Optimum(trees, 0.0, self.per_link(stored.price))
