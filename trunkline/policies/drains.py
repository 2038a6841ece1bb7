"""What is left of the network once drained links and switches are taken out of service."""

from __future__ import annotations

from collections.abc import Collection
from itertools import combinations
from typing import NamedTuple

import networkx as nx

from trunkline.model.plan import Situation
from trunkline.model.topology import Network


class Usable(NamedTuple):
    """The network less its drained links, and the switches that may only start or end a path."""

    network: Network
    no_transit: frozenset[int]


def usable(situation: Situation) -> Usable:
    """What routes, backups and the broadcast tree may use. Sleeping links are still in it."""
    network, intent = situation.network, situation.intent
    drained = {
        port
        for between in intent.drained_links
        for link in network.links_from.get(between.a.switch, ())
        if between.covers(port := link.src, link.dst)
    }
    no_transit = frozenset(intent.drained_switches).intersection(network.switches)
    return Usable(network.without(drained) if drained else network, no_transit)


def cut_off(situation: Situation) -> list[tuple[int, int]]:
    """The pairs of edge switches that only the drains keep apart, each once and in order."""
    before, after = islands(situation.network), islands(*usable(situation))
    return [
        (a, b)
        for a, b in combinations(sorted(situation.network.edge_switches), 2)
        if after[a].isdisjoint(after[b]) and not before[a].isdisjoint(before[b])
    ]


def islands(network: Network, no_transit: Collection[int] = ()) -> dict[int, frozenset[int]]:
    """The connected pieces that each switch touches. Two that share one can reach each other."""
    graph: nx.Graph[int] = nx.Graph()
    graph.add_nodes_from(dpid for dpid in network.switches if dpid not in no_transit)
    ends = [(link.src.switch, link.dst.switch) for link in network.links.values()]
    graph.add_edges_from((a, b) for a, b in ends if a not in no_transit and b not in no_transit)
    parts = {min(part): part for part in nx.connected_components(graph)}
    piece = {dpid: first for first, part in parts.items() for dpid in part}
    touched = {dpid: {piece.get(dpid, dpid)} for dpid in network.switches}
    for number, (a, b) in enumerate(ends, start=1):
        if a in no_transit and b in no_transit:
            # A link between two such switches is a piece of its own, which leads nowhere else.
            touched[a].add(-number)
            touched[b].add(-number)
        elif a in no_transit:
            touched[a].add(piece[b])
    return {dpid: frozenset(pieces) for dpid, pieces in touched.items()}
