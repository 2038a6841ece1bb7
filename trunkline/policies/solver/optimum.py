"""Finds the splits of least maximum utilization, and proves how low it could be.

The method is column generation. A linear program weighs a pool of trees (`master`) and puts a
price on the links that bind; the cheapest trees at those prices join the pool; and so on. A
vertex of that program has one tree for each egress, plus at most one for each binding link, which
is what keeps routes and labels few.

It works in levels. Once the highest utilization is as low as it goes, the links that hold it up
are settled there, and the highest of the others is lowered in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trunkline.policies.graph import Floats, Graph, Indices
from trunkline.policies.solver.master import Master, Solution, Step
from trunkline.policies.solver.trees import (
    Forest,
    Mask,
    cheapest_trees,
    distances,
    tree_loads,
)

# Costs are in units of the total load at the start, so 1 is what doubling every path would cost.
#: The cost of the top level. It outweighs any detour, and is raised if the bound shows otherwise.
_TOP_COSTS = (3e2, 3e4)
#: The extra hops that it is worth to take a bit off a quiet, a busy and an overloaded link.
_QUIET_HOPS, _BUSY_HOPS, _OVERLOAD_HOPS = 0.4, 8.0, 80.0
#: What it costs, in hops, to move a bit to another link. It only breaks ties.
_MOVE_HOPS = 0.01
_MAX_ROUNDS = 100
_SEED_BLOCKS = 12


@dataclass(frozen=True)
class Problem:
    """Traffic to route, all of which can reach its egress, on top of a load that cannot move."""

    graph: Graph
    demand_bps: Floats
    fixed_bps: Floats

    @property
    def egresses(self) -> Indices:
        """The switches that traffic goes to."""
        return np.flatnonzero(self.demand_bps.any(axis=1))

    def utilization(self, trees: Forest) -> Floats:
        """Each link's utilization when the traffic follows ``trees``."""
        load_bps = self.fixed_bps + trees.load_bps(self.graph, self.demand_bps)
        return load_bps / self.graph.capacity_bps

    def lower_bound(self, price: Floats) -> float:
        """A maximum utilization that no routing can beat, whatever ``price`` (per bit) is.

        This is weak duality. At utilization U the links earn at most U x price x capacity, and
        every demand must pay at least the price of its cheapest path.
        """
        floor = float((self.fixed_bps / self.graph.capacity_bps).max())
        if not price.any():
            return floor
        egresses, capacity_bps = self.egresses, self.graph.capacity_bps
        # To Dijkstra a link of cost 0 is no link.
        price = price + 1e-12 * (price @ capacity_bps) / capacity_bps.sum()
        demand_bps = self.demand_bps[egresses]
        cheapest = np.where(demand_bps > 0, distances(self.graph, egresses, price), 0.0)
        paid = (demand_bps * cheapest).sum() + price @ self.fixed_bps
        return max(floor, float(paid / (price @ capacity_bps)))


@dataclass(frozen=True)
class Effort:
    """How far to go: the gap to the bound, and the number of levels.

    A level under the top is lowered by longer paths only while it is above ``busy``.
    """

    gap: float
    levels: int = 1
    busy: float = 0.5


@dataclass(frozen=True)
class Optimum:
    """Weighted trees, a bound for the traffic that they carry, and the prices that prove it."""

    trees: Forest
    lower_bound: float
    price: Floats


def first_trees(problem: Problem) -> Forest:
    """One tree for each egress, laid a few at a time around the load of the others."""
    graph, egresses = problem.graph, problem.egresses
    blocks = [egresses[start::_SEED_BLOCKS] for start in range(min(_SEED_BLOCKS, len(egresses)))]
    loads_bps = np.zeros((len(blocks), len(graph.links)))
    narrowness = np.median(graph.capacity_bps) / graph.capacity_bps
    laid: dict[int, Forest] = {}
    for index in 2 * list(range(len(blocks))):
        utilization = (problem.fixed_bps + loads_bps.sum(axis=0)) / graph.capacity_bps
        heat = utilization / (utilization.max() or 1.0)
        cost = 1 + narrowness * (0.01 + 4 * heat**4)
        laid[index] = cheapest_trees(graph, blocks[index], cost)
        loads_bps[index] = laid[index].load_bps(graph, problem.demand_bps)
    onward = np.concatenate([trees.onward for trees in laid.values()])
    return Forest(np.concatenate(blocks), onward, np.ones(len(egresses)))


def optimize(problem: Problem, start: Optimum, effort: Effort) -> Optimum:
    """Improve on ``start``, which must have trees for just the egresses of ``problem``."""
    search = _Search(problem, start, effort.gap)
    for cost in _TOP_COSTS:
        solution = search.lower([Step(np.inf, cost)], prove=True)
        if search.is_proven(solution):
            break
    for _ in range(1, effort.levels):
        if not search.settle(solution):
            break
        solution = search.lower(search.lower_level_steps(solution, effort.busy), prove=False)
    used = search.pool.take(search.pool.weight > 1e-7)
    weight = used.weight / np.bincount(used.egress, used.weight)[used.egress]
    return Optimum(replace(used, weight=weight), search.lower_bound, search.price)


class _Search:
    """The pool of trees and the best bound so far. Utilizations are in units of ``_scale``."""

    def __init__(self, problem: Problem, start: Optimum, gap: float) -> None:
        self.pool, self.lower_bound, self.price = start.trees, start.lower_bound, start.price
        self._problem, self._gap, self._egresses = problem, gap, problem.egresses
        graph = problem.graph
        loads_bps = tree_loads(graph, self.pool, problem.demand_bps)
        load_bps = self.pool.weight @ loads_bps
        self._scale = float(((problem.fixed_bps + load_bps) / graph.capacity_bps).max())
        self._unit_bps = graph.capacity_bps * self._scale
        self._total_bps = float(load_bps.sum())
        self._fixed = problem.fixed_bps / self._unit_bps
        self._ceiling = np.full(len(graph.links), np.inf)
        self._home_bps = loads_bps[self.pool.heaviest()]
        self._cost = loads_bps.sum(axis=1) / self._total_bps
        self._utilization = loads_bps / self._unit_bps

    def is_proven(self, solution: Solution) -> bool:
        """Whether the top level is within the gap of the bound."""
        return bool(solution.utilization.max() * self._scale <= self.lower_bound * (1 + self._gap))

    def lower(self, steps: list[Step], *, prove: bool) -> Solution:
        """Lower the links that are not settled, until new trees no longer help."""
        master = Master(len(self._egresses), self._fixed, self._ceiling, steps)
        master.add_trees(self._row(self.pool), self._utilization, self._cost)
        batches = [self._utilization]
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            solution = master.solve()
            self.pool = replace(self.pool, weight=solution.weight)
            price = solution.link_price / self._unit_bps
            if prove and self.is_proven(solution):
                break
            trees, utilization, cost = self._cheapest(price)
            saving = solution.egress_price - cost - utilization @ solution.link_price
            useful = saving > 1e-6
            promised = saving[useful].sum()
            if prove and (promised < 2 * self._gap * steps[-1].cost or not rounds_left):
                self._try_bound(price)
            done = self.is_proven(solution) if prove else promised < self._gap
            if done or not useful.any() or not rounds_left:
                break
            master.add_trees(np.flatnonzero(useful), utilization[useful], cost[useful])
            batches.append(utilization[useful])
            self.pool = self.pool.plus(trees.take(useful))
            self._cost = np.concatenate([self._cost, cost[useful]])
        used = self.pool.weight > 0
        self.pool, self._cost = self.pool.take(used), self._cost[used]
        self._utilization = np.concatenate(batches)[used]
        return solution

    def settle(self, solution: Solution) -> bool:
        """Fix the ceiling of the links that hold the level up. False if no others are in use."""
        utilization, free = solution.utilization, np.isinf(self._ceiling)
        level = utilization[free].max()
        price = solution.link_price * free
        settled = free & (price > 0.01 * price.max())
        # Links that no routing relieves would otherwise take a level each.
        stuck = (utilization <= self._fixed) | self._bridges
        movable = free & ~settled & ~stuck
        if not movable.any():
            return False
        self._ceiling[settled] = level
        above = free & stuck & (utilization >= utilization[movable].max())
        self._ceiling[above] = utilization[above]
        # Room for the solver's rounding, so that the next program is feasible.
        self._ceiling = np.maximum(self._ceiling, utilization + 1e-7)
        return True

    def lower_level_steps(self, solution: Solution, busy: float) -> list[Step]:
        """The cost of a level under the top: slight while quiet, and overriding in overload."""
        utilization = np.where(np.isinf(self._ceiling), solution.utilization, 0.0)
        hop = self._unit_bps[utilization >= utilization.max() / 2].min() / self._total_bps
        # The level may not rise again, however much that would shorten the paths.
        tops = np.minimum([busy / self._scale, 1 / self._scale, np.inf], utilization.max() + 1e-7)
        hops = (_QUIET_HOPS, _BUSY_HOPS, _OVERLOAD_HOPS)
        return [Step(h, n * hop) for h, n in zip(np.diff(tops, prepend=0.0), hops, strict=True)]

    @cached_property
    def _bridges(self) -> Mask:
        return _find_bridges(self._problem.graph)

    def _row(self, trees: Forest) -> Indices:
        return np.searchsorted(self._egresses, trees.egress)

    def _cheapest(self, price: Floats) -> tuple[Forest, Floats, Floats]:
        """Each egress's best tree at these prices, its utilization of each link, and its cost."""
        graph, like = self._problem.graph, self.pool.onward[self.pool.heaviest()]
        hops = 1 + price * self._total_bps
        trees = cheapest_trees(graph, self._egresses, hops, like, _MOVE_HOPS)
        loads_bps = tree_loads(graph, trees, self._problem.demand_bps)
        moved_bps = np.abs(loads_bps - self._home_bps).sum(axis=1) / 2
        cost = (loads_bps.sum(axis=1) + _MOVE_HOPS * moved_bps) / self._total_bps
        return trees, loads_bps / self._unit_bps, cost

    def _try_bound(self, price: Floats) -> None:
        bound = self._problem.lower_bound(price)
        if bound > self.lower_bound:
            self.lower_bound, self.price = bound, price


def _find_bridges(graph: Graph) -> Mask:
    """The links that are the only way between their two ends."""
    import networkx as nx

    ends = list(zip(graph.tail.tolist(), graph.head.tolist(), strict=True))
    bridges = set(nx.bridges(nx.MultiGraph([(a, b) for a, b in ends if a < b])))
    return np.array([(a, b) in bridges or (b, a) in bridges for a, b in ends])
