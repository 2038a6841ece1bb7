"""Finds the splits of least maximum utilization, and proves how low it could be.

The method is column generation. A linear program weighs a pool of trees (`master`) and puts a
price on the links that bind; the cheapest trees at those prices join the pool; and so on. A
vertex of that program has one tree for each egress, plus at most one for each binding link, which
is what keeps routes and labels few. On a large problem `descent` fills the pool first.

It works in levels. Once the highest utilization is as low as it goes, the links that hold it up
are settled there, and the highest of the others is lowered in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trunkline.policies.graph import Floats
from trunkline.policies.solver.descent import descend
from trunkline.policies.solver.master import Columns, Master, Solution, Step
from trunkline.policies.solver.problem import Problem
from trunkline.policies.solver.trees import (
    Forest,
    Mask,
    cheapest_trees,
    tree_loads,
)

# Costs are in units of the total load at the start, so 1 is what doubling every path would cost.
#: The cost of the top level. It outweighs any detour, and is raised if the bound shows otherwise.
_TOP_COSTS = (3e2, 3e4)
#: A lower level is quiet, busy or overloaded. To lower it, a bit may take so many extra hops, or
#: all paths may grow by so many percent for each percent of the level, whichever allows more.
_HOPS, _LEVEL_COSTS = (0.4, 8.0, 80.0), (0.0, 2.0, 20.0)
#: What it costs, in hops, to move a bit to another link. It only breaks ties.
_MOVE_HOPS = 0.01
#: Rounds of column generation for the top level, and for a lower one.
_TOP_ROUNDS, _LOWER_ROUNDS = 100, 20
#: On a large problem, the rounds in which a warm start may do without a descent.
_QUICK_ROUNDS = 4
#: What length costs in a descent: little on the top level or a busy one, more on a quiet one.
_BUSY_LENGTH, _QUIET_LENGTH = 0.06, 0.25
#: A descent's trees join the pool from this weight.
_PROMISING = 0.005
#: A link is expected to bind from this part of the level.
_NEAR = 0.9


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


def optimize(problem: Problem, start: Optimum, effort: Effort) -> Optimum:
    """Improve on ``start``, which must have trees for just the egresses of ``problem``."""
    search = _Search(problem, start, effort.gap)
    solution = search.lower_top(is_warm=start.lower_bound > 0 and bool(start.price.any()))
    for level in range(1, effort.levels):
        # On a large problem each level is as much work as the top. The second is worth it, since
        # it also shortens the paths; further ones only for busy links.
        if not search.settle(solution, 0.0 if problem.is_small or level == 1 else effort.busy):
            break
        solution = search.lower_next(solution, effort.busy)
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
        self._expected = self._fixed + load_bps / self._unit_bps
        self._home_bps = loads_bps[self.pool.heaviest()]
        self._home = {row.tobytes() for row in self.pool.onward}

    def lower_top(self, *, is_warm: bool) -> Solution:
        """Lower the fullest links until they are within the gap of the bound."""
        steps = [Step(np.inf, _TOP_COSTS[0])]
        if not self._problem.is_small:
            if is_warm:
                solution = self._lower(steps, _QUICK_ROUNDS, prove=True)
                if self._is_proven(solution):
                    return solution
            self._descend(_BUSY_LENGTH)
        for cost in _TOP_COSTS:
            solution = self._lower([Step(np.inf, cost)], _TOP_ROUNDS, prove=True)
            if self._is_proven(solution):
                break
        return solution

    def lower_next(self, solution: Solution, busy: float) -> Solution:
        """Lower the links that are not settled, by as much as is worth the longer paths."""
        utilization = np.where(np.isinf(self._ceiling), solution.utilization, 0.0)
        hop = self._unit_bps[utilization >= utilization.max() / 2].min() / self._total_bps
        # The level may not rise again, however much that would shorten the paths.
        tops = np.minimum([busy / self._scale, 1 / self._scale, np.inf], utilization.max() + 1e-7)
        costs = np.maximum(hop * np.array(_HOPS), np.array(_LEVEL_COSTS) / utilization.max())
        steps = list(map(Step, np.diff(tops, prepend=0.0), costs))
        if self._problem.is_small:
            return self._lower(steps, _LOWER_ROUNDS, prove=False)
        self._descend(_BUSY_LENGTH if utilization.max() * self._scale > busy else _QUIET_LENGTH)
        return self._lower(steps, 1, prove=False)

    def settle(self, solution: Solution, above: float) -> bool:
        """Fix the ceiling of the links that hold the level up, if any other is ``above`` this."""
        utilization, free = solution.utilization, np.isinf(self._ceiling)
        level = utilization[free].max()
        if level * self._scale <= above:
            return False
        price = solution.link_price * free
        settled = free & (price > 0.01 * price.max())
        # Links that no routing relieves would otherwise take a level each.
        stuck = (utilization <= self._fixed) | self._bridges
        movable = free & ~settled & ~stuck
        if not (utilization[movable] * self._scale > above).any():
            return False
        self._ceiling[settled] = level
        higher = free & stuck & (utilization >= utilization[movable].max())
        self._ceiling[higher] = utilization[higher]
        # Room for the solver's rounding, so that the next program is feasible.
        self._ceiling = np.maximum(self._ceiling, utilization + 1e-7)
        return True

    def _is_proven(self, solution: Solution) -> bool:
        return bool(solution.utilization.max() * self._scale <= self.lower_bound * (1 + self._gap))

    def _descend(self, length_cost: float) -> None:
        """Fill the pool with trees that are likely to be needed. Those in it stay: they fit."""
        trees = descend(self._problem, self.pool, self._ceiling * self._scale, length_cost)
        self._expected = self._problem.utilization(trees) / self._scale
        is_old = np.arange(len(trees.egress)) < len(self.pool.egress)
        self.pool = trees.take(is_old | (trees.weight > _PROMISING))

    def _lower(self, steps: list[Step], rounds: int, *, prove: bool) -> Solution:
        """Generate columns until the level is proven, or else until they no longer help."""
        base = self.pool.heaviest()
        rest = np.setdiff1d(np.arange(len(self.pool.egress)), base)
        columns = self._columns(self.pool)
        master = Master(columns.take(base), self._fixed, self._ceiling, steps)
        master.add(columns.take(rest))
        free = np.isinf(self._ceiling)
        master.watch(np.flatnonzero(~free | (self._expected >= _NEAR * self._expected[free].max())))
        self.pool = self.pool.take(np.concatenate([base, rest]))
        for rounds_left in reversed(range(rounds)):
            solution = master.solve()
            self.pool = replace(self.pool, weight=solution.weight)
            price = solution.link_price / self._unit_bps
            if prove and not self._is_proven(solution):
                self._try_bound(price)
            if not rounds_left or (prove and self._is_proven(solution)):
                break
            trees = self._cheapest(price)
            columns = self._columns(trees)
            paid = columns.cost + columns.utilization @ solution.link_price
            saving = solution.egress_price - paid
            useful = saving > 1e-6
            if saving[useful].sum() <= (0.0 if prove else self._gap):
                break
            master.add(columns.take(useful))
            self.pool = self.pool.plus(trees.take(useful))
        self.pool = self.pool.take(self.pool.weight > 1e-9)
        self._expected = solution.utilization
        return solution

    @cached_property
    def _bridges(self) -> Mask:
        return self._problem.graph.bridges()

    def _cheapest(self, price: Floats) -> Forest:
        """Each egress's best tree at these prices; of equal ones, the most like its present one."""
        hops, like = 1 + price * self._total_bps, self.pool.onward[self.pool.heaviest()]
        return cheapest_trees(self._problem.graph, self._egresses, hops, like, _MOVE_HOPS)

    def _columns(self, trees: Forest) -> Columns:
        egress = np.searchsorted(self._egresses, trees.egress)
        loads_bps = tree_loads(self._problem.graph, trees, self._problem.demand_bps)
        moved_bps = np.abs(loads_bps - self._home_bps[egress]).sum(axis=1) / 2
        moved_bps *= [row.tobytes() not in self._home for row in trees.onward]
        cost = (loads_bps.sum(axis=1) + _MOVE_HOPS * moved_bps) / self._total_bps
        return Columns(egress, loads_bps / self._unit_bps, cost)

    def _try_bound(self, price: Floats) -> None:
        bound = self._problem.lower_bound(price)
        if bound > self.lower_bound:
            self.lower_bound, self.price = bound, price
