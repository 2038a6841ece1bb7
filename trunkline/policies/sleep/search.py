"""Finds the links to keep awake: the heuristic first, then the MILP for the time that is left."""

from __future__ import annotations

import time
from dataclasses import replace

from trunkline.model.plan import Plan
from trunkline.policies import balanced
from trunkline.policies.sleep.heuristic import prune
from trunkline.policies.sleep.milp import MAX_FLOW_VARIABLES, SleepProgram
from trunkline.policies.sleep.problem import Awake, SleepProblem, Solution

#: Traffic on the awake links is routed by `balanced`, with its defaults.
BALANCED = balanced.Options.model_validate({})


def search(problem: SleepProblem, limit_s: float, gap: float) -> tuple[Solution, float] | None:
    """The best solution found and its gap, or None if the demands do not fit even with all awake.

    The gap is the part of the solution's power that a better one might still save.
    """
    deadline_s = time.monotonic() + limit_s

    def route(awake: Awake) -> Plan:
        return balanced.plan(replace(problem.on(awake), previous=Plan()), BALANCED)

    def power_w(solution: Solution) -> float:
        return problem.power_w(solution.awake, problem.carried_bps(solution.plan))

    best = Solution(problem.everything, route(problem.everything))
    if not problem.fits(best.plan):
        return None
    best = prune(problem, best, route, deadline_s)
    bound_w = problem.least_power_w()

    egresses = {demand.dst for demand in problem.situation.demands}
    small = len(egresses) * len(problem.graph.links) <= MAX_FLOW_VARIABLES
    if small and power_w(best) * (1 - gap) > bound_w and time.monotonic() < deadline_s:
        program = SleepProgram(problem)
        found, proven_w = program.solve(best, max(deadline_s - time.monotonic(), 0.0), gap)
        bound_w = max(bound_w, proven_w)
        if found and problem.is_sound(found.awake) and problem.fits(found.plan):
            best = min(found, best, key=power_w)
    total_w = power_w(best)
    return best, max(0.0, round(1 - bound_w / total_w, 6)) if total_w else 0.0
