"""`multi-metric`, `widest-shortest`, `shortest-widest` and `delay-bounded`."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.policies.closed_loop import ClosedLoop
from tests.policies.networks import (
    MBIT,
    TRUNKS,
    demands,
    mesh,
    multitrunk,
    network,
    nodes,
    plan,
    with_link,
)
from trunkline.model.plan import Pair, Situation
from trunkline.policies import multi_metric
from trunkline.policies.evaluate import max_utilization
from trunkline.policies.graph import Graph

POLICIES = ["multi-metric", "widest-shortest", "shortest-widest", "delay-bounded"]
SQUARE = network([(1, 2), (2, 4), (1, 3), (3, 4)])
#: Free bandwidth, load, delay and cost of each link of a 3 x 3 grid.
GRID = {
    (1, 2): (150, 200, 100, 1.0910),
    (1, 4): (175, 220, 120, 1.0908),
    (2, 3): (100, 100, 150, 1.0963),
    (2, 5): (160, 180, 75, 1.0204),
    (3, 6): (150, 155, 70, 1.0000),
    (4, 5): (125, 100, 150, 1.0492),
    (4, 7): (110, 240, 120, 1.2408),
    (5, 6): (160, 200, 100, 1.0721),
    (5, 8): (175, 190, 120, 1.0495),
    (6, 9): (120, 150, 200, 1.1759),
    (7, 8): (155, 220, 120, 1.1285),
    (8, 9): (140, 120, 340, 1.2328),
}


def test_multi_metric_gives_the_costs_and_the_path_of_the_worked_example():
    graph = Graph(network(GRID))
    ends = [tuple(sorted((link.src.switch, link.dst.switch))) for link in graph.links]
    table = np.array([GRID[pair] for pair in ends], float).T
    cost = multi_metric.link_costs(table[:3] * [[MBIT], [1], [1e-3]], multi_metric.Options())
    assert cost == pytest.approx(table[3], abs=1e-4)
    cheapest = graph.tree(9, cost)[1]
    assert graph.network.nodes(cheapest) == (1, 2, 5, 6, 9)
    assert cost[graph.indices(cheapest)].sum() == pytest.approx(4.359, abs=1e-3)


@pytest.mark.parametrize(("capacity", "via"), [(17.2, 2), (16.8, 3)])
def test_multi_metric_updates_a_metric_only_past_15_percent(capacity, via):
    first = plan(Situation(SQUARE), "multi-metric", load="0", delay="0")
    narrowed = with_link(SQUARE, 1, 2, capacity_bps=capacity * MBIT)
    made = plan(Situation(narrowed, previous=first), "multi-metric", load="0", delay="0")
    assert nodes(SQUARE, made, 1, 4) == [(1, via, 4)]


def test_multi_metric_avoids_a_busy_switch_unless_its_weight_is_zero():
    busy = replace(
        SQUARE, switches={**SQUARE.switches, 2: replace(SQUARE.switches[2], load_pps=5e3)}
    )
    assert nodes(busy, plan(Situation(busy), "multi-metric"), 1, 4) == [(1, 3, 4)]
    assert nodes(busy, plan(Situation(busy), "multi-metric", load="0"), 1, 4) == [(1, 2, 4)]


@pytest.mark.parametrize("capacity", [100, 10_000])
@pytest.mark.parametrize("dst", [4, 6, 8])
def test_multi_metric_steers_a_new_host_pair_off_the_path_of_a_flow_that_stays(capacity, dst):
    loop = ClosedLoop(mesh(capacity), "multi-metric", delay_noise_s=3e-4)
    loader = loop.start(1, dst, rate=50)
    loop.run(6)
    newcomer = loop.start(1, dst, rate=0.001, tracked=False)
    loop.run(20)
    assert loop.streams[newcomer].path != loop.streams[loader].path
    assert loop.moves == 0


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("tracked", [True, False])
@pytest.mark.parametrize("rate", [12, float("inf")])
def test_traffic_does_not_flee_from_its_own_load_or_queue(policy, tracked, rate):
    loop = ClosedLoop(SQUARE, policy, delay_noise_s=3e-4)
    loop.start(1, 4, rate, tracked)
    loop.run(40)
    assert loop.moves == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_steady_tcp_streams_come_to_rest(policy):
    loop = ClosedLoop(multitrunk(), policy, delay_noise_s=3e-4)
    for host in range(5):
        loop.start_iperf(7 + host, 12 + host, streams=2)
        loop.run(2)
    loop.run(10)
    loop.forget_changes()
    loop.run(20)
    assert loop.carried(TRUNKS) == pytest.approx([20, 20, 20])
    assert loop.moves == loop.route_changes == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_offline_demands_count_as_load_for_the_next(policy):
    situation = Situation(multitrunk(), demands((7, 12, 12), (8, 13, 11), (9, 14, 10)))
    assert max_utilization(situation, plan(situation, policy)) == 0.6


@pytest.mark.parametrize("policy", POLICIES)
def test_load_that_is_not_the_policys_own_is_avoided(policy):
    net = with_link(SQUARE, 1, 2, load_bps=19 * MBIT)
    assert nodes(net, plan(Situation(net, demands((1, 4, 1))), policy), 1, 4) == [(1, 3, 4)]


edges = st.tuples(st.integers(1, 6), st.integers(1, 6), st.integers(1, 5), st.integers(0, 9))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(edges.filter(lambda edge: edge[0] != edge[1]), min_size=4, max_size=11))
def test_each_objective_finds_the_best_of_all_paths(edges):
    net = network(edges)
    graph = nx.MultiDiGraph([(p.switch, link.dst.switch, p, {}) for p, link in net.links.items()])

    def width(path):
        return min(net.links[port].capacity_bps for port in path)

    def lateness(path):
        delay_ms = round(sum(net.links[port].delay_s for port in path) * 1e3)
        return (max(delay_ms, 10), len(path))

    ranks = {
        "widest-shortest": lambda path: (len(path), -width(path)),
        "shortest-widest": lambda path: (-width(path), len(path)),
        "delay-bounded": lambda path: lateness(path)[: 2 if lateness(path)[0] == 10 else 1],
    }
    for policy, rank in ranks.items():
        for pair, (route,) in plan(Situation(net), policy).routes.items():
            walks = nx.all_simple_edge_paths(graph, pair.src, pair.dst)
            assert rank(route.path) == min(rank([port for *_, port in walk]) for walk in walks)


TRIANGLE = network([(1, 2, 20, 1), (1, 3, 20, 1), (3, 2, 20, 1)])


def test_delay_bounded_leaves_a_link_that_gains_20_ms_and_returns_when_it_recovers():
    loop = ClosedLoop(TRIANGLE, "delay-bounded", delay_noise_s=1e-3)
    stream = loop.streams[loop.start(1, 2, rate=1)]
    loop.run(10)
    loop.network = with_link(TRIANGLE, 1, 2, delay_s=0.021)
    loop.run(6)
    assert TRIANGLE.nodes(stream.path) == (1, 3, 2)
    loop.network = TRIANGLE
    loop.run(6)
    assert nodes(TRIANGLE, loop.plan, 1, 2) == [(1, 2)]


@pytest.mark.parametrize("delay_ms", [8, 9, 10, 11])
def test_delay_bounded_does_not_flap_on_noise_at_the_bound(delay_ms):
    net = with_link(TRIANGLE, 1, 2, delay_s=delay_ms / 1e3)
    loop = ClosedLoop(net, "delay-bounded", delay_noise_s=1e-3)
    loop.start(1, 2, rate=1, tracked=False)
    loop.run(400)
    assert loop.moves <= 1


def test_a_bound_that_cannot_be_met_gives_the_fastest_route_and_a_note():
    net = with_link(TRIANGLE, 1, 2, delay_s=0.02)
    made = plan(Situation(net), "delay-bounded", max_delay="1.5ms")
    assert net.nodes(made.routes[Pair(1, 2)][0].path) == (1, 3, 2)
    assert made.notes == (
        "no route meets the bound of 1.5 ms for 2 of the pairs, which take their fastest; "
        "the slowest is 2 to 1, at 2.0 ms",
    )
