"""The networks that the lab ships."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path

from trunkline.lab.blueprint import Blueprint, LinkSpec
from trunkline.model.errors import InputError

TRUNK_BPS = 20e6


def multitrunk(
    hosts_per_side: int = 5, trunks: int = 3, capacity_bps: float | Sequence[float] = TRUNK_BPS
) -> Blueprint:
    """Two domains, west and east, joined by K trunks with one capacity or one each.

    Trunk i joins switches i and K+i. Each host has a switch of its own, linked to every trunk
    switch of its side. The first half of the hosts are in the west.
    """
    _at_least(1, hosts=hosts_per_side, trunks=trunks)
    rates = capacity_bps if isinstance(capacity_bps, Sequence) else [capacity_bps] * trunks
    if len(rates) != trunks:
        raise InputError(f"{len(rates)} capacities for {trunks} trunks; give one, or one for each")
    west, east = range(1, trunks + 1), range(trunks + 1, 2 * trunks + 1)
    edges = range(2 * trunks + 1, 2 * (trunks + hosts_per_side) + 1)
    west_edges, east_edges = edges[:hosts_per_side], edges[hosts_per_side:]
    return Blueprint.of(
        {"west": [*west, *west_edges], "east": [*east, *east_edges]},
        [*map(LinkSpec, west, east, rates), *product(west_edges, west), *product(east_edges, east)],
        edges,
    )


def ring(domains: int = 4, hosts_per_domain: int = 2, capacity_bps: float = TRUNK_BPS) -> Blueprint:
    """Domains d1, d2 and so on in a ring of shaped trunks.

    Domain i is the linked switches 2i-1 and 2i, which take its hosts in turn. A trunk joins 2i
    to the next domain's first switch.
    """
    _at_least(2, domains=domains)
    _at_least(1, hosts=hosts_per_domain)
    firsts = range(1, 2 * domains, 2)
    return Blueprint.of(
        {f"d{i}": (first, first + 1) for i, first in enumerate(firsts, 1)},
        [
            *(LinkSpec(first + 1, (first + 2) % (2 * domains), capacity_bps) for first in firsts),
            *((first, first + 1) for first in firsts),
        ],
        [first + i % 2 for first in firsts for i in range(hosts_per_domain)],
    )


def mesh(
    switches: int = 15,
    hosts_per_switch: int = 2,
    domains: int = 3,
    capacity_bps: float | None = None,
) -> Blueprint:
    """A circle in which each switch is linked to the next two, cut into arcs."""
    _at_least(5, switches=switches)
    _at_least(1, hosts=hosts_per_switch)
    dpids = range(1, switches + 1)
    return Blueprint.of(
        _cut([[dpid] for dpid in dpids], domains),
        [LinkSpec(i, (i + hop - 1) % switches + 1, capacity_bps) for i in dpids for hop in (1, 2)],
        [dpid for dpid in dpids for _ in range(hosts_per_switch)],
    )


def fat_tree(k: int = 4, domains: int = 2, capacity_bps: float | None = None) -> Blueprint:
    """A fat tree of k pods. The cores come first, then each pod's aggregation and edge switches.

    A domain is some whole pods and a share of the cores.
    """
    if k < 2 or k % 2:
        raise InputError(f"a fat tree cannot have {k} pods; give an even number, such as 4")
    half = k // 2
    cores = range(1, half * half + 1)
    pods, links, hosts = [], [], list[int]()
    for pod in range(k):
        own = range(len(cores) + pod * k + 1, len(cores) + (pod + 1) * k + 1)
        pods.append([*cores[pod::k], *own])
        for i, aggregation in enumerate(own[:half]):
            neighbours = [*cores[i * half : (i + 1) * half], *own[half:]]
            links += [LinkSpec(aggregation, other, capacity_bps) for other in neighbours]
        hosts += [edge for edge in own[half:] for _ in range(half)]
    return Blueprint.of(_cut(pods, domains), links, hosts)


def single(hosts: int = 3) -> Blueprint:
    """One switch."""
    _at_least(1, hosts=hosts)
    return Blueprint.of({"d1": [1]}, hosts=[1] * hosts)


def split_domain() -> Blueprint:
    """The line 1-2-3-4 with a host on each switch. Domain ``outer``, 1 and 4, is in two pieces."""
    return Blueprint.of({"outer": [1, 4], "inner": [2, 3]}, [(1, 2), (2, 3), (3, 4)], [1, 2, 3, 4])


def pinned_paths() -> Blueprint:
    """Eight switches with many paths between them. h1 to h4 are on switches 1, 8, 5 and 3."""
    return Blueprint.of(
        {"west": [1, 2, 3, 4], "east": [5, 6, 7, 8]},
        [(1, 2), (1, 3), (1, 4), (2, 5), (3, 6), (4, 6), (4, 7), (5, 7), (6, 8), (7, 8)],
        [1, 8, 5, 3],
    )


def from_topology(
    source: str, domains: int = 3, hosts_per_switch: int = 1, capacity_bps: float | None = None
) -> Blueprint:
    """A topology file or a topohub name, cut into domains.

    The file's own capacities and delays are left out: a backbone's are beyond an emulation.
    """
    from trunkline.files.topology import read_topology
    from trunkline.policies.partition import partition

    _at_least(1, hosts=hosts_per_switch)
    network = read_topology(source).network
    part_by_switch = partition(network, domains)
    return Blueprint.of(
        {
            f"d{i}": [dpid for dpid in network.switches if part_by_switch[dpid] == part]
            for i, part in enumerate(sorted(set(part_by_switch.values())), 1)
        },
        [
            LinkSpec(link.src.switch, link.dst.switch, capacity_bps)
            for link in network.links.values()
            if link.src < link.dst
        ],
        [dpid for dpid in network.switches for _ in range(hosts_per_switch)],
        {dpid: switch.name for dpid, switch in network.switches.items() if switch.name},
    )


_CUT_AND_SHAPED = {"domains": "domains", "capacity": "capacity_bps"}
#: For each network's name, its builder and the parameter that each of ``named``'s options sets.
_BY_NAME: Mapping[str, tuple[Callable[..., Blueprint], Mapping[str, str]]] = {
    "multitrunk": (
        multitrunk,
        {"hosts": "hosts_per_side", "size": "trunks", "capacity": "capacity_bps"},
    ),
    "ring": (ring, {**_CUT_AND_SHAPED, "hosts": "hosts_per_domain"}),
    "mesh": (mesh, {**_CUT_AND_SHAPED, "hosts": "hosts_per_switch", "size": "switches"}),
    "fat-tree": (fat_tree, {**_CUT_AND_SHAPED, "size": "k"}),
    "single": (single, {"hosts": "hosts"}),
    "split-domain": (split_domain, {}),
    "pinned-paths": (pinned_paths, {}),
}


def named(
    name: str,
    *,
    domains: int | None = None,
    hosts: int | None = None,
    size: int | None = None,
    capacity: Sequence[float] | None = None,
) -> Blueprint:
    """The network that ``trunkline lab up`` builds for a name and its options."""
    if name in _BY_NAME:
        build, parameters = _BY_NAME[name]
    elif "/" in name or Path(name).suffix or Path(name).exists():
        build, parameters = (
            partial(from_topology, name),
            {**_CUT_AND_SHAPED, "hosts": "hosts_per_switch"},
        )
    else:
        raise InputError(
            f"there is no network {name!r}; give one of {', '.join(_BY_NAME)}, "
            "a topology file or a topohub name"
        )
    if capacity and len(capacity) > 1 and build is not multitrunk:
        raise InputError(f"all shaped links of {name} have the same capacity; give one")
    rates = capacity[0] if capacity and len(capacity) == 1 else capacity
    options = {"domains": domains, "hosts": hosts, "size": size, "capacity": rates}
    given = {option: value for option, value in options.items() if value is not None}
    if unknown := sorted(given.keys() - parameters.keys()):
        raise InputError(f"{name} has no option --{unknown[0]}; leave it out")
    return build(**{parameters[option]: value for option, value in given.items()})


def _cut(groups: Sequence[Sequence[int]], domains: int) -> dict[str, list[int]]:
    """Deal consecutive groups of switches into domains of nearly equal size."""
    if not 1 <= domains <= len(groups):
        raise InputError(f"cannot cut this network into {domains} domains; give 1 to {len(groups)}")
    cut: dict[str, list[int]] = {}
    for i, group in enumerate(groups):
        cut.setdefault(f"d{i * domains // len(groups) + 1}", []).extend(group)
    return cut


def _at_least(minimum: int, **counts: int) -> None:
    for what, count in counts.items():
        if count < minimum:
            raise InputError(f"this network cannot have {count} {what}; give {minimum} or more")
