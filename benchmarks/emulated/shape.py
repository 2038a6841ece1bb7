"""The network that the control plane is measured on, at any size."""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from trunkline.lab.blueprint import Blueprint
from trunkline.model.errors import InputError

EDGE_SHARE = 0.1
_LEAST_EDGE_PORTS, _MOST_HOSTS_PER_PORT = 24, 50
_LEAST_PER_DOMAIN = 5


class Size(NamedTuple):
    """How large a network is."""

    switches: int
    domains: int
    hosts: int

    @classmethod
    def parse(cls, text: str) -> Size:
        """From an option such as ``100,5,1000``."""
        try:
            size = cls(*map(int, text.split(",")))
        except (TypeError, ValueError):
            raise argparse.ArgumentTypeError("write SWITCHES,DOMAINS,HOSTS: 100,5,1000") from None
        if size.domains < 2 or size.switches < _LEAST_PER_DOMAIN * size.domains or size.hosts < 2:
            raise argparse.ArgumentTypeError(
                f"it takes at least 2 domains, {_LEAST_PER_DOMAIN} switches in each, and 2 hosts"
            )
        return size

    def __str__(self) -> str:
        return f"{self.switches:,} switches in {self.domains} domains, {self.hosts:,} hosts"


def carrier_network(size: Size, edge_share: float) -> Blueprint:
    """Domains in a ring with chords, whose cores are rings with chords as well.

    ``edge_share`` of each domain's switches have edge ports, and hang off two switches of its core.
    If that leaves no core, all of them form the ring. Neighbouring domains share two trunks.
    """
    if not 0 < edge_share <= 1:
        raise InputError(f"--edge-share is {edge_share:g}; give a share above 0 and up to 1")
    bounds = [1 + size.switches * index // size.domains for index in range(size.domains + 1)]
    domains = {f"d{n}": range(*ends) for n, ends in enumerate(itertools.pairwise(bounds), 1)}
    links: list[tuple[int, int]] = []
    cores, edges = list[range](), list[int]()
    for switches in domains.values():
        count = max(1, round(len(switches) * edge_share))
        core = switches[count:] if len(switches) - count >= 3 else switches
        links += ((core[a], core[b]) for a, b in _ring_with_chords(len(core)))
        for index, edge in enumerate(switches[:count] if core != switches else ()):
            first = index * len(core) // count
            links += ((edge, core[(first + step) % len(core)]) for step in (0, 1))
        cores.append(core)
        edges += switches[:count]
    for a, b in _ring_with_chords(len(cores)):
        for half in (0, 1):
            near, far = cores[a], cores[b]
            links.append(
                (
                    near[(b + half * len(near) // 2) % len(near)],
                    far[(a + half * len(far) // 2) % len(far)],
                )
            )
    ports = max(_LEAST_EDGE_PORTS, math.ceil(size.hosts / len(edges) / _MOST_HOSTS_PER_PORT))
    # In this order, consecutive edge ports are on different switches.
    return Blueprint.of(domains, links, edges * ports)


def _ring_with_chords(count: int) -> Iterator[tuple[int, int]]:
    pairs = ((a, (a + step) % count) for step in (1, math.isqrt(count)) for a in range(count))
    return iter(dict.fromkeys((min(pair), max(pair)) for pair in pairs))
