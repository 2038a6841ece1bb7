"""The route with the least delay, around links that are nearly full."""

import numpy as np
from pydantic import Field

from trunkline.model.plan import Pair, Plan, Route, Situation
from trunkline.policies.graph import Graph
from trunkline.policies.options import Fraction, PolicyOptions, Seconds


class Options(PolicyOptions):
    per_hop: Seconds = Field(0.0001, gt=0)
    """The time that a switch adds."""
    ceiling: Fraction = Field(0.8, gt=0)
    """Avoid links that would be fuller than this."""


def plan(situation: Situation, options: Options) -> Plan:
    graph = Graph(situation.network)
    delay_s = graph.delay_s + options.per_hop
    room_bps = options.ceiling * graph.capacity_bps - graph.reserved_bps
    routes = {}
    for demand in sorted(situation.demands, key=lambda demand: -demand.rate_bps):
        cost = np.where(room_bps >= demand.rate_bps, delay_s, np.inf)
        if path := graph.tree(demand.dst, cost).get(demand.src):
            routes[Pair(demand.src, demand.dst)] = (Route(path),)
            room_bps[graph.indices(path)] -= demand.rate_bps
    return Plan(routes=routes)
