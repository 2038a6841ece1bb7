"""Places traffic in turn, each parcel on the best path given the load of the others.

This is the whole of a policy but for its `Objective`. It cannot oscillate on its own load, because
a parcel is taken off the network before its path is chosen, and moves only for a clear gain.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from trunkline.model.plan import Pair, Plan, Situation
from trunkline.model.topology import Path, Port
from trunkline.model.traffic import FlowKey
from trunkline.policies.evaluate import carried_bps
from trunkline.policies.graph import Floats, Graph, edge_pairs
from trunkline.policies.parcels import (
    IDLE_BPS,
    MAX_OWN_PATHS,
    RATE_NOISE,
    Parcel,
    joins,
    parcels,
    plan_of,
    present_route,
)

#: The links that one plan may visit in searches for single parcels: a few seconds' worth.
_SEARCH_BUDGET = 1_000_000
#: Probes and broadcasts stay below this.
_BACKGROUND_BPS = 100e3
#: A rate is an average, so traffic that has moved still shows on its old links for two plans.
_SAMPLES = 3


class Objective(Protocol):
    """What makes one path better than another. ``load_bps`` leaves out the traffic in question."""

    def best(self, dst: int, load_bps: Floats, rate_bps: float) -> Mapping[int, Path]:
        """The best path to ``dst`` from each switch."""

    def worth_moving(self, path: Path, best: Path, load_bps: Floats, rate_bps: float) -> bool:
        """Whether ``best`` beats the present ``path`` by more than noise."""

    def must_move(self, path: Path, best: Path) -> bool:
        """Whether even a flow that has been placed has to leave ``path``, whatever the load."""


@dataclass(frozen=True)
class ForeignLoad:
    """The measured load that the policy's own traffic does not explain, in the last few plans."""

    samples_bps: Mapping[Port, tuple[float, ...]] = field(default_factory=dict)

    def updated(self, situation: Situation, graph: Graph) -> ForeignLoad:
        """The history after the loads in ``situation``."""
        unexplained_bps = graph.load_bps
        if unexplained_bps.any():
            own_bps = carried_bps(graph, situation, _present(situation, graph))
            unexplained_bps = unexplained_bps - own_bps
            noise_bps = RATE_NOISE * own_bps + _BACKGROUND_BPS
            unexplained_bps[unexplained_bps < noise_bps] = 0.0
        return ForeignLoad(
            {
                port: (*self.samples_bps.get(port, ()), sample_bps)[-_SAMPLES:]
                for port, sample_bps in zip(graph.ports, unexplained_bps.tolist(), strict=True)
            }
        )

    def per_link(self, graph: Graph) -> Floats:
        """The load that has lasted. What is reserved is part of it, once it is measured."""
        lasting_bps = np.array([min(self.samples_bps[port]) for port in graph.ports])
        return np.asarray(np.maximum(lasting_bps, graph.reserved_bps))


def place_in_turn(
    situation: Situation, graph: Graph, objective: Objective, foreign_bps: Floats
) -> tuple[Plan, Floats]:
    """A plan for all pairs, and the load under it.

    A flow is placed once, when it first carries traffic, and then stays. The routes of the pairs
    come last, so they lead the next flow around the flows that are there.
    """
    flows, rests = parcels(situation, graph)
    placed_before = set(situation.previous.flows.items())
    settled = [flow for flow in flows if (flow.key, flow.path) in placed_before]
    trees = {dst: objective.best(dst, foreign_bps, 0.0) for dst in {flow.dst for flow in settled}}
    settled = [f for f in settled if not objective.must_move(f.path, trees[f.dst][f.src])]
    paths: dict[FlowKey | Pair, Path] = {flow.key: flow.path for flow in settled}
    load_bps = foreign_bps + _load(graph, settled + rests)

    arrivals = [flow for flow in flows if flow.key not in paths]
    known = {rest.key for rest in rests}
    rests += (
        Parcel(pair, pair.src, pair.dst, 0.0, present_route(situation.previous, graph, pair))
        for pair in edge_pairs(situation.network)
        if pair not in known
    )
    limit = min(MAX_OWN_PATHS, _SEARCH_BUDGET // max(len(graph.links), 1))
    for turn in (*_turns(arrivals, limit), *_turns(rests, limit)):
        if isinstance(turn[0].key, Pair):
            load_bps -= _load(graph, turn)
        # Rates that were added and taken off again must leave a tie a tie.
        load_bps = load_bps.round(3)
        tree = objective.best(turn[0].dst, load_bps, turn[0].rate_bps)
        placed = []
        for parcel in turn:
            if not (path := tree.get(parcel.src)):
                continue
            if parcel.path and (
                parcel.path == path
                or not objective.worth_moving(parcel.path, path, load_bps, parcel.rate_bps)
            ):
                path = parcel.path
            paths[parcel.key] = path
            placed.append(Parcel(parcel.key, parcel.src, parcel.dst, parcel.rate_bps, path))
        load_bps += _load(graph, placed)
    return plan_of(paths), load_bps


def _turns(waiting: list[Parcel], limit: int) -> list[list[Parcel]]:
    """The first parcels one by one; the idle and the remainder together, a turn for each egress."""
    single: list[list[Parcel]] = []
    together: dict[int, list[Parcel]] = {}
    for parcel in waiting:
        if len(single) < limit and parcel.rate_bps >= IDLE_BPS:
            single.append([parcel])
        else:
            together.setdefault(parcel.dst, []).append(parcel)
    return [*single, *together.values()]


def _load(graph: Graph, carried: list[Parcel]) -> Floats:
    busy = [parcel for parcel in carried if parcel.rate_bps and parcel.path]
    return graph.carry([parcel.path for parcel in busy], [parcel.rate_bps for parcel in busy])


def _present(situation: Situation, graph: Graph) -> Plan:
    """Where the traffic is now, as far as is known."""
    pairs = [Pair(demand.src, demand.dst) for demand in situation.demands]
    previous = situation.previous
    unknown = graph.routes(pair for pair in pairs if pair not in previous.routes)
    return replace(
        previous,
        routes={**previous.routes, **unknown},
        flows={f.key: f.path for f in situation.flows if joins(graph, f.path, f.src, f.dst)},
    )
