"""An even split at each hop over the least-hop routes, whatever the load."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable

from trunkline.model.plan import Pair, Plan, Route, Situation
from trunkline.model.topology import Link, Port
from trunkline.policies.graph import Graph, by_egress, edge_pairs
from trunkline.policies.options import PolicyOptions

FOLLOWS_LOAD = False

MAX_ROUTES = 8
#: A switch needs a label for each of its routes to each egress, and has about this many.
LABELS_PER_SWITCH = 3500


def plan(situation: Situation, options: PolicyOptions) -> Plan:
    """Split every pair, so that the routes are there before its traffic is."""
    pairs = edge_pairs(situation.network)
    return Plan(routes=equal_cost_routes(Graph(situation.network), pairs))


def equal_cost_routes(graph: Graph, pairs: Iterable[Pair]) -> dict[Pair, tuple[Route, ...]]:
    """The least-hop routes of each connected pair. Each continues as a route of its next switch."""
    egresses = max(len(graph.network.edge_switches), 1)
    limit = max(1, min(MAX_ROUTES, LABELS_PER_SWITCH // egresses))
    routes: dict[Pair, tuple[Route, ...]] = {}
    for dst, arriving in by_egress(pairs).items():
        onward: dict[int, list[Link]] = defaultdict(list)
        for index in graph.next_links(dst).tolist():
            onward[graph.ports[index].switch].append(graph.links[index])
        known: dict[int, tuple[Route, ...]] = {dst: (Route(()),)}
        for switch, links in onward.items():
            known[switch] = tuple(
                Route((link.src, *rest.path), rest.share / len(links))
                for link in links
                for rest in known[link.dst.switch]
            )
            if len(known[switch]) > limit:
                known[switch] = _thin(known[switch], limit, turn=switch + dst)
        routes.update((pair, known[pair.src]) for pair in arriving if pair.src in onward)
    return routes


def _thin(routes: tuple[Route, ...], limit: int, turn: int) -> tuple[Route, ...]:
    """Keep the routes that overlap least, with an even share for each first hop.

    ``turn`` varies the winner of ties from pair to pair, so that no link is left out by all.
    """
    start = turn % len(routes)
    left = [*routes[start:], *routes[:start]]
    uses: Counter[Port] = Counter()
    kept: list[Route] = []
    for _ in range(limit):
        best = min(left, key=lambda r: (uses[r.path[0]], sum(uses.get(p, 0) for p in r.path)))
        left.remove(best)
        kept.append(best)
        uses.update(best.path)
    behind: dict[Port, float] = defaultdict(float)
    for path, share in kept:
        behind[path[0]] += share
    return tuple(Route(path, share / behind[path[0]] / len(behind)) for path, share in sorted(kept))
