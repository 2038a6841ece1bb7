"""The section of one host: a fixed number of rules per address, on switches with edge ports."""

from __future__ import annotations

from collections.abc import Iterator

from trunkline.controller.compiler.actions import onward, output, set_field
from trunkline.controller.recent import Recent
from trunkline.dataplane import headers
from trunkline.dataplane.headers import ip_number, ip_version, mac_number, match
from trunkline.dataplane.pipeline import DST_SEGMENT, EGRESS, LEARN, QUESTION, Table, egress_number
from trunkline.model.tables import Rule
from trunkline.model.topology import Host

_MULTICAST = 0x0100_0000_0000


def host_rules(dpid: int, host: Host, segment: int) -> tuple[Rule, ...]:
    """What the switch ``dpid`` needs in order to reach a host."""
    everywhere = _EVERYWHERE[host, segment]
    if host.port.switch != dpid:
        return everywhere
    mac, port = mac_number(host.mac), host.port.number
    return (
        *everywhere,
        onward(Table.SOURCE, 10, match(in_port=port, eth_src=mac)),
        Rule(Table.DELIVER, 10, match(eth_dst=mac), actions=(output(port),), goto=Table.COPY),
    )


def _rules_everywhere(member: tuple[Host, int]) -> tuple[Rule, ...]:
    host, segment = member
    mac = mac_number(host.mac)
    where = EGRESS(egress_number(host.port.switch)) | DST_SEGMENT(segment)
    steering = (rule for address in host.addresses for rule in _steering(address, mac))
    return (onward(Table.DESTINATION, 10, match(eth_dst=mac), where), *steering)


def _steering(address: str, mac: int) -> Iterator[Rule]:
    """Turn a broadcast question about an address into a unicast to its owner."""
    target = ip_number(address)
    if ip_version(address) == 4:
        request = {**headers.ARP_QUESTION, "arp_tpa": target}
        # An announcement asks about its own address. It is for everybody, and may well come
        # from a new owner.
        yield onward(Table.RESOLVE, 30, match(**request, arp_spa=target), LEARN(1))
        question = match(**request, eth_dst=headers.BROADCAST)
    else:
        multicast = (_MULTICAST, _MULTICAST)
        question = match(**headers.NEIGHBOUR_QUESTION, eth_dst=multicast, ipv6_nd_target=target)
    steer = onward(Table.RESOLVE, 20, question, LEARN(1) | QUESTION(1))
    yield steer._replace(actions=(set_field("eth_dst", mac),))


# So that all the switches of a controller share one copy of these rules.
_EVERYWHERE = Recent(_rules_everywhere)
