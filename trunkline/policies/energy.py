"""Puts to sleep the links that the traffic can do without, for the least modelled power.

Links wake at once, and go to sleep only after a quiet spell and with room to spare. One plan
does one or the other, so no link is ever traded for another.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from pydantic import Field

from trunkline.model.plan import Pair, Plan, Situation
from trunkline.model.traffic import PROTOCOLS, Demand
from trunkline.policies import balanced
from trunkline.policies.drains import islands
from trunkline.policies.options import Fraction, PolicyOptions, Seconds
from trunkline.policies.sleep.problem import Awake, SleepProblem, Solution
from trunkline.policies.sleep.search import BALANCED, search

SLEEPS_LINKS = True

#: Links sleep only if the traffic could grow by this much without waking them.
_MARGIN = 1.25
#: On a link this full, TCP sends what it can and not what it wants.
_SATURATED = 0.85
#: What such traffic is taken to want. If that is too little, the next plan doubles it again.
_GROWTH = 2.0
#: A sleep shorter than this many holds was a mistake, and doubles the next hold up to the limit.
_SHORT_SLEEP_HOLDS = 3
_MAX_PATIENCE = 32


class Options(PolicyOptions):
    ceiling: Fraction = Field(0.8, gt=0, le=1)
    """The highest utilization of a link while others sleep."""
    protect: bool = True
    """Keep a backup awake for every awake link that has one."""
    hold: Seconds = Field(10.0, ge=0)
    """How long traffic must stay low before more links sleep."""
    time_limit: Seconds = Field(1.0, gt=0)
    """How long to search. The heuristic's first round always finishes."""
    gap: Fraction = Field(0.01, ge=0, lt=1)
    """Stop searching once the power is proven to be this close to the least."""


@dataclass(frozen=True)
class Memory:
    """Each pair's peak rate in the present quiet spell, and what came of the last change."""

    quiet_since_s: float
    peaks_bps: Mapping[Pair, float] = field(default_factory=dict)
    slept_at_s: float | None = None
    patience: int = 1
    gap: float = 0.0
    balanced: object = None


def plan(situation: Situation, options: Options) -> Plan:
    """Wake what the traffic needs, or after a quiet spell put to sleep what it does not."""
    problem = SleepProblem(situation, options.ceiling, options.protect)
    previous, now_s = situation.previous, situation.time_s
    memory = previous.memory if isinstance(previous.memory, Memory) else Memory(now_s)
    first = memory is not previous.memory and not previous.asleep

    awake = problem.awake_without(previous.asleep) | problem.kept
    present = _routed(problem, awake, memory) if problem.is_sound(awake) else None
    wanted = _wanted(problem)
    if present is None or not problem.fits(present.plan) or wanted != situation.demands:
        solution, gap = _wake(problem, awake, present, wanted, memory, options)
        if present and (solution.awake & ~awake).any() and memory.slept_at_s is not None:
            short = now_s - memory.slept_at_s < _SHORT_SLEEP_HOLDS * memory.patience * options.hold
            patience = min(2 * memory.patience, _MAX_PATIENCE) if short else 1
            memory = replace(memory, patience=patience, slept_at_s=None)
        memory = replace(memory, quiet_since_s=now_s, peaks_bps={}, gap=gap)
    else:
        peaks_bps = dict(memory.peaks_bps)
        for demand in situation.demands:
            pair = Pair(demand.src, demand.dst)
            peaks_bps[pair] = max(peaks_bps.get(pair, 0.0), demand.rate_bps)
        solution, memory = present, replace(memory, peaks_bps=peaks_bps)
        if first or now_s - memory.quiet_since_s >= memory.patience * options.hold:
            # Demands with no history and no flows are a planner's figures, which have no noise.
            margin = 1.0 if first and not situation.flows else _MARGIN
            solution, gap = _sleep(problem, present, margin, memory, options)
            slept_at_s = now_s if (awake & ~solution.awake).any() else memory.slept_at_s
            memory = Memory(now_s, {}, slept_at_s, memory.patience, gap)
    return _reported(problem, solution, memory)


def _routed(problem: SleepProblem, awake: Awake, memory: Memory) -> Solution:
    """The traffic as `balanced` carries it on these links, heavy flows placed."""
    situation = problem.on(awake)
    links = situation.network.links
    flows = tuple(
        flow if all(port in links for port in flow.path) else replace(flow, path=())
        for flow in situation.flows
    )
    previous = replace(situation.previous, memory=memory.balanced)
    situation = replace(situation, flows=flows, previous=previous)
    return Solution(awake, balanced.plan(situation, BALANCED))


def _wanted(problem: SleepProblem) -> tuple[Demand, ...]:
    """The demands, with more for the TCP flows that a saturated link holds back."""
    graph, situation = problem.graph, problem.situation
    flows = [flow for flow in situation.flows if graph.holds(flow.path)]
    seen_bps = graph.carry([flow.path for flow in flows], [flow.rate_bps for flow in flows])
    full = graph.load_bps.clip(min=seen_bps) >= _SATURATED * graph.capacity_bps
    held_bps: dict[tuple[int, int], float] = {}
    for flow in flows:
        if flow.key.protocol == PROTOCOLS["tcp"] and full[graph.indices(flow.path)].any():
            held_bps[flow.src, flow.dst] = held_bps.get((flow.src, flow.dst), 0.0) + flow.rate_bps
    return tuple(
        replace(d, rate_bps=d.rate_bps + (_GROWTH - 1) * held_bps[d.src, d.dst])
        if (d.src, d.dst) in held_bps
        else d
        for d in situation.demands
    )


def _wake(
    problem: SleepProblem,
    awake: Awake,
    present: Solution | None,
    wanted: tuple[Demand, ...],
    memory: Memory,
    options: Options,
) -> tuple[Solution, float]:
    """The links that are awake, and as few more as carry ``wanted``. Failing that, all."""
    if not awake.all():
        situation = replace(problem.situation, demands=wanted, flows=())
        keep = problem.asleep(~awake)
        larger = SleepProblem(situation, options.ceiling, options.protect, keep)
        if found := search(larger, options.time_limit, options.gap):
            solution = _routed(problem, found[0].awake, memory)
            if problem.fits(solution.plan):
                return solution, found[1]
    elif present:
        return present, 0.0
    return _routed(problem, problem.everything, memory), 0.0


def _sleep(
    problem: SleepProblem, present: Solution, margin: float, memory: Memory, options: Options
) -> tuple[Solution, float]:
    """As few of the awake links as carry the recent peaks, times ``margin``."""
    peaks = tuple(Demand(p.src, p.dst, margin * rate) for p, rate in memory.peaks_bps.items())
    situation = problem.on(present.awake)
    smaller = SleepProblem(
        replace(situation, demands=_connected(situation, peaks), flows=()),
        options.ceiling,
        options.protect,
    )
    found = search(smaller, options.time_limit, options.gap)
    if found is None:
        return present, memory.gap
    solution, gap = found
    awake = present.awake & problem.awake_without(smaller.asleep(solution.awake))
    if margin == 1.0:
        return Solution(awake, solution.plan), gap
    if (awake == present.awake).all():
        return present, gap
    # The search splits traffic at will, but a flow takes one path.
    routed = _routed(problem, awake, memory)
    return (routed, gap) if problem.fits(routed.plan, 1 / margin**0.5) else (present, memory.gap)


def _connected(situation: Situation, demands: tuple[Demand, ...]) -> tuple[Demand, ...]:
    """Those of the demands, which may be from before a failure, that still have a way."""
    island = islands(situation.network)
    return tuple(d for d in demands if d.src in island and island[d.src] == island.get(d.dst))


def _reported(problem: SleepProblem, solution: Solution, memory: Memory) -> Plan:
    """The plan, with its power beside that of least-hop routes with nothing asleep."""
    awake, routed = solution
    least_hop = problem.graph.routes(Pair(d.src, d.dst) for d in problem.situation.demands)
    figures = {
        "power_w": problem.power_w(awake, problem.carried_bps(routed)),
        "awake_power_w": problem.power_w(problem.everything, problem.carried_bps(Plan(least_hop))),
        "gap": memory.gap,
    }
    overloaded = f"the traffic does not fit under the ceiling of {problem.ceiling:.0%}"
    return Plan(
        routes=routed.routes,
        flows=routed.flows,
        asleep=problem.asleep(awake),
        figures=figures,
        notes=() if problem.fits(routed) else (f"{overloaded}, so every link is awake",),
        memory=replace(memory, balanced=routed.memory),
    )
