"""Of the routes with the most free bandwidth, the one with the fewest hops."""

from __future__ import annotations

from trunkline.model.plan import Plan, Situation
from trunkline.policies.width import WidthOptions, plan_by_width

Options = WidthOptions


def plan(situation: Situation, options: Options) -> Plan:
    """Take a longer route whenever it has more room."""
    return plan_by_width(situation, options, hops_first=False)
