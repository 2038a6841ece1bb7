"""What the switches do by themselves when links fail."""

from dataclasses import replace
from itertools import combinations, permutations

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulation import Simulation
from tests.strategies import blueprints
from trunkline.coordinator.routing import labelling
from trunkline.lab import networks
from trunkline.model.errors import TrunklineError
from trunkline.model.topology import Network


def is_bridge(blueprint, link):
    graph = nx.MultiGraph([(k.a.switch, k.b.switch) for k in blueprint.links])
    graph.remove_edge(link.a.switch, link.b.switch)
    return not nx.is_connected(graph)


@settings(max_examples=30)
@given(blueprints(), st.sampled_from(["shortest", "ecmp"]))
def test_every_link_with_an_alternative_is_protected_for_unicast_and_broadcast(blueprint, policy):
    net = Simulation(blueprint, policy)
    fabric, names = net.fabric(), [host.name for host in blueprint.hosts]
    for link in (link for link in blueprint.links if not is_bridge(blueprint, link)):
        for src, dst in permutations(names, 2):
            assert net.receivers(net.unicast(src, dst), link.ends, fabric) == [dst]
        for src in names:
            assert net.receivers(net.broadcast(src), link.ends, fabric) == net.others(src)


@settings(max_examples=20)
@given(blueprints(), st.sampled_from(["shortest", "ecmp"]))
def test_no_two_link_failures_make_a_loop_or_a_duplicate(blueprint, policy):
    net = Simulation(blueprint, policy)
    fabric, names = net.fabric(), [host.name for host in blueprint.hosts]
    packets = [net.unicast(*pair) for pair in permutations(names, 2)] + [net.broadcast(names[0])]
    for one, other in combinations(blueprint.links, 2):
        for packet in packets:
            for journey in fabric.send(*packet, {one.a, other.a}):
                ports = [delivery.port for delivery in journey.deliveries]
                assert journey.loop_at is None
                assert len(ports) == len(set(ports))


def test_a_detour_may_leave_by_the_port_that_the_packet_came_in_on():
    net = Simulation(networks.multitrunk(1, 2))
    assert net.paths(net.unicast("h1", "h2")) == {(5, 1, 3, 6)}
    assert net.paths(net.unicast("h1", "h2"), net.blueprint.trunks[0].ends) == {(5, 1, 5, 2, 4, 6)}


@pytest.mark.parametrize("dead", range(1, 7))
def test_unicast_survives_the_death_of_any_transit_switch(dead):
    net = Simulation(networks.multitrunk(2), "ecmp")
    down = {port for port in net.peers if port.switch == dead}
    for src, dst in permutations(("h1", "h2", "h3"), 2):
        assert net.receivers(net.unicast(src, dst), down) == [dst]


def test_when_labels_run_short_backups_go_first_and_then_the_plan_is_refused(monkeypatch):
    net = Simulation(networks.multitrunk())
    most = max(len(plan.labels) for plan in net.held.values())
    monkeypatch.setattr(labelling, "LABEL_BUDGET", most - 1)
    net.converge()
    assert not net.goal.protected
    assert net.receivers(net.unicast("h1", "h6")) == ["h6"]
    monkeypatch.setattr(labelling, "LABEL_BUDGET", 3)
    with pytest.raises(TrunklineError, match=r"needs \d+ labels at switch \d+, and 3 fit"):
        net.aim()


def test_noise_in_delays_moves_no_backup_but_a_real_change_does():
    net, remembered = Simulation(networks.multitrunk()), labelling.Labelling()

    def goal(delay_s):
        situation = net.situation()
        links = (
            replace(link, delay_s=delay_s) if {link.src.switch, link.dst.switch} == {2, 5} else link
            for link in situation.network.links.values()
        )
        network = Network.of(situation.network.switches.values(), links)
        return remembered.change(replace(situation, network=network), net.plan).goal

    assert goal(0.0039) == goal(0.0041) != goal(0.02)
