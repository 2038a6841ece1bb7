"""One least-hop route for each pair of switches, whatever the load."""

from __future__ import annotations

from trunkline.model.plan import Pair, Plan, Situation
from trunkline.policies.graph import Graph
from trunkline.policies.options import PolicyOptions

FOLLOWS_LOAD = False


def plan(situation: Situation, options: PolicyOptions) -> Plan:
    """Route the pairs that have demand. Those left out get least-hop routes too, as always."""
    pairs = [Pair(demand.src, demand.dst) for demand in situation.demands]
    return Plan(routes=Graph(situation.network).routes(pairs))
