"""No state that a rollout can pass through loops or drops a packet."""

import random as randomness
from dataclasses import replace
from itertools import permutations

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulation import Simulation
from tests.strategies import blueprints
from tests.waiting import at_once
from trunkline.coordinator.routing import stepping
from trunkline.coordinator.routing.encoding import StepEncoder
from trunkline.coordinator.routing.rollout import Rollout
from trunkline.coordinator.routing.stepping import LINGER_S
from trunkline.lab import networks
from trunkline.lab.blueprint import Blueprint
from trunkline.model.forwarding import PlanChange, SwitchPlan, follow
from trunkline.model.intent import Between, LinkEnd
from trunkline.model.plan import Pair, Plan, Route
from trunkline.model.tables import GroupKind
from trunkline.rpc.convert import from_proto
from trunkline.rpc.v1 import forwarding_pb2


def random_plan(net, random):
    """One or two arbitrary simple paths for each pair."""
    network, graph = net.situation().network, nx.MultiDiGraph()
    graph.add_edges_from((p.switch, link.dst.switch, p) for p, link in network.links.items())
    routes = {}
    for src, dst in permutations(network.edge_switches, 2):
        paths = [tuple(port for *_, port in p) for p in nx.all_simple_edge_paths(graph, src, dst)]
        chosen = random.sample(paths, min(len(paths), random.choice((1, 2))))
        routes[Pair(src, dst)] = tuple(Route(path, 1 / len(chosen)) for path in chosen)
    return Plan(routes)


def assert_delivers(net):
    fabric, names = net.fabric(), [host.name for host in net.blueprint.hosts]
    for src, dst in permutations(names, 2):
        assert net.receivers(net.unicast(src, dst), fabric=fabric) == [dst]
    for src in names:
        assert net.receivers(net.broadcast(src), fabric=fabric) == net.others(src)


@settings(max_examples=20)
@given(blueprints(max_switches=5), st.integers())
def test_no_state_loops_or_drops_whatever_the_order_of_goals_switches_and_leaders(blueprint, seed):
    random, net = randomness.Random(seed), Simulation(blueprint)
    # With few labels, numbers are soon used again.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stepping, "PLAN_LABELS", range(2, 120))
        for _ in range(40):
            match random.choices(("goal", "step", "apply", "leader", "time"), (2, 5, 12, 1, 3))[0]:
                case "goal":
                    # Other capacities give another broadcast tree.
                    links = [
                        replace(k, capacity_bps=random.choice((1e6, 1e9))) for k in blueprint.links
                    ]
                    net.blueprint = replace(blueprint, links=tuple(links))
                    net.aim(random_plan(net, random))
                case "step":
                    net.step()
                case "apply":
                    for dpid in random.sample(blueprint.switches, 2):
                        net.apply(dpid)
                        assert_delivers(net)
                case "leader":
                    net.rollout = Rollout(net.rollout.plans, net.rollout.number)
                case "time":
                    net.now_s += LINGER_S
        net.converge(net.plan)
    assert_delivers(net)
    for (src, dst, _), routes in net.plan.routes.items():
        shares = net.held[src].routes[dst, "best-effort"].shares
        assert {follow(net.held, src, label) for label, _ in shares} == {r.path for r in routes}


def roll(net, switches):
    for _ in range(6):
        for dpid in switches:
            net.apply(dpid)
        step = net.step()
        net.now_s += LINGER_S
    return step


def test_a_label_never_changes_meaning_and_none_is_left_over():
    net = Simulation(networks.multitrunk(2))
    first = dict(net.held)
    net.converge(random_plan(net, randomness.Random(1)))
    for dpid, plan in first.items():
        for number in plan.labels.keys() & net.held[dpid].labels.keys():
            assert plan.labels[number].meaning == net.held[dpid].labels[number].meaning
    net.converge()
    assert [len(p.labels) for p in net.held.values()] == [len(p.labels) for p in first.values()]


def test_what_is_sent_and_what_is_stored_both_give_the_switch_its_whole_plan():
    net, encoder, labels_sent = Simulation(networks.multitrunk(2)), StepEncoder(), 0
    net.aim(random_plan(net, randomness.Random(2)))
    while True:
        old, step = dict(net.rollout.plans), net.step()
        if step.tidy:
            break
        changes, records = at_once(encoder.encode(old, step.plans))
        for dpid, plan in step.plans.items():
            change = from_proto(changes[dpid], PlanChange)
            stored = from_proto(forwarding_pb2.SwitchPlan.FromString(records[dpid]), SwitchPlan)
            assert change.applied_to(old[dpid]) == stored == plan
            assert all(old[dpid].labels.get(n) != k for n, k in change.plan.labels.items())
            labels_sent += len(change.plan.labels)
            net.apply(dpid)
        net.now_s += LINGER_S
    assert labels_sent


def test_a_split_keeps_its_group_while_it_lasts_and_gets_another_when_it_returns():
    net = Simulation(networks.multitrunk(1, 2), "ecmp")
    spread = net.plan

    def select_groups(shares):
        routes = {
            pair: tuple(
                Route(route.path, share) for route, share in zip(both, shares, strict=False)
            )
            for pair, both in spread.routes.items()
        }
        # Placed flows keep every label, so that a split comes back with the same ones.
        paths = [route.path for both in spread.routes.values() for route in both]
        flows = {net.flow("h1", "h2", src_port=port): path for port, path in enumerate(paths)}
        net.converge(Plan(routes, flows))
        return {group.key for group in net.tables()[5].groups if group.kind is GroupKind.SELECT}

    first = select_groups((0.5, 0.5))
    assert len(first) == 1
    assert select_groups((0.2, 0.8)) == first
    assert select_groups((1.0,)) == set()
    again = select_groups((0.5, 0.5))
    assert len(again) == 1
    assert again != first


def test_an_old_label_outlasts_the_packets_that_carry_it():
    net = Simulation(networks.multitrunk(1))
    (share,) = net.held[7].routes[8, "best-effort"].shares
    path = follow(net.held, 7, share.label)
    net.intent = replace(net.intent, drained_switches=(path[1].switch,))
    net.aim()
    for _ in range(4):
        step = net.step()
        for dpid in net.blueprint.switches:
            net.apply(dpid)
    assert (step.arrived, step.tidy) == (True, False)
    assert follow(net.held, 7, share.label) == path
    assert roll(net, net.blueprint.switches).tidy
    assert follow(net.held, 7, share.label) == ()


def test_a_switch_that_does_not_confirm_holds_up_only_the_routes_through_it():
    net = Simulation(
        Blueprint.of({"d": [1, 2, 3, 4]}, [(1, 2), (1, 3), (3, 2), (1, 4), (4, 2)], [1, 2])
    )
    ports = {(p.switch, k.dst.switch): p for p, k in net.situation().network.links.items()}
    detour = {
        Pair(a, b): (Route((ports[a, v], ports[v, b])),) for a, v, b in ((1, 3, 2), (2, 4, 1))
    }
    net.aim(Plan(detour))
    assert not roll(net, [1, 2, 3]).arrived
    assert net.paths(net.unicast("h1", "h2")) == {(1, 3, 2)}
    assert net.paths(net.unicast("h2", "h1")) == {(2, 1)}
    assert roll(net, [1, 2, 3, 4]).tidy
    assert net.paths(net.unicast("h2", "h1")) == {(2, 4, 1)}


def test_a_refused_label_is_not_used():
    net = Simulation(networks.multitrunk(1))
    before = net.paths(net.unicast("h1", "h2"))
    old = {dpid: set(plan.labels) for dpid, plan in net.held.items()}
    net.aim(random_plan(net, randomness.Random(3)))
    for _ in range(4):
        step = net.step()
        for dpid, plan in net.rollout.plans.items():
            net.held[dpid] = plan
            net.rollout.confirm(dpid, plan.version, plan.labels.keys() - old[dpid])
    assert not step.arrived
    assert net.paths(net.unicast("h1", "h2")) == before


def test_a_link_sleeps_only_once_no_label_uses_it_and_is_used_only_once_it_is_up():
    net = Simulation(networks.multitrunk(1))
    awake, trunk = net.plan, net.blueprint.trunks[0]
    assert net.paths(net.unicast("h1", "h2")) == {(7, 1, 4, 8)}
    net.intent = replace(net.intent, drained_links=(Between(LinkEnd(1), LinkEnd(4)),))
    net.aim()
    net.intent = replace(net.intent, drained_links=())
    net.aim(replace(net.plan, asleep=frozenset(trunk.ends)))
    while not net.held[1].asleep:
        roll_once(net)
    assert all(h.port != 1 for d in (1, 4) for k in net.held[d].labels.values() for h in k.hops())

    net.down = set(trunk.ends)
    net.aim(awake)
    for _ in range(3):
        roll_once(net)
    assert (net.held[1].asleep, net.held[1].waking) == (set(), {1})
    assert net.paths(net.unicast("h1", "h2")) != {(7, 1, 4, 8)}
    net.down = set()
    assert roll(net, net.blueprint.switches).tidy
    assert net.paths(net.unicast("h1", "h2")) == {(7, 1, 4, 8)}


def roll_once(net):
    net.step()
    for dpid in net.blueprint.switches:
        net.apply(dpid)
    net.now_s += LINGER_S
    assert net.now_s < 100
    assert_delivers(net)
