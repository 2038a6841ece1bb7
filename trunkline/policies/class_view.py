"""What a policy is shown: one class's traffic, as best effort, on the links that it may use."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from trunkline.model.plan import Pair, Plan, Route, Situation
from trunkline.model.topology import Network
from trunkline.model.traffic import BEST_EFFORT, Demand
from trunkline.policies.drains import islands
from trunkline.policies.evaluate import unplaced_bps
from trunkline.policies.graph import Floats, Graph
from trunkline.policies.route_table import RouteTable


def traffic_of(situation: Situation, classes: Collection[str]) -> Situation:
    """The situation with only these classes' traffic, as best effort, and one demand a pair.

    Traffic of a class that the intent no longer has is best effort's.
    """
    defined = {traffic_class.name for traffic_class in situation.intent.classes}

    def wanted(name: str) -> bool:
        return (name if name in defined else BEST_EFFORT) in classes

    demands = [d for d in situation.demands if d.src != d.dst and wanted(d.traffic_class)]
    if len({(d.src, d.dst) for d in demands if d.traffic_class == BEST_EFFORT}) < len(demands):
        merged = unplaced_bps([Demand(d.src, d.dst, d.rate_bps) for d in demands], ())
        demands = [Demand(pair.src, pair.dst, rate_bps) for pair, rate_bps in merged.items()]
    flows = tuple(
        replace(flow, traffic_class=BEST_EFFORT)
        for flow in situation.flows
        if flow.src != flow.dst and wanted(flow.traffic_class)
    )
    return replace(situation, demands=tuple(demands), flows=flows, pinned_bps={})


def previous_of(previous: Plan, traffic_class: str, memory: object) -> Plan:
    """One class's part of the last plan, as best effort's."""
    routes = previous.routes
    if traffic_class != BEST_EFFORT:
        own = {Pair(p.src, p.dst): r for p, r in routes.items() if p.traffic_class == traffic_class}
        shared = {pair: r for pair, r in routes.items() if pair.traffic_class == BEST_EFFORT}
        return Plan(routes=shared | own, flows=previous.flows, memory=memory)
    if not isinstance(routes, RouteTable) and any(p.traffic_class != BEST_EFFORT for p in routes):
        routes = {pair: r for pair, r in routes.items() if pair.traffic_class == BEST_EFFORT}
    return replace(previous, routes=routes, pins={}, broken_pins={}, memory=memory)


def as_class(
    routes: Mapping[Pair, tuple[Route, ...]], traffic_class: str
) -> Mapping[Pair, tuple[Route, ...]]:
    """Routes that were made as best effort's, under the name of their class."""
    if traffic_class == BEST_EFFORT:
        return routes
    return {Pair(pair.src, pair.dst, traffic_class): r for pair, r in routes.items()}


def view_of(traffic: Situation, graph: Graph, reserved_bps: Floats) -> Situation:
    """The situation for a policy: no drained switch, and no traffic that it cannot route."""
    links = (
        replace(link, reserved_bps=reserved)
        for link, reserved in zip(graph.links, reserved_bps.tolist(), strict=True)
    )
    network = Network.of(graph.network.switches.values(), links).without((), graph.no_transit)
    island = {dpid: min(pieces) for dpid, pieces in islands(network).items()}

    def routable(src: int, dst: int) -> bool:
        return src in island and island[src] == island.get(dst)

    flows = tuple(
        flow if all(port in network.links for port in flow.path) else replace(flow, path=())
        for flow in traffic.flows
        if routable(flow.src, flow.dst)
    )
    placed = traffic.previous.flows
    previous = replace(
        traffic.previous, flows={flow.key: placed[flow.key] for flow in flows if flow.key in placed}
    )
    demands = tuple(demand for demand in traffic.demands if routable(demand.src, demand.dst))
    return replace(traffic, network=network, demands=demands, flows=flows, previous=previous)
