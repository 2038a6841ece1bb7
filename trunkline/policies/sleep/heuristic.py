"""Puts links to sleep one at a time, emptiest first: the MILP's start, and its stand-in."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from trunkline.model.plan import Plan
from trunkline.policies.graph import Floats, by_egress
from trunkline.policies.sleep.problem import Awake, SleepProblem, Solution

#: The router that checks a round is not exact, so a round leaves it this part of each link's room.
_FILL = 0.97
_MAX_DETOURS = 8
_NOTHING_BPS = 1e-3


def prune(
    problem: SleepProblem, start: Solution, route: Callable[[Awake], Plan], deadline_s: float
) -> Solution:
    """Thin out ``start`` in rounds, at least one. After each, ``route`` lays the paths anew."""
    solution = start
    while True:
        awake = _round(problem, solution)
        if np.array_equal(awake, solution.awake) or not problem.fits(plan := route(awake)):
            return solution
        solution = Solution(awake, plan)
        if time.monotonic() >= deadline_s:
            return solution


def _round(problem: SleepProblem, solution: Solution) -> Awake:
    awake, flow_bps = solution.awake, _flows(problem, solution.plan)
    load_bps = flow_bps.sum(axis=1)
    power_w = problem.power_w(awake, load_bps)
    both_bps = load_bps + load_bps[problem.reverse]
    both_w = problem.idle_w + problem.idle_w[problem.reverse]
    for index in np.lexsort((-both_w, both_bps / both_w.clip(min=1e-9))).tolist():
        back = problem.reverse[index]
        if index > back or not awake[index] or problem.kept[index]:
            continue
        fewer = _without(problem, awake, index)
        if not _has_degrees(problem, fewer) or not problem.is_sound(fewer):
            continue
        moved_bps = flow_bps.copy()
        others = awake.copy()
        others[[index, back]] = False
        if not all(_detour(problem, others, moved_bps, one) for one in (index, back)):
            continue
        if (fewer_w := problem.power_w(fewer, moved_bps.sum(axis=1))) < power_w:
            awake, flow_bps, power_w = fewer, moved_bps, fewer_w
    return awake


def _flows(problem: SleepProblem, plan: Plan) -> Floats:
    """The load on each link (rows) towards each egress (columns)."""
    rates_bps = {(demand.src, demand.dst): demand.rate_bps for demand in problem.situation.demands}
    groups = by_egress(pair for pair in plan.routes if pair[:2] in rates_bps)
    flow_bps = np.zeros((len(problem.graph.links), len(groups)))
    for column, pairs in enumerate(groups.values()):
        routes = [(rates_bps[pair[:2]], route) for pair in pairs for route in plan.routes[pair]]
        flow_bps[:, column] = problem.graph.carry(
            [route.path for _, route in routes], [rate * route.share for rate, route in routes]
        )
    return flow_bps


def _without(problem: SleepProblem, awake: Awake, index: int) -> Awake:
    """``awake`` less one link, and less the dead ends that this leaves."""
    tail = problem.graph.tail
    awake = awake.copy()
    leaving = np.array([index])
    while leaving.size:
        awake[leaving] = awake[problem.reverse[leaving]] = False
        dead_end = (
            np.bincount(tail[awake], minlength=len(problem.required)) == 1
        ) & ~problem.required
        leaving = np.flatnonzero(awake & dead_end[tail])
    return awake


def _has_degrees(problem: SleepProblem, awake: Awake) -> bool:
    """A quick test that rules out most unsound sets: a switch's one protected link is a bridge."""
    return not (np.bincount(problem.graph.tail[awake & problem.protected]) == 1).any()


def _detour(problem: SleepProblem, awake: Awake, flow_bps: Floats, index: int) -> bool:
    """Send a sleeping link's load around it, or say that there is no room.

    Links that become a dead end are emptied by this too: the detour runs back along them, and
    cancels against the load that led there.
    """
    graph, link = problem.graph, problem.graph.links[index]
    for _ in range(_MAX_DETOURS):
        left_bps = flow_bps[index].sum()
        if left_bps <= _NOTHING_BPS:
            return True
        load_bps = flow_bps.sum(axis=1)
        free_bps = np.where(awake, _FILL * problem.room_bps - load_bps, 0.0)
        cost = np.where(free_bps > _NOTHING_BPS, 1 + left_bps / free_bps.clip(min=1e-9), np.inf)
        path = graph.tree(link.dst.switch, cost).get(link.src.switch)
        if not path:
            return False
        links = graph.indices(path)
        moved_bps = flow_bps[index] * min(1.0, free_bps[links].min() / left_bps)
        flow_bps[index] -= moved_bps
        flow_bps[links] += moved_bps
        # Traffic that would go out and come back over one link does neither.
        back = problem.reverse[links]
        cancelled_bps = np.minimum(flow_bps[links], flow_bps[back])
        flow_bps[links] -= cancelled_bps
        flow_bps[back] -= cancelled_bps
    return bool(flow_bps[index].sum() <= _NOTHING_BPS)
