"""Gives each new flow between two domains the next trunk route in turn."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cache

from pydantic import Field

from trunkline.model.plan import Pair, Plan, Situation
from trunkline.model.topology import Path
from trunkline.model.traffic import FlowKey
from trunkline.policies.alternatives import Alternatives
from trunkline.policies.ecmp import equal_cost_routes
from trunkline.policies.graph import Graph
from trunkline.policies.options import PolicyOptions, Seconds
from trunkline.policies.parcels import MAX_OWN_PATHS, joins, plan_of

FOLLOWS_NEW_FLOWS = True

#: A scan opens flows without end, and must not fill the memory.
MAX_REMEMBERED = 20_000


class Options(PolicyOptions):
    remember: Seconds = Field(60.0, ge=0)
    """A flow that returns within this time gets the route that it had."""


@dataclass(frozen=True)
class Memory:
    """How many turns have been taken, and the path and last sighting of each that took one."""

    turns: Counter[tuple[bool, str, str]] = field(default_factory=Counter)
    seen: dict[FlowKey | Pair, tuple[Path, float]] = field(default_factory=dict)


def plan(situation: Situation, options: Options) -> Plan:
    """Deal out the flows, and in a turn of their own the pairs, for traffic that is no flow."""
    graph = Graph(situation.network)
    alternatives = Alternatives(graph)
    memory = situation.previous.memory
    memory = memory if isinstance(memory, Memory) else Memory()
    turns, now_s = memory.turns.copy(), situation.time_s

    @cache
    def choices(src: int, dst: int) -> list[Path]:
        if alternatives.single_domain:
            return [
                route.path for route in equal_cost_routes(graph, [Pair(src, dst)])[Pair(src, dst)]
            ]
        return alternatives.over_trunks(src, dst)

    largest = sorted(situation.demands, key=lambda demand: -demand.rate_bps)[:MAX_OWN_PATHS]
    waiting: dict[FlowKey | Pair, Pair] = {f.key: Pair(f.src, f.dst) for f in situation.flows}
    waiting.update((Pair(d.src, d.dst), Pair(d.src, d.dst)) for d in largest)

    paths: dict[FlowKey | Pair, Path] = {}
    for key, (src, dst, _) in waiting.items():
        path, seen_s = memory.seen.get(key, ((), now_s))
        fresh = key in situation.previous.flows or now_s - seen_s <= options.remember
        if fresh and joins(graph, path, src, dst):
            paths[key] = path
        elif routes := choices(src, dst):
            queue = (isinstance(key, Pair), alternatives.domain[src], alternatives.domain[dst])
            paths[key] = routes[turns[queue] % len(routes)]
            turns[queue] += 1

    gone = [
        (key, (path, seen_s))
        for key, (path, seen_s) in memory.seen.items()
        if key not in paths and now_s - seen_s <= options.remember
    ]
    seen = dict(gone[-MAX_REMEMBERED:]) | {key: (path, now_s) for key, path in paths.items()}
    return replace(plan_of(paths), memory=Memory(turns, seen))
