"""The choice of sleeping links as a mixed-integer program, on HiGHS.

Traffic is one flow for each egress. Connectivity is a flow of tokens from a root to every awake
switch, along a direction chosen for each link. For protection the tokens must also get back: by
Robbins' theorem, links can be directed so exactly when none of them is a bridge.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import highspy
import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from trunkline.model.plan import Pair, Plan, Route
from trunkline.model.topology import Path
from trunkline.policies.graph import Floats, Indices
from trunkline.policies.sleep.problem import Awake, SleepProblem, Solution

#: With more flow variables than this, HiGHS does not get past its first relaxation in useful time.
MAX_FLOW_VARIABLES = 60_000
_ROUTING_LIMIT_S = 10.0
_NOTHING = 1e-9


class SleepProgram:
    """The program for one problem. Rates are in units of the largest demand."""

    def __init__(self, problem: SleepProblem) -> None:
        self._problem = problem
        graph = problem.graph
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Indices, Indices, Floats]] = []

        demands = [demand for demand in problem.situation.demands if demand.rate_bps > 0]
        self._unit_bps = max((demand.rate_bps for demand in demands), default=1.0)
        self._supply: dict[int, dict[int, float]] = defaultdict(dict)
        for demand in demands:
            self._supply[demand.dst][demand.src] = demand.rate_bps / self._unit_bps

        first = np.flatnonzero(np.arange(len(graph.links)) < problem.reverse)
        both_w = problem.idle_w[first] + problem.idle_w[problem.reverse[first]]
        self._link = np.empty(len(graph.links), dtype=np.intp)
        self._link[first] = self._binaries(both_w, problem.kept[first])
        self._link[problem.reverse[first]] = self._link[first]
        self._switch = self._binaries(problem.switch_w, problem.required)
        self._direction = self._binaries(np.zeros(len(graph.links)))
        self._flow = {dst: self._amounts(len(graph.links)) for dst in self._supply}
        self._steps: list[tuple[int, int, int]] = []
        self._carry_traffic()
        self._connect(first)

    def solve(self, start: Solution, limit_s: float, gap: float) -> tuple[Solution | None, float]:
        """The best solution found in time, if any, and a power that none can go below."""
        highs = self._build()
        highs.setOptionValue("time_limit", limit_s)
        highs.setOptionValue("mip_rel_gap", gap)
        values = self._values(start)
        highs.setSolution(
            len(values), np.array(list(values), np.int32), np.array([*values.values()])
        )
        highs.run()
        info = highs.getInfo()
        infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        bound_w = 0.0 if infeasible else max(0.0, float(info.mip_dual_bound))
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            found = np.array(highs.getSolution().col_value).round()
            values = {column: found[column] for column in values}
        awake = np.array([values[column] > 0 for column in self._link.tolist()])
        plan = self._route(values)
        return (None if plan is None else Solution(awake, plan)), bound_w

    def _carry_traffic(self) -> None:
        problem, graph = self._problem, self._problem.graph
        for dst, supply in self._supply.items():
            net = np.zeros(len(graph.dpids))
            net[[graph.node[src] for src in supply]] = list(supply.values())
            net[graph.node[dst]] = -net.sum()
            self._conserve(self._flow[dst], self._constraints(net, net))

        # A vast link counts as no larger than all the traffic, or being a millionth awake would do.
        total = sum(sum(supply.values()) for supply in self._supply.values())
        room = np.minimum(problem.room_bps / self._unit_bps, total)
        rows = self._constraints(np.full(len(graph.links), -np.inf), 0.0)
        for flow in self._flow.values():
            self._add(rows, flow, 1.0)
        lowest = problem.steps(np.zeros(len(graph.links)))
        for index, link in enumerate(graph.links):
            count = len(link.power_steps_w)
            tops_bps = link.capacity_bps * np.arange(1, count + 1) / count - link.reserved_bps
            widths = np.diff((tops_bps / self._unit_bps).clip(0.0, room[index]), prepend=0.0)
            below = self._link[index]
            self._add(rows[index], below, -widths[0])
            for step in range(1, count):
                if widths[step] > 0 or step <= lowest[index]:
                    rise_w = link.power_steps_w[step] - link.power_steps_w[step - 1]
                    above = self._binaries([rise_w], step <= lowest[index])
                    self._add(rows[index], above, -widths[step])
                    self._at_most(above, below)
                    self._steps.append((int(above[0]), index, step))
                    below = above[0]

    def _connect(self, first: Indices) -> None:
        problem, graph = self._problem, self._problem.graph
        self._at_most(self._link, self._switch[graph.tail])
        self._at_most(self._direction, self._link)
        one_way = first[problem.protected[first]] if problem.protect else first
        rows = self._at_most(self._direction[one_way], self._link[one_way])
        self._add(rows, self._direction[problem.reverse[one_way]], 1.0)

        roots = [group[0] for group in problem.groups]
        others = np.setdiff1d(np.arange(len(graph.dpids)), roots)
        slack = np.zeros(len(graph.dpids))
        slack[roots] = np.inf
        for sign in (1.0, -1.0) if problem.protect else (1.0,):
            tokens = self._amounts(len(graph.links))
            rows = self._constraints(-slack, slack)
            self._conserve(tokens, rows)
            self._add(rows[others], self._switch[others], sign)
            self._at_most(tokens, self._direction, len(graph.dpids))

            # Implied by the tokens, but only in whole numbers. They tighten the relaxation.
            inner, outer = (graph.head, graph.tail) if sign > 0 else (graph.tail, graph.head)
            rows = self._constraints(-slack, np.inf)
            self._add(rows[inner], self._direction, 1.0)
            self._add(rows, self._switch, -1.0)
            for inside in self._sides():
                crossing = self._direction[inside[inner] & ~inside[outer]]
                self._add(self._constraints([1.0], np.inf), crossing, 1.0)

    def _sides(self) -> Iterable[Awake]:
        """Sets of switches that tokens must enter: each domain, or the rest if it has the root."""
        problem = self._problem
        domains = np.array([switch.domain for switch in problem.graph.network.switches.values()])
        for domain in np.unique(domains):
            for group in problem.groups:
                inside = (domains == domain) ^ (domains[group[0]] == domain)
                if inside[group].any():
                    yield inside
        for group in problem.groups:
            if len(group) > 1:
                yield np.arange(len(domains)) != group[0]

    def _values(self, start: Solution) -> dict[int, float]:
        """The value of each binary variable in ``start``."""
        problem, graph = self._problem, self._problem.graph
        undirected = problem.undirected(start.awake)
        order = np.zeros(len(graph.dpids))
        down = ~problem.everything
        for group in problem.groups:
            for rank, (parent, child) in enumerate(nx.dfs_edges(undirected, group[0]), start=1):
                order[child] = rank
                index = int(min(undirected[parent][child]))
                down[index if graph.tail[index] == parent else problem.reverse[index]] = True
        # Down a depth-first tree and up every other link, each switch gets back to the root.
        up = start.awake & (order[graph.tail] > order[graph.head])
        up &= ~down[problem.reverse] | (problem.protect & ~problem.protected)
        steps = problem.steps(problem.carried_bps(start.plan))
        columns = np.concatenate([self._link, self._switch, self._direction])
        chosen = np.concatenate([start.awake, problem.awake_switches(start.awake), down | up])
        values = dict(zip(columns.tolist(), chosen.astype(float).tolist(), strict=True))
        return values | {column: float(step <= steps[index]) for column, index, step in self._steps}

    def _route(self, values: dict[int, float]) -> Plan | None:
        """The shortest routes that keep every link on its step. Power alone leaves them winding."""
        highs = self._build(fixed=values)
        highs.setOptionValue("time_limit", _ROUTING_LIMIT_S)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found = np.array(highs.getSolution().col_value)
        routes: dict[Pair, tuple[Route, ...]] = {}
        for dst, columns in self._flow.items():
            routes.update(self._decompose(dst, found[columns]))
        return Plan(routes)

    def _decompose(self, dst: int, flow: Floats) -> dict[Pair, tuple[Route, ...]]:
        graph = self._problem.graph
        left = dict(self._supply[dst])
        taken: dict[int, dict[Path, float]] = defaultdict(dict)
        while left:
            paths = graph.tree(dst, np.where(flow > _NOTHING, 1.0, np.inf))
            left = {src: rest for src, rest in left.items() if rest > _NOTHING and src in paths}
            for src in left:
                links = graph.indices(paths[src])
                if (amount := min(left[src], float(flow[links].min()))) > _NOTHING:
                    taken[src][paths[src]] = amount
                    flow[links] -= amount
                    left[src] -= amount
        return {
            Pair(src, dst): tuple(Route(p, part / sum(parts.values())) for p, part in parts.items())
            for src, parts in taken.items()
        }

    def _binaries(self, cost_w: ArrayLike, at_least: ArrayLike = 0.0) -> Indices:
        return _append(self._columns, cost_w, at_least, 1.0)

    def _amounts(self, count: int) -> Indices:
        return _append(self._columns, np.zeros(count), 0.0, np.inf)

    def _constraints(self, lower: ArrayLike, upper: ArrayLike) -> Indices:
        return _append(self._rows, lower, upper)

    def _add(self, rows: ArrayLike, columns: ArrayLike, factor: float) -> None:
        at, of = np.broadcast_arrays(np.atleast_1d(rows), np.atleast_1d(columns))
        self._entries.append((at, of, np.full(len(at), factor)))

    def _at_most(self, smaller: Indices, larger: ArrayLike, times: float = 1.0) -> Indices:
        rows = self._constraints(np.full(len(smaller), -np.inf), 0.0)
        self._add(rows, smaller, 1.0)
        self._add(rows, larger, -times)
        return rows

    def _conserve(self, flow: Indices, rows: Indices) -> None:
        """Make each switch's row hold what leaves it less what enters."""
        self._add(rows[self._problem.graph.tail], flow, 1.0)
        self._add(rows[self._problem.graph.head], flow, -1.0)

    def _build(self, fixed: dict[int, float] | None = None) -> highspy.Highs:
        """The program; or with its binaries ``fixed``, the linear one of least total flow."""
        cost, lower, upper = np.array(self._columns).T.copy()
        integer = upper == 1.0
        if fixed is not None:
            lower[list(fixed)] = upper[list(fixed)] = list(fixed.values())
            cost, integer = (~integer).astype(float), np.zeros_like(integer)
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = coo_array((factors, (rows, columns)), (len(self._rows), len(cost))).tocsc()
        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = matrix.shape
        program.col_cost_, program.col_lower_, program.col_upper_ = cost, lower, upper
        program.row_lower_, program.row_upper_ = np.array(self._rows).T.copy()
        program.a_matrix_.start_, program.a_matrix_.index_ = matrix.indptr, matrix.indices
        program.a_matrix_.value_ = matrix.data
        if integer.any():
            program.integrality_ = [highspy.HighsVarType(int(kind)) for kind in integer]
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.passModel(program)
        return highs


def _append(table: list[Floats], *fields: ArrayLike) -> Indices:
    """Add a record for each element of the fields, and return their numbers."""
    start = len(table)
    table.extend(np.column_stack(np.broadcast_arrays(*fields)).astype(float))
    return np.arange(start, len(table))
