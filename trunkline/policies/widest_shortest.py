"""Of the least-hop routes, the one with the most free bandwidth."""

from __future__ import annotations

from trunkline.model.plan import Plan, Situation
from trunkline.policies.width import WidthOptions, plan_by_width

Options = WidthOptions


def plan(situation: Situation, options: Options) -> Plan:
    """Never take a longer route, however full the short ones are."""
    return plan_by_width(situation, options, hops_first=True)
