"""The weighted splits in force, and when to replace them with better ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from trunkline.model.plan import Pair, Route
from trunkline.model.traffic import Demand
from trunkline.policies.graph import Floats, Graph, edge_pairs, rates_by_cell
from trunkline.policies.solver.descent import first_trees
from trunkline.policies.solver.gain import is_gain
from trunkline.policies.solver.optimum import Effort, Optimum, optimize
from trunkline.policies.solver.problem import Problem
from trunkline.policies.solver.routes import Routes, spread_routes, tree_routes
from trunkline.policies.solver.trees import Forest, Mask

#: Up to this many edge switches, pairs without traffic are spread over their least-hop routes.
_SPREAD_SWITCHES = 32
_EXACT, _FROM_COLD, _IN_PASSING = Effort(2e-4, levels=8), Effort(0.01, levels=3), Effort(0.025)
#: A large network's lower levels are looked at again only when its top is this full.
_NEARLY_FULL = 0.9
#: Paths are shortened if that saves this part of all load, or after a link has come up.
_SHORTER = 0.1


class Fabric:
    """A graph, and what follows from it alone."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.narrowest_bps = float(graph.capacity_bps.min())
        self.spreads = len(graph.network.edge_switches) <= _SPREAD_SWITCHES

    @cached_property
    def connected(self) -> Mask:
        """The pairs of different switches that have a path."""
        graph, size = self.graph, len(self.graph.dpids)
        links = csr_array((graph.capacity_bps, (graph.tail, graph.head)), shape=(size, size))
        island = connected_components(links, connection="strong")[1]
        connected: Mask = (island[:, None] == island) & ~np.eye(size, dtype=bool)
        return connected

    @cached_property
    def spread(self) -> Routes:
        """The routes of the pairs that are not tuned. On a large network the planner adds them."""
        return spread_routes(self.graph, edge_pairs(self.graph.network)) if self.spreads else {}

    def matrix(self, demands: Sequence[Demand]) -> Floats:
        """The rates, ``[egress, ingress]``, less those that have no path."""
        size = len(self.graph.dpids)
        total_bps = rates_by_cell(self.graph.dpids, demands).reshape(size + 1, size + 1)
        return np.where(self.connected, total_bps[:size, :size], 0.0)


@dataclass(frozen=True)
class Splits:
    """The pairs in ``tuned`` follow the trees of ``optimum``, and the others the fabric's spread.

    ``solved_at`` is each link's utilization when these splits were last weighed against an optimum.
    """

    fabric: Fabric
    optimum: Optimum
    tuned: Mask
    solved_at: Floats

    @classmethod
    def untuned(cls, fabric: Fabric) -> Splits:
        """The splits of a network that has seen no traffic."""
        size, zeros = len(fabric.graph.dpids), np.zeros(len(fabric.graph.links))
        trees = Forest(np.empty(0, np.intp), np.empty((0, size), np.intp), np.empty(0))
        return cls(fabric, Optimum(trees, 0.0, zeros), np.zeros((size, size), dtype=bool), zeros)

    def covering(self, demand_bps: Floats) -> Splits:
        """The same splits, with a way for all of this traffic."""
        graph, active = self.fabric.graph, demand_bps > 0
        if self.fabric.spreads:
            spread = np.zeros_like(active)
            edges = [graph.node[dpid] for dpid in graph.network.edge_switches]
            spread[np.ix_(edges, edges)] = True
            tuned = active & (self.tuned | ~spread)
        else:
            tuned = active | (self.tuned & self.fabric.connected)
        trees = self.optimum.trees
        trees = trees.take(np.asarray((tuned | active).any(axis=1))[trees.egress])
        trees = completed(trees, Problem(graph, demand_bps, graph.reserved_bps))
        return replace(self, optimum=replace(self.optimum, trees=trees), tuned=tuned)

    def load_bps(self, demand_bps: Floats) -> Floats:
        """The load that this traffic, which the splits must cover, puts on each link."""
        graph = self.fabric.graph
        paths, rates_bps = [], []
        for dst, src in np.argwhere((demand_bps > 0) & ~self.tuned).tolist():
            for path, share in self.fabric.spread[Pair(graph.dpids[src], graph.dpids[dst])]:
                paths.append(path)
                rates_bps.append(share * demand_bps[dst, src])
        tuned_bps = self.optimum.trees.load_bps(graph, demand_bps * self.tuned)
        return tuned_bps + graph.carry(paths, rates_bps)

    def utilization(self, problem: Problem) -> Floats:
        """Each link's utilization under these splits."""
        load_bps = problem.fixed_bps + self.load_bps(problem.demand_bps)
        utilization: Floats = load_bps / problem.graph.capacity_bps
        return utilization

    def solved(self, problem: Problem, busy: float) -> Splits:
        """The best splits, whatever that moves."""
        if not problem.demand_bps.any():
            return self
        effort = _EXACT if problem.is_small else _FROM_COLD
        return self._optimized(problem, self.optimum, replace(effort, busy=busy))

    def reconsidered(self, problem: Problem, busy: float, margin: float, widened: bool) -> Splits:
        """Better splits if they lower a link by ``margin`` or are much shorter, else these."""
        capacity_bps = problem.graph.capacity_bps
        load_bps = self.load_bps(problem.demand_bps)
        before = (problem.fixed_bps + load_bps) / capacity_bps
        unchanged = np.abs(before - self.solved_at).max() < margin / 4
        if not load_bps.any() or (unchanged and not widened):
            return self

        start = replace(self.optimum, lower_bound=problem.lower_bound(self.optimum.price))
        if widened or problem.is_small:
            effort = _EXACT if problem.is_small else _FROM_COLD
        elif before.max() >= _NEARLY_FULL:
            effort = replace(_FROM_COLD, gap=_IN_PASSING.gap)
        elif before.max() > start.lower_bound * (1 + _IN_PASSING.gap):
            effort = _IN_PASSING
        else:
            return replace(self, optimum=start, solved_at=before)
        better = self._optimized(problem, start, replace(effort, busy=busy))

        after = better.solved_at
        saved_bps = (before - after) @ capacity_bps
        enough_bps = max(_SHORTER * load_bps.sum(), margin * self.fabric.narrowest_bps)
        is_shorter = saved_bps > (1e-3 * load_bps.sum() if widened else enough_bps)
        if is_gain(before, after, margin) or (
            is_shorter and after.max() < before.max() + margin / 4
        ):
            return better
        return replace(self, optimum=replace(better.optimum, trees=start.trees), solved_at=before)

    def routes(self) -> Mapping[Pair, tuple[Route, ...]]:
        """Every route."""
        tuned = tree_routes(self.fabric.graph, self.optimum.trees, self.tuned)
        if not self.fabric.spreads:
            return tuned
        is_whole = self.tuned.sum() >= self.fabric.connected.sum()
        return dict(tuned) if is_whole else {**self.fabric.spread, **tuned}

    def _optimized(self, problem: Problem, start: Optimum, effort: Effort) -> Splits:
        in_use = np.asarray(problem.demand_bps.any(axis=1))[start.trees.egress]
        best = optimize(problem, replace(start, trees=start.trees.take(in_use)), effort)
        utilization = problem.utilization(best.trees)
        best = replace(best, trees=best.trees.plus(start.trees.take(~in_use)))
        return Splits(self.fabric, best, self.tuned | (problem.demand_bps > 0), utilization)


def completed(trees: Forest, problem: Problem) -> Forest:
    """The trees, and a first one for each egress of ``problem`` that has none."""
    missing_bps = problem.demand_bps.copy()
    missing_bps[trees.egress] = 0.0
    if not missing_bps.any():
        return trees
    fixed_bps = problem.fixed_bps + trees.load_bps(problem.graph, problem.demand_bps)
    return trees.plus(first_trees(Problem(problem.graph, missing_bps, fixed_bps)))


def ideal(problem: Problem, earlier: Optimum) -> Optimum:
    """The top level alone, for the sake of its bound."""
    trees = earlier.trees.take(np.asarray(problem.demand_bps.any(axis=1))[earlier.trees.egress])
    start = Optimum(completed(trees, problem), problem.lower_bound(earlier.price), earlier.price)
    effort = Effort(_EXACT.gap) if problem.is_small else _IN_PASSING
    if problem.utilization(start.trees).max() <= start.lower_bound * (1 + effort.gap):
        return start
    return optimize(problem, start, effort)
