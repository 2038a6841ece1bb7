"""The offline planning cases that the planner's benchmark and tests share."""

from __future__ import annotations

import random
from dataclasses import replace

from trunkline.model.topology import Network

MIXED_BPS = (10e9, 40e9, 100e9)


def with_capacities(network: Network, *, mixed: bool) -> Network:
    """The network with 10 Gbit/s everywhere, or with one of `MIXED_BPS` drawn for each link."""
    draw = random.Random(0)
    capacity_bps = {}
    for port, link in network.links.items():
        if port not in capacity_bps:
            drawn_bps = draw.choice(MIXED_BPS) if mixed else MIXED_BPS[0]
            capacity_bps[port] = capacity_bps[link.dst] = drawn_bps
    links = (replace(link, capacity_bps=capacity_bps[link.src]) for link in network.links.values())
    return Network.of(network.switches.values(), links)
