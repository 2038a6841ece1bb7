"""Divides traffic into the parcels that a policy can move: flows, and the rest of each pair."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from trunkline.model.plan import Pair, Plan, Route, Situation
from trunkline.model.topology import Path
from trunkline.model.traffic import FlowKey
from trunkline.policies.evaluate import unplaced_bps
from trunkline.policies.graph import Graph

#: Below this rate a flow, such as a control connection, is left to follow its pair's route.
IDLE_BPS = 10e3
#: Counters are read at different moments, and disagree by up to this part of the rate.
RATE_NOISE = 0.1
#: A path of its own can cost a label in each switch, so only the largest parcels get one.
MAX_OWN_PATHS = 2000


class Parcel(NamedTuple):
    """Traffic that takes one path. ``path`` is where it is now, and empty if it is nowhere."""

    key: FlowKey | Pair
    src: int
    dst: int
    rate_bps: float
    path: Path


def parcels(situation: Situation, graph: Graph) -> tuple[list[Parcel], list[Parcel]]:
    """The flows worth placing, in order of appearance, and each pair's rest, largest first."""
    previous = situation.previous
    busy = [f for f in situation.flows if f.rate_bps >= IDLE_BPS or f.key in previous.flows]
    flows = []
    for flow in busy:
        # The last plan may not have reached the switch yet, so it counts before what was seen.
        known = (previous.flows.get(flow.key, ()), flow.path)
        path = next((p for p in known if joins(graph, p, flow.src, flow.dst)), ())
        flows.append(Parcel(flow.key, flow.src, flow.dst, flow.rate_bps, path))
    noise_bps: dict[Pair, float] = defaultdict(float)
    for flow in busy:
        noise_bps[Pair(flow.src, flow.dst)] += RATE_NOISE * flow.rate_bps
    rests = []
    for pair, rest_bps in unplaced_bps(situation.demands, busy).items():
        rate_bps = rest_bps if rest_bps > noise_bps.get(pair, 0.0) else 0.0
        rests.append(
            Parcel(pair, pair.src, pair.dst, rate_bps, present_route(previous, graph, pair))
        )
    return flows, sorted(rests, key=lambda parcel: -parcel.rate_bps)


def present_route(previous: Plan, graph: Graph, pair: Pair) -> Path:
    """The pair's route in the last plan, if it had just one and that is still whole."""
    routes = previous.routes.get(pair, ())
    return routes[0].path if len(routes) == 1 and joins(graph, routes[0].path, *pair[:2]) else ()


def joins(graph: Graph, path: Path, src: int, dst: int) -> bool:
    """Whether ``path`` still leads from ``src`` to ``dst``. Hosts move, and cables are moved."""
    if not graph.holds(path):
        return False
    reached = (graph.network.links[port].dst.switch for port in path)
    return (src, *reached) == (*(port.switch for port in path), dst)


def plan_of(paths: Mapping[FlowKey | Pair, Path]) -> Plan:
    """The plan that puts each parcel on its path."""
    return Plan(
        routes={key: (Route(path),) for key, path in paths.items() if isinstance(key, Pair)},
        flows={key: path for key, path in paths.items() if isinstance(key, FlowKey)},
    )
