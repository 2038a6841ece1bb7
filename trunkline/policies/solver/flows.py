"""Which flows are placed one by one, what rate each really wants, and where each goes.

A TCP flow on a full link is *capped*: its measured rate is only what that link leaves it. Such
flows are taken to be greedy. They go wherever their fair share is largest, and they give way to
the others, which cannot slow down. A flow that has room and does not take it is limited by its
sender, and does not count as capped again until its rate changes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from trunkline.model.plan import Pair
from trunkline.model.topology import Path
from trunkline.model.traffic import PROTOCOLS, Flow, FlowKey
from trunkline.policies.ecmp import equal_cost_routes
from trunkline.policies.graph import Floats, Graph
from trunkline.policies.solver.memory import FlowRecord
from trunkline.policies.solver.packing import Packing
from trunkline.policies.solver.rates import SETTLED, Estimates
from trunkline.policies.solver.trees import NO_LINK, Mask, cheapest_trees

MAX_PLACED = 200

#: A link caps its TCP flows from this utilization, and until it falls below the second.
_FULL, _STILL_FULL, _NEVER = 0.9, 0.8, np.inf
#: Capped flows are taken to fill a link this far. It is below `_FULL`, so that a flow which moves
#: off such a link for a gain never makes its new link full, only to be moved back.
_FILLED = 0.88
#: From here on, flows that cannot slow down are about to lose packets.
_LOSSY = 0.97
#: A TCP flow much slower than another on its link, such as one of ACKs, is not capped by it.
_PEER = 0.25
_DETOURS = 5


class Placement(NamedTuple):
    """Each heavy flow's path and expected rate, the load that they add, and which are capped."""

    paths: list[Sequence[int]]
    rate_bps: Floats
    load_bps: Floats
    capped: Mask


class HeavyFlows:
    """The flows worth placing, each with a steady rate and the paths open to it."""

    def __init__(
        self,
        graph: Graph,
        flows: Sequence[Flow],
        placed: Mapping[FlowKey, Path],
        records: Mapping[FlowKey, FlowRecord] | None,
        heavy_bps: float,
    ) -> None:
        """``records`` is None when nothing is known of earlier plans. ``flows`` must have paths."""
        self._graph = graph
        unknown = FlowRecord(0.0, SETTLED, _FULL)
        known = [
            unknown._replace(rate_bps=flow.rate_bps)
            if records is None
            else records.get(flow.key, unknown)
            for flow in flows
        ]
        rate_bps, samples, capped_from, promised_bps = (
            np.array([r[:4] for r in known]).reshape(-1, 4).T
        )
        measured_bps = np.array([flow.rate_bps for flow in flows])
        estimates = Estimates(rate_bps, samples).updated(measured_bps, heavy_bps / 4)
        jumped = estimates.samples == 1
        capped_from[jumped & (capped_from == _NEVER)] = _FULL
        capped_from[~jumped & (estimates.rate_bps < 0.9 * promised_bps)] = _NEVER

        # A flow stays placed, and only a new rate gets in easily, so that noise changes nothing.
        was_placed = np.array([flow.key in placed for flow in flows], dtype=bool)
        ease = np.where(estimates.is_new | (records is None), 1.0, 1.3)
        eligible = was_placed | (estimates.rate_bps >= heavy_bps * ease)
        order = np.argsort(-estimates.rate_bps * (1 + was_placed), kind="stable")
        chosen = np.sort(order[eligible[order]][:MAX_PLACED])
        self._watched = {
            flows[i].key: FlowRecord(
                float(estimates.rate_bps[i]), float(estimates.samples[i]), _FULL
            )
            for i in np.flatnonzero(eligible | (estimates.rate_bps >= heavy_bps / 2)).tolist()
        }
        self.flows = [flows[i] for i in chosen]
        self.rate_bps = estimates.rate_bps[chosen]
        self._capped_from = capped_from[chosen]
        self._homes = [
            next(
                (graph.indices(p) for p in (placed.get(f.key, ()), f.path) if _joins(graph, p, f)),
                [],
            )
            for f in self.flows
        ]

        #: The links on which a heavy flow has just come, gone or changed its rate.
        self.disturbed = np.zeros(len(graph.links), dtype=bool)
        for home, is_new in zip(self._homes, estimates.is_new[chosen], strict=True):
            self.disturbed[home] |= is_new
        present = {flow.key for flow in flows}
        for key, record in (records or {}).items():
            if key not in present and record.rate_bps > heavy_bps and graph.holds(record.path):
                self.disturbed[graph.indices(record.path)] = True
        self._candidates = self._find_candidates()

    def staying(self, fixed_bps: Floats) -> Placement:
        """Every flow where it is, on top of ``fixed_bps``. One that has lost its path gets one."""
        packing, capped = self._start(fixed_bps)
        packing.fill(capped, _FILLED)
        return Placement(packing.paths, packing.rate_bps, packing.load_bps() - fixed_bps, capped)

    def moved(
        self, fixed_bps: Floats, capped: Mask, margin: Floats, busy: float, *, shorten: bool
    ) -> Placement:
        """The flows, moved wherever that gains the ``margin`` of a link."""
        packing, _ = self._start(fixed_bps)
        if capped.any():
            packing.rate_bps[capped] = 0.0
            packing.level(margin, busy, above=_LOSSY)
            packing.feed(capped)
            packing.fill(capped, _FILLED)
        packing.level(margin, busy)
        if shorten:
            packing.shorten(busy)
        return Placement(packing.paths, packing.rate_bps, packing.load_bps() - fixed_bps, capped)

    def paths(self, placement: Placement) -> dict[FlowKey, Path]:
        """The placement, as a plan has it."""
        return {
            flow.key: tuple(self._graph.ports[link] for link in path)
            for flow, path in zip(self.flows, placement.paths, strict=True)
        }

    def records(self, placement: Placement | None) -> dict[FlowKey, FlowRecord]:
        """What the next plan needs to know of these flows."""
        records = dict(self._watched)
        if placement is None:
            return records
        in_flux = placement.paths != self._homes
        for i, (key, path) in enumerate(self.paths(placement).items()):
            if not placement.capped[i]:
                limited = records[key].samples >= SETTLED or self._capped_from[i] == _NEVER
                capped_from = _NEVER if limited else _FULL
            elif in_flux:
                # Rates take a while to follow a move, so it counts as capped for one more plan.
                capped_from = 0.0
            else:
                capped_from = _STILL_FULL if self._capped_from[i] else _FULL
            moved = placement.capped[i] and placement.paths[i] != self._homes[i]
            promised_bps = float(placement.rate_bps[i]) if moved else 0.0
            records[key] = records[key]._replace(
                capped_from=capped_from, promised_bps=promised_bps, path=path
            )
        return records

    def _start(self, fixed_bps: Floats) -> tuple[Packing, Mask]:
        """The flows as they are now, and which are capped."""
        packing = Packing(self._graph.capacity_bps, fixed_bps, self._candidates)
        homeless = np.array([not home for home in self._homes])
        packing.rate_bps[~homeless] = self.rate_bps[~homeless]
        for flow in sorted(np.flatnonzero(homeless), key=lambda flow: -self.rate_bps[flow]):
            packing.admit(int(flow), self.rate_bps[flow])

        is_tcp = np.array([flow.key.protocol == PROTOCOLS["tcp"] for flow in self.flows])
        tcp_bps = packing.crosses * (is_tcp * self.rate_bps)[:, None]
        full = packing.load_bps() / self._graph.capacity_bps >= self._capped_from[:, None]
        peer = np.where(self._capped_from < _FULL, _PEER / 2, _PEER)[:, None]
        return packing, (full & (tcp_bps > peer * tcp_bps.max(axis=0))).any(axis=1)

    def _find_candidates(self) -> list[list[Sequence[int]]]:
        """Each flow's own path, then its pair's: those in use, the shortest, and some detours."""
        graph = self._graph
        load_bps = graph.reserved_bps.copy()
        paths: dict[Pair, list[list[int]]] = {}
        for flow, home, rate_bps in zip(self.flows, self._homes, self.rate_bps, strict=True):
            load_bps[home] += rate_bps
            paths.setdefault(Pair(flow.src, flow.dst), []).append(home)
        utilization = np.maximum(load_bps, graph.load_bps) / graph.capacity_bps
        for pair, routes in equal_cost_routes(graph, paths).items():
            paths[pair] += [graph.indices(route.path) for route in routes]
            paths[pair] += _detours(graph, pair, utilization)
        return [
            [list(p) for p in dict.fromkeys(map(tuple, [home, *paths[Pair(f.src, f.dst)]])) if p]
            for f, home in zip(self.flows, self._homes, strict=True)
        ]


def _joins(graph: Graph, path: Path, flow: Flow) -> bool:
    """Whether ``path`` still leads from the flow's ingress to its egress: either can move."""
    if not graph.holds(path):
        return False
    links = graph.network.links
    return [flow.src, *(links[p].dst.switch for p in path)] == [*(p.switch for p in path), flow.dst]


def _detours(graph: Graph, pair: Pair, utilization: Floats) -> list[list[int]]:
    """Paths around the full links, each of which also shuns the narrow links of those before."""
    egress = np.array([graph.node[pair.dst]])
    heat = utilization / (utilization.max() or 1.0)
    paths = []
    for _ in range(_DETOURS):
        onward = cheapest_trees(graph, egress, 1 + 30 * heat**3).onward[0]
        path, switch = [], graph.node[pair.src]
        while onward[switch] != NO_LINK:
            path.append(int(onward[switch]))
            switch = graph.head[onward[switch]]
        paths.append(path)
        heat[path] += 0.5 * graph.capacity_bps[path].min() / graph.capacity_bps[path]
    return paths
