"""Turns the operator's pins into paths over today's hosts and links, or says why it cannot."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from ipaddress import ip_address, ip_network
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from trunkline.model.intent import Between, HeaderMatch, LinkEnd, Pin
from trunkline.model.plan import PinnedPath, Situation
from trunkline.model.topology import Host, Link, Network, Path
from trunkline.policies.graph import Graph


class _BrokenError(Exception):
    """A pin cannot be honoured at present. The message says why."""


class _End(NamedTuple):
    switch: int
    mac: str | None
    prefix: str | None


def resolve_pins(
    situation: Situation, graph: Graph
) -> tuple[dict[str, PinnedPath], dict[str, str]]:
    """The pins that hold on ``graph``, the usable network, and why each of the others does not."""
    pinned, broken = {}, {}
    for pin in situation.intent.pins:
        try:
            pinned[pin.name] = _resolve(situation, graph, pin)
        except _BrokenError as reason:
            broken[pin.name] = str(reason)
    return pinned, broken


def _resolve(situation: Situation, graph: Graph, pin: Pin) -> PinnedPath:
    src, dst = _locate(situation.hosts, pin.src), _locate(situation.hosts, pin.dst)
    if src.prefix and dst.prefix and (":" in src.prefix) != (":" in dst.prefix):
        raise _BrokenError(f"{pin.src} and {pin.dst} are not of one IP version")
    for switch in (src.switch, dst.switch, *(end.switch for end in pin.path)):
        if switch not in graph.node:
            raise _BrokenError(f"switch {switch} is down")
    if src.switch == dst.switch:
        raise _BrokenError(f"both hosts are on switch {src.switch}, so their traffic takes no link")
    if pin.path:
        for address, host, end in ((pin.src, src, pin.path[0]), (pin.dst, dst, pin.path[-1])):
            if host.switch != end.switch:
                raise _BrokenError(
                    f"host {address} is on switch {host.switch}, not on switch {end.switch}"
                )
        path = _along(situation.network, graph, pin.path)
    elif pin.trunk:
        path = _across(situation.network, graph, pin.trunk, src.switch, dst.switch)
    else:
        raise _BrokenError("it names neither a path nor a trunk")
    match = HeaderMatch(
        src_mac=src.mac,
        dst_mac=dst.mac,
        src_ip=src.prefix,
        dst_ip=dst.prefix,
        protocol=pin.protocol,
        src_port=pin.src_port,
        dst_port=pin.dst_port,
    )
    return PinnedPath(match, path)


def _locate(hosts: Collection[Host], address: str) -> _End:
    try:
        ip = ip_address(address)
    except ValueError:
        mac = address.lower()
        found = (_End(host.port.switch, mac, None) for host in hosts if host.mac == mac)
    else:
        text, prefix = str(ip), str(ip_network(ip))
        found = (_End(host.port.switch, None, prefix) for host in hosts if text in host.addresses)
    if end := next(found, None):
        return end
    raise _BrokenError(f"host {address} is not known")


def _links(whole: Network, graph: Graph, between: Between) -> list[Link]:
    """The usable links that lead from the first end to the second."""
    live = [
        link
        for link in whole.links_from.get(between.a.switch, ())
        if between.a.covers(link.src) and between.b.covers(link.dst)
    ]
    if usable := [link for link in live if link.src in graph.index]:
        return usable
    raise _BrokenError(f"link {between} is {'drained' if live else 'down'}")


def _along(whole: Network, graph: Graph, ends: tuple[LinkEnd, ...]) -> Path:
    """A port names the link that leaves its switch; on the last switch, the one that arrives."""
    switches = [end.switch for end in ends]
    if len(set(switches)) < len(switches):
        raise _BrokenError("its path comes to a switch twice")
    for switch in switches[1:-1]:
        if switch in graph.no_transit:
            raise _BrokenError(f"switch {switch} is drained")
    hops = (Between(a, b if b == ends[-1] else LinkEnd(b.switch)) for a, b in pairwise(ends))
    return tuple(_links(whole, graph, hop)[0].src for hop in hops)


def _across(whole: Network, graph: Graph, trunk: Between, src: int, dst: int) -> Path:
    links = _links(whole, graph, trunk) + _links(whole, graph, Between(trunk.b, trunk.a))
    for switch in {trunk.a.switch, trunk.b.switch} - {src, dst}:
        if switch in graph.no_transit:
            raise _BrokenError(f"switch {switch} is drained")
    paths = (path for link in links for path in _over(graph, link, src, dst))
    if path := min(paths, key=lambda path: (len(path), path), default=()):
        return path
    raise _BrokenError(f"no usable route from switch {src} to {dst} crosses {trunk}")


def _over(graph: Graph, link: Link, src: int, dst: int) -> Iterator[Path]:
    """Loop-free paths over ``link``. Either leg may have to give way to the other."""
    near, far = link.src.switch, link.dst.switch

    def leg(start: int, end: int, avoided: Collection[int]) -> Path | None:
        if start in avoided or end in avoided:
            return None
        barred = np.isin(graph.head, [graph.node[switch] for switch in avoided])
        return graph.tree(end, np.where(barred, np.inf, 1.0)).get(start)

    if (before := leg(src, near, {far, dst})) is not None:
        after = leg(far, dst, {near, *graph.network.nodes(before)})
        if after is not None:
            yield (*before, link.src, *after)
    if (after := leg(far, dst, {near, src})) is not None:
        before = leg(src, near, {far, *graph.network.nodes(after)})
        if before is not None:
            yield (*before, link.src, *after)
