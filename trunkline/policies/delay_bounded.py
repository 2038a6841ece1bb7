"""The route with the fewest hops that meets a delay bound, over links with room if it can."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import Path
from trunkline.policies.bounds import unmet_bound
from trunkline.policies.delays import Delays
from trunkline.policies.frontier import FrontierSearch, meets
from trunkline.policies.graph import Floats, Graph
from trunkline.policies.options import Fraction, PolicyOptions, Seconds
from trunkline.policies.placement import ForeignLoad, place_in_turn

#: Traffic moves only to links that stay this far under the ceiling, so noise cannot send it back.
_HEADROOM = 0.9


class Options(PolicyOptions):
    max_delay: Seconds = Field(0.01, gt=0)
    """The most one-way delay of a route. Where none meets it, the fastest is used."""
    ceiling: Fraction = Field(0.9, gt=0, le=1)
    """Go around links that would be fuller than this, if the bound allows."""


@dataclass(frozen=True)
class Memory:
    """The history of the measurements."""

    foreign: ForeignLoad = field(default_factory=ForeignLoad)
    delays: Delays = field(default_factory=Delays)


def plan(situation: Situation, options: Options) -> Plan:
    """Place traffic in turn, and note the pairs for which no route is fast enough."""
    graph = Graph(situation.network)
    memory = situation.previous.memory
    memory = memory if isinstance(memory, Memory) else Memory()
    foreign = memory.foreign.updated(situation, graph)
    delays = memory.delays.updated(situation.network)
    objective = _Bounded(graph, delays, options)
    placed, _ = place_in_turn(situation, graph, objective, foreign.per_link(graph))
    notes = unmet_bound(situation.network, placed, delays, options.max_delay)
    return replace(placed, notes=notes, memory=Memory(foreign, delays))


class _Bounded:
    def __init__(self, graph: Graph, delays: Delays, options: Options) -> None:
        self._graph = graph
        self._search = FrontierSearch(graph)
        self._delays = delays
        self._delay_s = delays.per_link(graph)
        self._bound_s = options.max_delay
        self._limit_bps = options.ceiling * graph.capacity_bps
        self._regardless: dict[int, dict[int, Path]] = {}

    def best(self, dst: int, load_bps: Floats, rate_bps: float) -> dict[int, Path]:
        if dst not in self._regardless:
            self._regardless[dst] = self._search.within(dst, self._delay_s, self._bound_s)
        full = load_bps + rate_bps > self._limit_bps
        if not full.any():
            return self._regardless[dst]
        roomy = self._search.within(dst, np.where(full, np.inf, self._delay_s), self._bound_s)
        return self._regardless[dst] | {
            src: path for src, path in roomy.items() if meets(self._delays.of(path), self._bound_s)
        }

    def worth_moving(self, path: Path, best: Path, load_bps: Floats, rate_bps: float) -> bool:
        def fits(path: Path, part: float) -> bool:
            links = self._graph.indices(path)
            return bool((load_bps[links] + rate_bps <= part * self._limit_bps[links]).all())

        if self.must_move(path, best):
            return True
        safe = self._delays.well_within(best, self._bound_s)
        return safe and fits(best, _HEADROOM) and (len(best) < len(path) or not fits(path, 1.0))

    def must_move(self, path: Path, best: Path) -> bool:
        return not self._delays.tolerates(path, best, self._bound_s)
