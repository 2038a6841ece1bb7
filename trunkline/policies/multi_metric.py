"""The cheapest route by a blend of free bandwidth, switch load and delay."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import Path, Port
from trunkline.policies.delays import NOISE_S, Delays
from trunkline.policies.graph import Floats, Graph
from trunkline.policies.options import Fraction, PolicyOptions
from trunkline.policies.placement import ForeignLoad, place_in_turn

#: The least maxima of B, L and D. Dividing by a maximum that is only noise would magnify it.
_LEAST_MAXIMA = np.array([[1.0], [100.0], [5 * NOISE_S]])
#: The size of a packet where none has been measured.
_PACKET_BITS = 12_000
#: A route is left for one that is cheaper by this part of the weights' sum.
_MIN_GAIN = 0.1


class Options(PolicyOptions):
    bandwidth: float = Field(0.33, ge=0, le=1000)
    """The weight of a link's free bandwidth."""
    load: float = Field(0.33, ge=0, le=1000)
    """The weight of the packet rate into the switch that a link leads to."""
    delay: float = Field(0.33, ge=0, le=1000)
    """The weight of a link's delay."""
    threshold: Fraction = Field(0.15, ge=0, lt=1)
    """A metric is updated only when it has changed by more than this."""


@dataclass(frozen=True)
class Memory:
    """The history of the measurements, and each link's B, L and D as last updated."""

    foreign: ForeignLoad = field(default_factory=ForeignLoad)
    delays: Delays = field(default_factory=Delays)
    metrics: Mapping[Port, list[float]] = field(default_factory=dict)


def link_costs(metrics: Floats, options: Options) -> Floats:
    """Each link's cost, 1 or more, from rows of free bandwidth B, switch load L and delay D."""
    scaled = metrics / np.maximum(metrics.max(axis=1, keepdims=True), _LEAST_MAXIMA)
    worth = np.array([options.bandwidth, -options.load, -options.delay]) @ scaled
    return np.asarray(worth.max() - worth + 1)


def plan(situation: Situation, options: Options) -> Plan:
    """Place traffic in turn on the cheapest paths, which its own load then makes dearer."""
    graph = Graph(situation.network)
    if not graph.links:
        return Plan()
    memory = situation.previous.memory
    memory = memory if isinstance(memory, Memory) else Memory()
    memory = replace(
        memory,
        foreign=memory.foreign.updated(situation, graph),
        delays=memory.delays.updated(situation.network),
    )
    objective = _Cheapest(situation, graph, memory, options)
    placed, load_bps = place_in_turn(situation, graph, objective, memory.foreign.per_link(graph))
    metrics = dict(zip(graph.ports, objective.metrics(load_bps).T.tolist(), strict=True))
    return replace(placed, memory=replace(memory, metrics=metrics))


class _Cheapest:
    def __init__(self, situation: Situation, graph: Graph, memory: Memory, options: Options):
        self._graph = graph
        self._options = options
        self._delay_s = memory.delays.per_link(graph)
        self._foreign_bps = memory.foreign.per_link(graph)
        self._held = np.array([memory.metrics.get(port, [np.nan] * 3) for port in graph.ports]).T
        self._costed: tuple[Floats, Floats] | None = None
        self._trees: dict[int, dict[int, Path]] = {}

        # A switch counts the packets of the traffic being placed too. Only the foreign part of
        # its count is kept, and the rest is counted where the placement puts it.
        measured_pps = np.array([switch.load_pps for switch in graph.network.switches.values()])
        measured_bps = self._entering(graph.load_bps)
        for demand in situation.demands if measured_pps.any() else ():
            measured_bps[graph.node[demand.src]] += demand.rate_bps
        foreign_part = np.ones_like(measured_pps)
        if graph.load_bps.any():
            entering_bps = self._entering(self._foreign_bps)
            np.divide(entering_bps, measured_bps, out=foreign_part, where=measured_bps > 0)
        self._foreign_pps = measured_pps * foreign_part.clip(max=1.0)
        self._packets_per_bit = 1 / _PACKET_BITS
        if measured_pps.any() and graph.load_bps.any():
            self._packets_per_bit = measured_pps.sum() / measured_bps.sum()

    def metrics(self, load_bps: Floats) -> Floats:
        """B, L and D under this load, each at its last value unless it has passed the threshold."""
        graph = self._graph
        own_pps = self._entering(load_bps - self._foreign_bps) * self._packets_per_bit
        free_bps = (graph.capacity_bps - load_bps).clip(min=0.0)
        now = np.array([free_bps, (self._foreign_pps + own_pps)[graph.head], self._delay_s])
        steady = abs(now - self._held) <= self._options.threshold * self._held
        return np.where(steady, self._held, now)

    def best(self, dst: int, load_bps: Floats, rate_bps: float) -> dict[int, Path]:
        metrics = self.metrics(load_bps)
        if self._costed is None or not np.array_equal(metrics, self._costed[0]):
            self._costed = (metrics, link_costs(metrics, self._options))
            self._trees = {}
        if dst not in self._trees:
            self._trees[dst] = self._graph.tree(dst, self._costed[1])
        return self._trees[dst]

    def worth_moving(self, path: Path, best: Path, load_bps: Floats, rate_bps: float) -> bool:
        assert self._costed is not None, "best was found under the same load, and set the costs"
        cost, options = self._costed[1], self._options
        gain = cost[self._graph.indices(path)].sum() - cost[self._graph.indices(best)].sum()
        return bool(gain > _MIN_GAIN * (options.bandwidth + options.load + options.delay))

    def must_move(self, path: Path, best: Path) -> bool:
        return False

    def _entering(self, load_bps: Floats) -> Floats:
        return np.bincount(self._graph.head, load_bps, len(self._graph.dpids)).astype(float)
