"""Packets pushed through the compiled tables, and where they come out."""

from collections import Counter
from dataclasses import replace
from itertools import permutations

import pytest

from tests.simulation import Simulation, as_tables
from trunkline.controller import probes
from trunkline.controller.compiler.ingress import TrackedFlow, flow_label
from trunkline.controller.compiler.sections import compile_switch
from trunkline.dataplane import headers
from trunkline.dataplane.headers import TAGGED, ip_number, mac_number
from trunkline.dataplane.pipeline import Table
from trunkline.dataplane.switch import SwitchModel
from trunkline.lab import networks
from trunkline.lab.blueprint import Blueprint
from trunkline.model.control import PortKind, PortState
from trunkline.model.forwarding import Share, Split, SwitchPlan, Target
from trunkline.model.topology import Host, Port
from trunkline.model.traffic import FlowKey

NETWORKS = {
    "multitrunk": networks.multitrunk(3),
    "ring": networks.ring(),
    "mesh": networks.mesh(7, 1),
    "fat-tree": networks.fat_tree(),
    "single": networks.single(),
    "split": networks.split_domain(),
    "parallel": Blueprint.of({"a": [1], "b": [2]}, [(1, 2), (1, 2), (1, 2)], [1, 1, 2]),
}


@pytest.fixture
def net():
    return Simulation(networks.multitrunk())


@pytest.mark.parametrize("policy", ["shortest", "ecmp"])
@pytest.mark.parametrize("name", NETWORKS)
def test_a_unicast_reaches_its_host_alone_and_a_broadcast_everyone_once(name, policy):
    net = Simulation(NETWORKS[name], policy)
    fabric, names = net.fabric(), [host.name for host in net.blueprint.hosts]
    for src, dst in permutations(names, 2):
        assert net.receivers(net.unicast(src, dst), fabric=fabric) == [dst]
    for src in names:
        assert net.receivers(net.broadcast(src), fabric=fabric) == net.others(src)


def test_a_packet_arrives_as_it_was_sent(net):
    port, packet = net.unicast("h1", "h6", ipv6=True)
    (journey,) = net.fabric().send(port, packet)
    assert [delivery.packet for delivery in journey.deliveries] == [{**packet, "vlan_vid": 0}]


def test_a_host_that_never_spoke_is_reached_by_flooding():
    net = Simulation(networks.multitrunk(), hosts_known=False)
    assert net.receivers(net.unicast("h1", "h6")) == net.others("h1")
    assert net.receivers(net.arp("h1", "10.0.0.6")) == net.others("h1")


def test_multicast_is_flooded_but_not_what_a_bridge_must_keep_to_itself(net):
    assert net.receivers(net.broadcast("h1", eth_dst=0x0100_5E00_00FB)) == net.others("h1")
    assert net.receivers(net.broadcast("h1", eth_dst=0x0180_C200_0000)) == []


def test_questions_about_a_known_address_go_to_its_owner_alone(net):
    assert net.receivers(net.arp("h1", "10.0.0.6")) == ["h6"]
    solicitation = net.broadcast(
        "h1",
        **headers.NEIGHBOUR_QUESTION,
        eth_dst=0x3333_FF00_0006,
        ipv6_nd_target=ip_number("fd00::6"),
    )
    assert net.receivers(solicitation) == ["h6"]


def test_an_announcement_reaches_everyone_even_from_a_new_owner(net):
    port, packet = net.arp("h1", "10.0.0.6")
    assert net.receivers((port, {**packet, "arp_spa": packet["arp_tpa"]})) == net.others("h1")


def test_a_host_cannot_inject_a_label(net):
    for label in (0, 1, *net.held[7].labels):
        assert net.receivers(net.unicast("h1", "h6", vlan_vid=TAGGED | label)) == []


def test_the_controller_gets_a_copy_only_when_there_is_something_to_learn(net):
    def copies(sent):
        (journey,) = net.fabric().send(*sent)
        assert len(journey.deliveries) == 1
        return sum(len(visit.passage.copies) for visit in journey.visits)

    assert copies(net.unicast("h1", "h6", ip_proto=1)) == 0
    assert copies(net.unicast("h1", "h6", ip_proto=1, eth_src=mac_number("02:00:00:00:99:99"))) == 1
    assert copies(net.unicast("h1", "h6")) == 1
    key = net.flow("h1", "h6")
    net.flows[7][key] = TrackedFlow(key, 4, Target(12))
    assert copies(net.unicast("h1", "h6")) == 0


def test_a_port_that_is_being_probed_neither_forwards_nor_is_flooded():
    net = Simulation(networks.single())
    inputs = net.inputs(1)
    new = inputs.ports[1]._replace(kind=PortKind.NEW, state=PortState.PROBING)
    sections = compile_switch(replace(inputs, ports={**inputs.ports, 1: new}), net.hosts)
    switch = SwitchModel(as_tables(entry for each in sections.values() for entry in each))
    (from_it,) = switch.process(1, net.broadcast("h1")[1])
    (to_it,) = switch.process(2, net.broadcast("h2")[1])
    assert (from_it.outputs, len(from_it.copies)) == ((), 1)
    assert [output.port for output in to_it.outputs] == [3]


def test_a_switch_returns_a_ping_on_a_link_and_forwards_no_probe(net):
    switch = net.fabric().switches[7]
    ping = {"eth_type": headers.LLDP, "eth_dst": probes.TO_REFLECTOR}
    (on_link,), (on_edge,) = switch.process(1, ping), switch.process(4, ping)
    assert [(o.port, o.packet["eth_dst"]) for o in on_link.outputs] == [(1, probes.TO_CONTROLLER)]
    assert (on_edge.outputs, len(on_edge.copies)) == ((), 1)


def test_ecmp_spreads_over_every_trunk_and_a_tracked_flow_keeps_to_one():
    net = Simulation(networks.multitrunk(), "ecmp")
    assert net.paths(net.unicast("h1", "h6")) == {(7, 1, 4, 12), (7, 2, 5, 12), (7, 3, 6, 12)}
    key = net.flow("h1", "h6")
    net.flows[7][key] = TrackedFlow(key, 4, Target(12))
    assert len(net.paths(net.unicast("h1", "h6"))) == 1


def test_moving_a_flow_changes_the_actions_of_one_rule_at_its_ingress():
    net = Simulation(networks.multitrunk(), "ecmp")
    key = net.flow("h1", "h6")
    net.flows[7][key] = TrackedFlow(key, 4, Target(12))
    tables = []
    for route in net.plan.routes[7, 12, "best-effort"][:2]:
        net.converge(replace(net.plan, flows={key: route.path}))
        assert net.paths(net.unicast("h1", "h6")) == {net.situation().network.nodes(route.path)}
        tables.append({(d, e) for d, held in net.tables().items() for e in held.entries()})
    ((dpid, before),), ((_, after),) = tables[0] - tables[1], tables[1] - tables[0]
    assert (dpid, before.key) == (7, after.key)


def test_a_tracked_flow_follows_its_receiver_when_that_moves(net):
    key, h6 = net.flow("h1", "h6"), net.blueprint.host("h6")
    net.flows[7][key] = TrackedFlow(key, 4, Target(12))
    net.hosts.put(Host(h6.mac, net.blueprint.host("h9").port, (h6.ip,)))
    assert net.receivers(net.unicast("h1", "h6")) == ["h9"]


def test_hashed_flows_follow_the_weights_and_stay_put_when_another_route_goes():
    flows = [
        TrackedFlow(FlowKey("10.0.0.1", "10.0.0.2", 17, port, 9), 1, Target(2))
        for port in range(3000)
    ]

    def labels(*shares):
        plan = SwitchPlan(routes={Target(2): Split(shares)})
        return [flow_label(flow, plan) for flow in flows]

    three = labels(Share(2, 10), Share(3, 30), Share(4, 60))
    assert [Counter(three)[n] / 3000 for n in (2, 3, 4)] == pytest.approx([0.1, 0.3, 0.6], abs=0.03)
    two = labels(Share(2, 10), Share(3, 30))
    assert all(before == after for before, after in zip(three, two, strict=True) if before != 4)


def test_a_transit_switch_holds_nothing_per_host_or_flow_and_an_edge_grows_linearly(net):
    def sizes(hosts, flows):
        for n in range(hosts):
            mac = f"02:01:00:00:{n // 256:02x}:{n % 256:02x}"
            net.hosts.put(Host(mac, Port(7 + n % 10, 4), (f"10.1.{n // 256}.{n % 256}",)))
        for port in range(flows):
            key = net.flow("h1", "h6", 6, port)
            net.flows[7][key] = TrackedFlow(key, 4, Target(12))
        return {dpid: len(tables.entries()) for dpid, tables in net.tables().items()}

    empty, some, many = sizes(0, 0), sizes(100, 0), sizes(1000, 0)
    flowing = sizes(1000, 50)
    for transit in range(1, 7):
        assert empty[transit] == many[transit] == flowing[transit]
        assert {rule.table for rule in net.tables()[transit].rules} == {Table.PORT, Table.LABEL}
    # Three rules for a host with an IPv4 address, and two more where it is attached.
    assert (some[7] - empty[7], many[7] - empty[7]) == (320, 3200)
    assert (flowing[7] - many[7], flowing[8] - many[8]) == (50, 0)
