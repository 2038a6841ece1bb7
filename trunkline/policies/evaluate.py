"""What a plan does to the network: the load on its links, and the switches left unreachable."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress
from operator import attrgetter, itemgetter, not_

import numpy as np

from trunkline.model.plan import Pair, Plan, Route, Situation
from trunkline.model.topology import Port
from trunkline.model.traffic import Demand, Flow
from trunkline.policies.drains import cut_off
from trunkline.policies.graph import Floats, Graph
from trunkline.policies.route_table import RouteTable, made

__all__ = [
    "carried_bps",
    "cut_off",
    "link_loads",
    "max_utilization",
    "pairs_of",
    "routes_of",
    "unplaced_bps",
    "unrouted",
]


def link_loads(situation: Situation, plan: Plan) -> dict[Port, float]:
    """The bit/s on every link direction, with what the network has reserved on it.

    Pins and placed flows count on their paths, and the rest of each demand by its routes' shares.
    Traffic without a route, or whose route has lost a link, is left out.
    """
    graph = Graph(situation.network)
    load_bps = graph.reserved_bps + carried_bps(graph, situation, plan)
    return dict(zip(graph.ports, load_bps.tolist(), strict=True))


def max_utilization(situation: Situation, plan: Plan) -> float:
    """The load of the fullest link direction, as a part of its capacity."""
    links = situation.network.links
    loads = link_loads(situation, plan).items()
    return max((load / links[port].capacity_bps for port, load in loads if load), default=0.0)


def carried_bps(graph: Graph, situation: Situation, plan: Plan) -> Floats:
    """The load that the situation's traffic puts on each link of ``graph``."""
    placed = [flow for flow in situation.flows if flow.key in plan.flows]
    if isinstance(table := plan.routes, RouteTable) and not placed and table.ports == graph.ports:
        pinned_bps = carried_bps(graph, replace(situation, demands=()), Plan(pins=plan.pins))
        return pinned_bps + table.loads_bps(situation.demands)
    rest_bps = unplaced_bps(situation.demands, placed)
    choices = routes_of(plan, rest_bps)
    routes = list(chain.from_iterable(choices))
    paths = [
        *(plan.flows[flow.key] for flow in placed),
        *(pin.path for pin in plan.pins.values()),
        *map(itemgetter(0), routes),
    ]
    whole_bps = np.repeat(list(rest_bps.values()), np.fromiter(map(len, choices), np.intp))
    rates_bps = np.concatenate(
        [
            [flow.rate_bps for flow in placed],
            [situation.pinned_bps.get(name, 0.0) for name in plan.pins],
            whole_bps * list(map(itemgetter(1), routes)),
        ]
    )
    try:
        return graph.carry(paths, rates_bps)
    except KeyError:
        return graph.carry([path if graph.holds(path) else () for path in paths], rates_bps)


def unplaced_bps(demands: Sequence[Demand], placed: Iterable[Flow]) -> dict[Pair, float]:
    """What is left of each pair's demand for its routes, once these flows are taken out."""
    rest: dict[Pair, float] = defaultdict(float)
    for pair, demand in zip(pairs_of(demands), demands, strict=True):
        rest[pair] += demand.rate_bps
    for flow in placed:
        pair = Pair(flow.src, flow.dst, flow.traffic_class)
        # Flows and demands are sampled apart, so the flows can add up to more.
        rest[pair] = max(0.0, rest[pair] - flow.rate_bps)
    return dict(rest)


def unrouted(plan: Plan, demands: Sequence[Demand]) -> tuple[Demand, ...]:
    """The demands that have no route."""
    if isinstance(plan.routes, RouteTable):
        return tuple(compress(demands, (~plan.routes.serves(demands)).tolist()))
    return tuple(compress(demands, map(not_, routes_of(plan, pairs_of(demands)))))


def pairs_of(traffic: Iterable[Demand | Flow]) -> Iterator[Pair]:
    """The pair of each."""
    return made(Pair, map(attrgetter(*Pair._fields), traffic))


def routes_of(plan: Plan, pairs: Iterable[Pair]) -> list[tuple[Route, ...]]:
    """The routes that each pair's traffic takes: those of its class, or else best effort's."""
    find = plan.routes.get
    return [find(pair) or find(Pair(pair.src, pair.dst), ()) for pair in pairs]
