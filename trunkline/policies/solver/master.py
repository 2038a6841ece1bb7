"""The linear program that weighs a pool of trees: the master problem of column generation.

    minimize    the cost of the level + the cost of the trees, by weight
    such that   the weights of each egress add up to 1
                each settled link stays under its ceiling, and each other link under the level

Few links ever bind, so a link gets its row only once a solution has overfilled it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from trunkline.model.errors import TrunklineError
from trunkline.policies.graph import Floats, Indices
from trunkline.policies.solver.trees import Mask

_FEASIBLE = 1e-6
_ROWS_AT_ONCE = 40
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1


class Step(NamedTuple):
    """A stretch of the level, and the cost per unit within it. Later steps cost more."""

    height: float
    cost: float


class Columns(NamedTuple):
    """Trees as the program sees them. ``egress`` counts from 0; ``utilization`` is per link."""

    egress: Indices
    utilization: Floats
    cost: Floats

    def take(self, chosen: Mask | Indices) -> Columns:
        """Some of the trees."""
        return Columns(self.egress[chosen], self.utilization[chosen], self.cost[chosen])


class Solution(NamedTuple):
    """An optimum over the pool. A new tree helps if, at these prices, it undercuts its egress's.

    ``weight`` is for the base trees and then the added ones.
    """

    weight: Floats
    utilization: Floats
    link_price: Floats
    egress_price: Floats


class Master:
    """One such program, which grows by trees and keeps its basis between solves.

    Each egress has a *base* tree that takes whatever weight the others leave. A column is then a
    tree's difference from its base, which has few entries, and that is what makes the LP quick.
    """

    def __init__(
        self, base: Columns, fixed: Floats, ceiling: Floats, steps: Sequence[Step]
    ) -> None:
        """``ceiling`` is infinite for a link that is not settled. ``fixed`` is no tree's load.

        Utilizations should be scaled to about 1, as the solver's tolerances are absolute.
        """
        self._base, self._ceiling, self._steps = base, ceiling, len(steps)
        self._egresses = len(base.egress)
        self._at_base = fixed + base.utilization.sum(axis=0)
        self._watched: Indices = np.empty(0, dtype=np.intp)
        self._egress: Indices = np.empty(0, dtype=np.intp)
        self._change = csr_array((0, len(fixed)))
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._add_rows(np.ones(self._egresses), csr_array((self._egresses, 0)))
        heights, costs = np.array(steps, dtype=float).T
        self._add_columns(costs, heights, csr_array((len(steps), 0)))

    def add(self, trees: Columns) -> None:
        """Add trees to the pool."""
        count, base = len(trees.egress), self._base
        change = trees.utilization - base.utilization[trees.egress]
        sparse = csr_array(np.where(np.abs(change) > 1e-9, change, 0.0))
        self._change = vstack([self._change, sparse], format="csr")
        self._egress = np.concatenate([self._egress, trees.egress])
        choice = csr_array(
            (np.ones(count), trees.egress, np.arange(count + 1)), (count, self._egresses)
        )
        columns = hstack([choice, sparse[:, self._watched]], format="csr")
        self._add_columns(trees.cost - base.cost[trees.egress], np.full(count, np.inf), columns)

    def solve(self) -> Solution:
        """The best weights for the pool, with every link within its limit."""
        # New trees leave the basis primal feasible, and new rows leave it dual feasible.
        method = _PRIMAL_SIMPLEX
        while True:
            values, duals = self._run(method)
            level, weight = values[: self._steps].sum(), values[self._steps :]
            utilization = self._at_base + self._change.T @ weight
            excess = utilization - np.where(np.isinf(self._ceiling), level, self._ceiling)
            excess[self._watched] = 0.0
            worst = np.argsort(-excess, kind="stable")[:_ROWS_AT_ONCE]
            if excess[worst[0]] <= _FEASIBLE:
                break
            self.watch(worst[excess[worst] > _FEASIBLE])
            method = _DUAL_SIMPLEX
        link_price = np.zeros(len(utilization))
        link_price[self._watched] = np.maximum(-duals[self._egresses :], 0.0)
        base_price = self._base.cost + self._base.utilization @ link_price
        base_weight = 1 - np.bincount(self._egress, weight, self._egresses)
        return Solution(
            np.concatenate([base_weight, weight]),
            utilization,
            link_price,
            base_price + duals[: self._egresses],
        )

    def watch(self, links: Indices) -> None:
        """Give these links their rows now."""
        self._watched = np.concatenate([self._watched, links])
        free = np.isinf(self._ceiling[links])
        level = csr_array(np.repeat(-1.0 * free[:, None], self._steps, axis=1))
        room = np.where(free, 0.0, self._ceiling[links]) - self._at_base[links]
        self._add_rows(room, hstack([level, self._change[:, links].T], format="csr"))

    def _add_rows(self, upper: Floats, rows: csr_array) -> None:
        self._highs.addRows(len(upper), np.full(len(upper), -np.inf), upper, *_entries(rows))

    def _add_columns(self, cost: Floats, upper: Floats, columns: csr_array) -> None:
        self._highs.addCols(len(cost), cost, np.zeros(len(cost)), upper, *_entries(columns))

    def _run(self, method: int) -> tuple[Floats, Floats]:
        for strategy in (method, _DUAL_SIMPLEX, _PRIMAL_SIMPLEX):
            self._highs.setOptionValue("simplex_strategy", strategy)
            self._highs.run()
            status = self._highs.getModelStatus()
            if status == highspy.HighsModelStatus.kOptimal:
                solution = self._highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            # The program always has an optimum, so rounding has spoilt the basis.
            self._highs.clearSolver()
        raise TrunklineError(
            f"the LP solver gave up ({self._highs.modelStatusToString(status)}); "
            "check that capacities and rates are in the units you meant"
        )


def _entries(sparse: csr_array) -> tuple[int, Indices, Indices, Floats]:
    """The rows of a matrix in the compressed form that HiGHS takes."""
    return sparse.nnz, sparse.indptr[:-1], sparse.indices, sparse.data
