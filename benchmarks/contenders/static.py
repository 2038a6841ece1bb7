"""The floor: rules written by hand for the multitrunk network, and no controller."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import ClassVar

from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint, Cable, LabHost


class StaticRules:
    """The hosts of each side take the trunks in turn, so five pairs fill all three.

    A trunk's switch sends through a fast-failover group. Its only other neighbours are edge
    switches, so the second bucket returns the packet, and the edge switch tries the next trunk.
    """

    name: ClassVar[str] = "static rules"
    cuts: ClassVar[int] = 3

    def start(self, lab: Lab) -> list[int]:
        """Write the tables."""
        blueprint = lab.blueprint
        for end in (end for trunk in blueprint.trunks for end in trunk.ends):
            buckets = f"bucket=watch_port:{end.number},output:{end.number}"
            back = _port(blueprint, end.switch, _hosts_beside(blueprint, end.switch)[0].port.switch)
            buckets += f",bucket=watch_port:{back},in_port"
            lab.ofctl("add-group", end.switch, f"group_id=1,type=ff,{buckets}")
            lab.ofctl(
                "add-flows", end.switch, "-", stdin="\n".join(_transit(blueprint, end.switch))
            )
        for dpid in {host.port.switch for host in blueprint.hosts}:
            lab.ofctl("add-flows", dpid, "-", stdin="\n".join(_edge(blueprint, dpid)))
        return []

    def settle(self, lab: Lab) -> None:
        """Give Open vSwitch a moment to see a carrier that has returned."""
        time.sleep(0.2)


def _transit(blueprint: Blueprint, dpid: int) -> Iterator[str]:
    yield "priority=1,actions=group:1"
    for host in _hosts_beside(blueprint, dpid):
        yield from _towards(host, _port(blueprint, dpid, host.port.switch), priority=2)


def _edge(blueprint: Blueprint, dpid: int) -> Iterator[str]:
    uplinks = [link.a.number for link in _links_from(blueprint, dpid)]
    for side in blueprint.domains.values():
        for i, host in enumerate(_hosts_beside(blueprint, side[0])):
            if host.port.switch == dpid:
                yield from _towards(host, host.port.number, priority=3)
            else:
                yield from _towards(host, uplinks[i % len(uplinks)], priority=1)
    for returned_by, following in zip(uplinks, uplinks[1:] + uplinks[:1], strict=True):
        yield f"priority=2,in_port={returned_by},actions=output:{following}"


def _towards(host: LabHost, port: int, *, priority: int) -> Iterator[str]:
    for match in ("ip,nw_dst", "arp,arp_tpa"):
        yield f"priority={priority},{match}={host.ip},actions=output:{port}"


def _hosts_beside(blueprint: Blueprint, dpid: int) -> list[LabHost]:
    side = next(switches for switches in blueprint.domains.values() if dpid in switches)
    return [host for host in blueprint.hosts if host.port.switch in side]


def _links_from(blueprint: Blueprint, dpid: int) -> list[Cable]:
    return [link for link in blueprint.links if link.a.switch == dpid]


def _port(blueprint: Blueprint, dpid: int, neighbour: int) -> int:
    return blueprint.between(dpid, neighbour)[0].a.number
