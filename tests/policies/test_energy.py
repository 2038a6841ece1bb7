"""`energy`: the worked example, optimality against brute force, and its behaviour live."""

from dataclasses import replace
from itertools import combinations

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.policies.closed_loop import ClosedLoop
from tests.policies.networks import (
    TRUNKS,
    demands,
    multitrunk,
    network,
    plan,
    port,
    sndlib,
    with_link,
)
from trunkline.model.plan import Plan, Situation
from trunkline.policies.evaluate import max_utilization
from trunkline.policies.sleep import search

CASE = network([(1, 2, 10), (1, 3, 20), (2, 3, 20), (2, 4, 20), (3, 4, 10)])
LIGHT = demands(*((a, b, 0.15) for a in range(1, 5) for b in range(1, 5) if a != b))
#: Long enough that a slow machine still proves these small cases optimal.
AMPLE = {"time_limit": "20s", "gap": "0"}


def asleep(net, made):
    return {tuple(sorted((p.switch, net.links[p].dst.switch))) for p in made.asleep}


def awake_graph(net, made):
    links = (link for link in net.links.values() if link.src < link.dst)
    return nx.MultiGraph((x.src.switch, x.dst.switch) for x in links if x.src not in made.asleep)


def test_with_protection_one_link_of_the_worked_example_sleeps():
    made = plan(Situation(CASE, LIGHT), "energy", **AMPLE)
    assert made.asleep == {port(CASE, 2, 3), port(CASE, 3, 2)}
    assert made.figures == {"power_w": 150, "awake_power_w": 187.5, "gap": 0}


def test_without_protection_two_links_of_the_worked_example_sleep():
    made = plan(Situation(CASE, LIGHT), "energy", protect="false", **AMPLE)
    assert len(asleep(CASE, made)) == 2
    assert made.figures["power_w"] == 112.5


@pytest.mark.parametrize(("rate", "watts"), [(5, 18.75), (5.1, 22.5), (15, 26.25), (19, 30)])
def test_a_link_direction_draws_the_step_of_its_utilization(rate, watts):
    made = plan(Situation(network([(1, 2)]), demands((1, 2, rate))), "energy", ceiling="1")
    assert made.figures["power_w"] == watts + 18.75


def test_traffic_is_split_to_stay_on_a_lower_step():
    situation = Situation(network([(1, 2), (1, 2, 40)]), demands((1, 2, 15)))
    assert plan(situation, "energy", **AMPLE).figures["power_w"] == 4 * 18.75


def test_the_link_with_the_hungriest_profile_sleeps():
    net = with_link(network([(1, 2), (2, 3), (3, 1)]), 2, 3, power_steps_w=(50.0, 60.0))
    made = plan(Situation(net, demands((2, 3, 1))), "energy", protect="false", **AMPLE)
    assert asleep(net, made) == {(2, 3)}


def test_a_switch_whose_links_all_sleep_draws_nothing():
    net = network([(1, 2), (2, 5), (1, 3), (3, 4), (4, 5)], inner=(2, 3, 4))
    net = replace(net, switches={**net.switches, 2: replace(net.switches[2], power_w=100.0)})
    made = plan(Situation(net, demands((1, 5, 1))), "energy", protect="false", **AMPLE)
    assert asleep(net, made) == {(1, 2), (2, 5)}
    assert (made.figures["power_w"], made.figures["awake_power_w"]) == (112.5, 287.5)


@pytest.mark.parametrize(("ceiling", "sleeping"), [("0.8", 2), ("0.5", 1), ("0.3", 0), ("0.1", 0)])
def test_the_ceiling_decides_how_many_parallel_links_stay_awake(ceiling, sleeping):
    situation = Situation(network([(1, 2)] * 3), demands((1, 2, 15)))
    made = plan(situation, "energy", ceiling=ceiling, protect="false", **AMPLE)
    assert len(made.asleep) == 2 * sleeping
    assert bool(made.notes) == (max_utilization(situation, made) > float(ceiling) + 1e-6)


ends = st.tuples(st.integers(1, 6), st.integers(1, 6)).filter(lambda edge: edge[0] != edge[1])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(ends, min_size=3, max_size=9), st.sets(st.integers(1, 6), max_size=3), st.booleans()
)
def test_an_idle_network_keeps_the_fewest_links_that_connect_and_protect(edges, inner, protect):
    def promises(kept):
        graph = nx.MultiGraph(kept)
        graph.add_nodes_from(net.switches)
        joined = {pair for pair in combinations(net.edge_switches, 2) if nx.has_path(graph, *pair)}
        return joined, {frozenset(bridge) for bridge in nx.bridges(graph) if protect}

    def is_sound(kept):
        joined, bridges = promises(kept)
        return joined == all_joined and bridges <= all_bridges

    net = network(edges, inner=inner)
    all_joined, all_bridges = promises(edges)
    fewest = next(n for n in range(10) if any(map(is_sound, map(list, combinations(edges, n)))))
    made = plan(Situation(net), "energy", protect=str(protect), **AMPLE)
    assert is_sound(list(awake_graph(net, made).edges()))
    assert made.figures["power_w"] == fewest * 37.5
    assert made.figures["gap"] == 0


def test_the_heuristic_alone_saves_power_on_a_real_backbone_and_admits_its_gap(monkeypatch):
    monkeypatch.setattr(search, "MAX_FLOW_VARIABLES", 0)
    situation = Situation(*sndlib("germany50", capacity=129.5 / 0.3))
    made = plan(situation, "energy")
    assert nx.is_k_edge_connected(nx.Graph(awake_graph(situation.network, made)), 2)
    assert max_utilization(situation, made) <= 0.8
    assert made.figures["power_w"] < 0.8 * made.figures["awake_power_w"]
    assert 0 < made.figures["gap"] < 0.3


def sleeping_trunks(loop):
    return [trunk for trunk in TRUNKS if trunk in loop.plan.asleep]


@pytest.mark.parametrize("hosts_everywhere", [False, True])
@pytest.mark.parametrize(("protect", "sleeping"), [("true", 1), ("false", 2)])
def test_trunks_sleep_at_light_load_wake_for_tcp_and_sleep_again(
    hosts_everywhere, protect, sleeping
):
    loop = ClosedLoop(multitrunk(hosts_everywhere), "energy", protect=protect, time_limit="5s")
    loop.start(7, 12, rate=1)
    loop.run(14)
    assert len(sleeping_trunks(loop)) == sleeping
    assert loop.sleep_changes == 0

    for host in range(5):
        loop.start_iperf(7 + host, 12 + host, streams=2)
    loop.run(8)
    assert loop.carried(TRUNKS) == pytest.approx([20, 20, 20])
    loop.forget_changes()
    loop.run(24)
    assert loop.carried(TRUNKS) == pytest.approx([20, 20, 20])
    assert loop.sleep_changes == 0

    loop.streams.clear()
    loop.run(44)
    assert len(sleeping_trunks(loop)) == sleeping


@pytest.mark.parametrize("rate", [12.8, 15.8, float("inf")])
def test_load_at_a_threshold_does_not_make_links_oscillate(rate):
    loop = ClosedLoop(network([(1, 2)] * 3), "energy", protect="false")
    loop.start(1, 2, rate / 2)
    loop.start(1, 2, rate / 2)
    loop.run(20)
    loop.forget_changes()
    loop.run(200)
    assert loop.sleep_changes <= 1


def test_recurring_bursts_keep_links_awake_after_a_while():
    loop = ClosedLoop(network([(1, 2)] * 2), "energy", protect="false")
    for burst in range(8):
        if burst == 4:
            loop.forget_changes()
        loop.start_iperf(1, 2, streams=2)
        loop.run(6)
        loop.streams.clear()
        loop.run(26)
    assert loop.sleep_changes == 0


def test_a_failure_wakes_a_trunk_in_the_next_plan():
    loop = ClosedLoop(multitrunk(), "energy", time_limit="5s")
    (spare,) = sleeping_trunks(loop)
    loop.network = loop.network.without([next(trunk for trunk in TRUNKS if trunk != spare)])
    loop.run(2)
    assert sleeping_trunks(loop) == []


def test_a_new_leader_keeps_the_same_links_asleep_if_they_still_may():
    net = network([(1, 2)] * 3)
    for number in (1, 2, 3):
        ports = frozenset(p for p in net.links if p.number == number)
        light = Situation(net, demands((1, 2, 1)), previous=Plan(asleep=ports), time_s=5e6)
        assert plan(light, "energy", protect="false").asleep == ports
        assert plan(replace(light, demands=demands((1, 2, 40))), "energy").asleep == set()


def test_all_links_wake_when_the_policy_changes():
    slept = plan(Situation(CASE, LIGHT), "energy")
    assert slept.asleep
    assert not plan(Situation(CASE, LIGHT, previous=slept), "shortest").asleep
