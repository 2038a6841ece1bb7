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
from scipy.sparse import csr_array

from trunkline.model.errors import TrunklineError
from trunkline.policies.graph import Floats, Indices

_FEASIBLE = 1e-6
_ROWS_AT_ONCE = 40
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1


class Step(NamedTuple):
    """A stretch of the level, and the cost per unit within it. Later steps cost more."""

    height: float
    cost: float


class Solution(NamedTuple):
    """An optimum over the pool. A new tree helps if, at these prices, it undercuts its egress's."""

    weight: Floats
    utilization: Floats
    link_price: Floats
    egress_price: Floats


class Master:
    """One such program, which grows by trees and keeps its basis between solves.

    ``ceiling`` is infinite for a link that is not settled. ``fixed`` is the utilization that no
    tree causes. Both should be scaled to about 1, as the solver's tolerances are absolute.
    """

    def __init__(
        self, egresses: int, fixed: Floats, ceiling: Floats, steps: Sequence[Step]
    ) -> None:
        self._egresses, self._steps = egresses, len(steps)
        self._fixed, self._ceiling = fixed, ceiling
        self._watched: Indices = np.empty(0, dtype=np.intp)
        self._batches: list[Floats] = []
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        ones = np.ones(egresses)
        self._highs.addRows(egresses, ones, ones, *_entries(np.empty((egresses, 0))))
        heights, costs = np.array(steps, dtype=float).T
        self._add_columns(costs, heights, np.empty((len(steps), 0)))

    def add_trees(self, egress: Indices, utilization: Floats, cost: Floats) -> None:
        """Add trees to the pool. ``egress`` counts from 0; ``utilization`` is ``[tree, link]``."""
        self._batches.append(utilization)
        choice = egress[:, None] == np.arange(self._egresses)
        columns = np.hstack([choice, utilization[:, self._watched]])
        self._add_columns(cost, np.full(len(cost), np.inf), columns)

    def watch(self, links: Indices) -> None:
        """Give these links their rows."""
        self._watched = np.concatenate([self._watched, links])
        free = np.isinf(self._ceiling[links])
        level = np.repeat(-1.0 * free[:, None], self._steps, axis=1)
        rows = np.hstack([level, *(batch[:, links].T for batch in self._batches)])
        room = np.where(free, 0.0, self._ceiling[links]) - self._fixed[links]
        self._highs.addRows(len(links), np.full(len(links), -np.inf), room, *_entries(rows))

    def solve(self) -> Solution:
        """The best weights for the pool, with every link within its limit."""
        # New trees leave the basis primal feasible, and new rows leave it dual feasible.
        method = _PRIMAL_SIMPLEX
        while True:
            values, duals = self._run(method)
            level, weight = values[: self._steps].sum(), values[self._steps :]
            parts = np.split(weight, np.cumsum([len(batch) for batch in self._batches[:-1]]))
            utilization = self._fixed.copy()
            for part, batch in zip(parts, self._batches, strict=True):
                utilization += part[part > 0] @ batch[part > 0]
            excess = utilization - np.where(np.isinf(self._ceiling), level, self._ceiling)
            excess[self._watched] = 0.0
            worst = np.argsort(-excess, kind="stable")[:_ROWS_AT_ONCE]
            if excess[worst[0]] <= _FEASIBLE:
                link_price = np.zeros(len(utilization))
                link_price[self._watched] = np.maximum(-duals[self._egresses :], 0.0)
                return Solution(weight, utilization, link_price, duals[: self._egresses])
            self.watch(worst[excess[worst] > _FEASIBLE])
            method = _DUAL_SIMPLEX

    def _add_columns(self, cost: Floats, upper: Floats, columns: Floats) -> None:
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


def _entries(dense: Floats) -> tuple[int, Indices, Indices, Floats]:
    """The rows of a matrix in the compressed form that HiGHS takes."""
    sparse = csr_array(dense)
    return sparse.nnz, sparse.indptr[:-1], sparse.indices, sparse.data
