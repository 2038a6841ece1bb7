"""The objective that `widest-shortest` and `shortest-widest` share: hops and free bandwidth."""

from __future__ import annotations

from dataclasses import replace

from pydantic import Field

from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import Path
from trunkline.policies.frontier import FrontierSearch
from trunkline.policies.graph import Floats, Graph
from trunkline.policies.options import Fraction, PolicyOptions
from trunkline.policies.placement import ForeignLoad, place_in_turn


class WidthOptions(PolicyOptions):
    min_gain: Fraction = Field(0.1, ge=0, le=1)
    """Change a route only to gain this much of its capacity in free bandwidth."""


class _Width:
    def __init__(self, graph: Graph, min_gain: float, hops_first: bool) -> None:
        self._graph = graph
        self._search = FrontierSearch(graph)
        self._min_gain = min_gain
        self._hops_first = hops_first

    def best(self, dst: int, load_bps: Floats, rate_bps: float) -> dict[int, Path]:
        frontiers = self._search.by_width(dst, self._graph.capacity_bps - load_bps)
        return {src: paths[0 if self._hops_first else -1][1] for src, paths in frontiers.items()}

    def worth_moving(self, path: Path, best: Path, load_bps: Floats, rate_bps: float) -> bool:
        capacity_bps = self._graph.capacity_bps
        here, there = self._graph.indices(path), self._graph.indices(best)
        gain_bps = min(capacity_bps[there] - load_bps[there]) - min(
            capacity_bps[here] - load_bps[here]
        )
        return len(best) < len(path) or bool(gain_bps > self._min_gain * min(capacity_bps[here]))

    def must_move(self, path: Path, best: Path) -> bool:
        return self._hops_first and len(best) < len(path)


def plan_by_width(situation: Situation, options: WidthOptions, *, hops_first: bool) -> Plan:
    """Place traffic in turn, by hops and then free bandwidth or the other way round."""
    graph = Graph(situation.network)
    memory = situation.previous.memory
    foreign = (memory if isinstance(memory, ForeignLoad) else ForeignLoad()).updated(
        situation, graph
    )
    objective = _Width(graph, options.min_gain, hops_first)
    plan, _ = place_in_turn(situation, graph, objective, foreign.per_link(graph))
    return replace(plan, memory=foreign)
