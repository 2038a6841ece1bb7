"""Holds a class to its delay bound, whichever policy routed it."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

from trunkline.model.plan import Pair, Plan, Route
from trunkline.model.topology import Network, Path
from trunkline.policies.delays import Delays
from trunkline.policies.frontier import FrontierSearch, meets
from trunkline.policies.graph import Graph
from trunkline.policies.parcels import joins


def enforce_bound(graph: Graph, plan: Plan, previous: Plan, delays: Delays, bound_s: float) -> Plan:
    """``plan`` without the paths that are too slow. A pair left with none gets one that is not."""
    search, delay_s = FrontierSearch(graph), delays.per_link(graph)

    @cache
    def fast_paths(dst: int) -> dict[int, Path]:
        return search.within(dst, delay_s, bound_s)

    routes = {}
    for pair, proposed in plan.routes.items():
        used = [r.path for r in previous.routes.get(pair, ()) if joins(graph, r.path, *pair[:2])]
        fit = [route for route in proposed if meets(delays.of(route.path), bound_s)]
        # Traffic does not move to a path that only just meets the bound, if it can stay.
        kept = [r for r in fit if not used or r.path in used or delays.well_within(r.path, bound_s)]
        if kept:
            total = sum(route.share for route in kept)
            routes[pair] = tuple(Route(path, share / total) for path, share in kept)
        else:
            best = fast_paths(pair.dst)[pair.src]
            staying = (path for path in used if delays.tolerates(path, best, bound_s))
            routes[pair] = (Route(next(staying, best)),)
    flows = {
        key: path
        for key, path in plan.flows.items()
        if meets(delays.of(path), bound_s)
        and (
            delays.well_within(path, bound_s)
            or previous.flows.get(key) == path
            or _in_use(graph, path, routes)
        )
    }
    bounded = replace(plan, routes=routes, flows=flows)
    return replace(bounded, notes=plan.notes + unmet_bound(graph.network, bounded, delays, bound_s))


def _in_use(graph: Graph, path: Path, routes: dict[Pair, tuple[Route, ...]]) -> bool:
    src, *_, dst = graph.network.nodes(path)
    return any(route.path == path for route in routes.get(Pair(src, dst), ()))


def unmet_bound(network: Network, plan: Plan, delays: Delays, bound_s: float) -> tuple[str, ...]:
    """A note on the pairs whose routes exceed the bound, if there are any."""
    totals_s = ((delays.of(routes[0].path), pair) for pair, routes in plan.routes.items())
    late = [(total_s, pair) for total_s, pair in totals_s if not meets(total_s, bound_s)]
    if not late:
        return ()
    worst_s, pair = max(late)
    src, dst = network.switches[pair.src].title, network.switches[pair.dst].title
    return (
        f"no route meets the bound of {bound_s * 1e3:g} ms for {len(late)} of the pairs, which "
        f"take their fastest; the slowest is {src} to {dst}, at {worst_s * 1e3:.1f} ms",
    )
