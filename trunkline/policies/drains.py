"""What is left of the network once drained links and switches are taken out of service."""

from __future__ import annotations

from collections.abc import Collection
from itertools import combinations
from typing import NamedTuple

import numpy as np

from trunkline.model.plan import Situation
from trunkline.model.topology import Network
from trunkline.policies.graph import pieces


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
    node = {dpid: node for node, dpid in enumerate(network.switches)}
    ends = [(link.src.switch, link.dst.switch) for link in network.links.values()]
    passable = [(node[a], node[b]) for a, b in ends if a not in no_transit and b not in no_transit]
    tail, head = np.array(passable, dtype=np.intp).reshape(-1, 2).T
    piece = dict(zip(node, pieces(tail, head, len(node)).tolist(), strict=True))
    touched = {dpid: {piece[dpid]} for dpid in network.switches}
    for number, (a, b) in enumerate(ends, start=1):
        if a in no_transit and b in no_transit:
            # A link between two such switches is a piece of its own, which leads nowhere else.
            touched[a].add(-number)
            touched[b].add(-number)
        elif a in no_transit:
            touched[a].add(piece[b])
    return {dpid: frozenset(numbers) for dpid, numbers in touched.items()}
