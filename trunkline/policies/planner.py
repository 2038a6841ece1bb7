"""Turns a situation and a policy into a complete, checked plan."""

from __future__ import annotations

from dataclasses import replace

from trunkline.model.errors import TrunklineError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Pair, Plan, Situation
from trunkline.policies.drains import usable
from trunkline.policies.graph import Graph, edge_pairs
from trunkline.policies.registry import Registry, describe_exception
from trunkline.policies.validation import InvalidPlanError, validated

__all__ = ["make_plan", "usable"]


def make_plan(
    situation: Situation, choice: PolicyChoice, registry: Registry, *, all_pairs: bool = True
) -> Plan:
    """Run the policy, check its plan, and give least-hop routes to the pairs that it left out."""
    policy, options = registry.load(choice.name), registry.options(choice)
    network, no_transit = usable(situation)
    view = replace(situation, network=network)
    try:
        plan = validated(view, policy.plan(view, options))
    except InvalidPlanError as error:
        raise TrunklineError(f"policy {choice.name} made an invalid plan: {error}") from None
    except (Exception, SystemExit) as error:
        fault = describe_exception(error, policy.file)
        raise TrunklineError(f"policy {choice.name} failed: {fault}") from error
    pairs = edge_pairs(network) if all_pairs else [Pair(d.src, d.dst) for d in situation.demands]
    graph = Graph(network.without(plan.asleep), no_transit)
    filled = graph.routes(pair for pair in pairs if pair not in plan.routes)
    return replace(plan, routes={**plan.routes, **filled})
