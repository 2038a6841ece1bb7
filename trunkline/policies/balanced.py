"""The least maximum utilization, by weighted splits and by placing heavy flows one by one.

After that it prefers short paths, and it moves traffic only for a real gain. The numerics are in
`trunkline.policies.solver`.
"""

from __future__ import annotations

import numpy as np
from pydantic import Field

from trunkline.model.plan import Plan, Situation
from trunkline.policies.options import Fraction, PolicyOptions
from trunkline.policies.solver.flows import Placement
from trunkline.policies.solver.gain import is_gain
from trunkline.policies.solver.splits import Splits
from trunkline.policies.solver.traffic import Traffic

#: Traffic that has just changed moves for this part of ``min_gain``. What gain it leaves is then
#: too small for noise to lift over the full threshold later, so a settled plan stays as it is.
_EAGER = 0.4
#: Exact demands, as in offline planning, move for this part of the maximum utilization.
_EXACT_GAIN = 0.005


class Options(PolicyOptions):
    """When traffic moves, and how far."""

    min_gain: Fraction = Field(0.05, gt=0, le=1)
    """Steady traffic moves only to lower a link's utilization by this much."""
    busy: Fraction = Field(0.5, ge=0, le=1)
    """Longer paths are taken only to relieve the fullest links, or those above this utilization."""
    heavy: Fraction = Field(0.02, gt=0)
    """A flow is placed by itself from this part of the narrowest link's capacity."""


def plan(situation: Situation, options: Options) -> Plan:
    """Improve on the plan in force, or make a first one."""
    if not situation.network.links:
        return Plan(lower_bound=0.0)
    traffic = Traffic(situation, options.heavy)
    if not traffic.heavy.flows:
        return traffic.plan(_split(traffic, None, options), None)

    staying = traffic.heavy.staying(traffic.around_bps(traffic.splits))
    splits = _split(traffic, staying, options)
    now, rested_at = splits.utilization(traffic.problem(staying)), traffic.rested_at
    is_steady = not (traffic.heavy.disturbed.any() or traffic.rewired or traffic.is_first)
    # Searching the same traffic over and over would sooner or later find a gain in its noise.
    if is_steady and rested_at is not None and np.abs(now - rested_at).max() < options.min_gain:
        return traffic.plan(splits, staying, rested_at)
    splits, placement = _move(traffic, splits, staying, options)
    return traffic.plan(splits, placement, now if is_steady and placement is staying else None)


def _split(traffic: Traffic, placement: Placement | None, options: Options) -> Splits:
    """The splits for the light traffic, around the placed flows."""
    splits, problem = traffic.splits, traffic.problem(placement)
    if traffic.is_live:
        eager = traffic.is_shifting or traffic.rewired or traffic.heavy.disturbed.any()
        margin = options.min_gain * (_EAGER if eager else 1.0)
    elif traffic.is_first or not splits.solved_at.any():
        return splits.solved(problem, options.busy)
    else:
        margin = _EXACT_GAIN * min(splits.utilization(problem).max(), 1.0)
    return splits.reconsidered(problem, options.busy, margin, traffic.widened)


def _move(
    traffic: Traffic, splits: Splits, staying: Placement, options: Options
) -> tuple[Splits, Placement]:
    """Fit the heavy flows and the light traffic around each other."""
    heavy, graph, capped = traffic.heavy, traffic.graph, staying.capped
    disturbed = heavy.disturbed | traffic.rewired
    margin = options.min_gain * np.where(disturbed, _EAGER, 1.0)

    around_bps = traffic.around_bps(splits)
    placement = heavy.moved(around_bps, capped, margin, options.busy, shorten=bool(disturbed.any()))
    if placement.paths == staying.paths:
        placement = staying
    else:
        splits = _split(traffic, placement, options)

    # Light traffic can fill the very gaps that the flows need, though it would fit around them.
    if not capped.any() and (around_bps - graph.reserved_bps > margin * graph.capacity_bps).any():
        first = heavy.moved(graph.reserved_bps, capped, margin, options.busy, shorten=False)
        if first.paths != placement.paths:
            rest = _split(traffic, first, options)
            before = splits.utilization(traffic.problem(placement))
            if is_gain(before, rest.utilization(traffic.problem(first)), margin.min()):
                return rest, first
    return splits, placement
