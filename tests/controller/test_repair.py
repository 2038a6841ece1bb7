"""A controller without a coordinator mends its own stretch of each route."""

from dataclasses import replace
from itertools import permutations

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulation import Simulation
from tests.strategies import blueprints
from trunkline.controller.repair import LINGER_S, Repairs
from trunkline.lab import networks
from trunkline.model.forwarding import REPAIR_LABELS


def repair(net, repairs, installed=True, now_s=0.0):
    """Each domain repairs by itself, from the coordinator's last plan."""
    for name, dpids in net.blueprint.domains.items():
        links = {
            port: peer
            for port, peer in net.peers.items()
            if port not in net.down and {port.switch, peer.switch} <= set(dpids)
        }
        net.held |= repairs.setdefault(name, Repairs()).apply(
            {dpid: net.rollout.plans[dpid] for dpid in dpids},
            links,
            {dpid: {port.number for port in net.down if port.switch == dpid} for dpid in dpids},
            {host.port.switch for host in net.blueprint.hosts} & set(dpids),
            lambda dpid, label: installed,
            now_s,
        )


def cut_two_of_three_uplinks(net):
    (share,) = net.held[7].routes[9, "best-effort"].shares
    ports = [(7, hop.port) for hop in net.held[7].labels[share.label].hops()]
    net.down = {end for port in ports for end in (net.peers[port], net.peers[net.peers[port]])}


def test_a_route_whose_backup_is_gone_too_is_mended():
    net = Simulation(networks.multitrunk(2))
    cut_two_of_three_uplinks(net)
    assert net.receivers(net.unicast("h1", "h3")) == []
    repair(net, {})
    for src, dst in permutations(("h1", "h2", "h3", "h4"), 2):
        assert net.receivers(net.unicast(src, dst)) == [dst]
        assert net.receivers(net.broadcast(src)) == net.others(src)


def test_a_repair_is_not_used_before_its_labels_are_in_place_and_lingers_afterwards():
    net, repairs = Simulation(networks.multitrunk(2)), {}
    cut_two_of_three_uplinks(net)

    def own():
        return [n for plan in net.held.values() for n in plan.labels if n in REPAIR_LABELS]

    repair(net, repairs, installed=False)
    assert own()
    assert net.receivers(net.unicast("h1", "h3")) == []
    repair(net, repairs)
    net.down = set()
    repair(net, repairs, now_s=LINGER_S / 2)
    assert own()
    repair(net, repairs, now_s=LINGER_S * 2)
    assert net.held == net.rollout.plans
    assert not any(repairs.values())


def test_switches_of_one_domain_get_a_route_that_the_plan_lacks():
    net = Simulation(networks.multitrunk(2))
    net.rollout.plans[7] = net.held[7] = replace(net.held[7], routes={})
    assert net.receivers(net.unicast("h1", "h2")) == net.others("h1")
    repair(net, {})
    assert net.receivers(net.unicast("h1", "h2")) == ["h2"]


@settings(max_examples=40)
@given(blueprints(), st.data())
def test_the_repairs_of_two_domains_never_make_a_loop_or_a_duplicate(blueprint, data):
    net = Simulation(blueprint, "ecmp")
    failed = data.draw(st.lists(st.sampled_from(blueprint.links), min_size=2, max_size=4))
    net.down = {end for link in failed for end in link.ends}
    repair(net, {})
    fabric, names = net.fabric(), [host.name for host in blueprint.hosts]
    for packet in [net.unicast(*p) for p in permutations(names, 2)] + [*map(net.broadcast, names)]:
        for journey in fabric.send(*packet, net.down):
            ports = [delivery.port for delivery in journey.deliveries]
            assert journey.loop_at is None
            assert len(ports) == len(set(ports))
