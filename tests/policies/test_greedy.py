"""`greedy`: the worked examples, and its behaviour in a closed loop."""

import pytest

from tests.policies.closed_loop import ClosedLoop
from tests.policies.networks import (
    MBIT,
    TRUNKS,
    demands,
    flows,
    key,
    multitrunk,
    network,
    path,
    plan,
    port,
    ring,
    sndlib,
)
from trunkline.model.plan import Plan, Situation
from trunkline.policies.evaluate import link_loads, max_utilization

NET = multitrunk()
OVER = [path(NET, 7, trunk, trunk + 3, 12) for trunk in (1, 2, 3)]


def rates_by_trunk(rates, start):
    made = plan(Situation(NET, flows=flows(7, 12, rates, start)), "greedy")
    return [[r for i, r in enumerate(rates) if trunk in made.flows[key(i)]] for trunk in TRUNKS]


@pytest.mark.parametrize("start", [(), OVER[0]])
def test_five_flows_are_assigned_as_in_the_worked_example(start):
    assert rates_by_trunk([11, 10, 8, 5, 2], start) == [[11], [10, 2], [8, 5]]


@pytest.mark.parametrize("start", [(), OVER[0]])
def test_seven_flows_overload_a_trunk_as_in_the_worked_example(start):
    assert max(map(sum, rates_by_trunk([10, 10, 8, 8, 6, 6, 6], start))) == 22


def test_offline_demands_are_assigned_like_flows():
    rows = [(7 + i, 12 + i, rate) for i, rate in enumerate([11, 10, 8, 5, 2])]
    situation = Situation(NET, demands(*rows))
    loads = link_loads(situation, plan(situation, "greedy"))
    assert [loads[trunk] / MBIT for trunk in TRUNKS] == [11, 12, 13]


@pytest.mark.parametrize(
    ("name", "optimum", "multiple"),
    [
        ("abilene", 599_282, 1.30),
        ("nobel-germany", 77.333, 1.03),
        ("geant", 367_866, 1.00),
        ("germany50", 129.5, 1.10),
    ],
)
def test_in_one_domain_greedy_is_the_known_multiple_of_the_optimum(name, optimum, multiple):
    situation = Situation(*sndlib(name, capacity=optimum))
    assert max_utilization(situation, plan(situation, "greedy")) == pytest.approx(
        multiple, abs=0.01
    )


def test_flows_stay_when_the_new_assignment_only_relabels_the_trunks():
    placed = dict(zip(map(key, range(5)), (OVER[i] for i in (2, 0, 1, 1, 0)), strict=True))
    situation = Situation(NET, flows=flows(7, 12, [11, 10, 8, 5, 2]), previous=Plan(flows=placed))
    assert plan(situation, "greedy").flows == placed


def test_an_empty_trunk_is_used_even_if_the_fullest_gets_no_emptier():
    placed = {key(i): OVER[min(i, 1)] for i in range(5)}
    situation = Situation(NET, flows=flows(7, 12, [20, 5, 5, 5, 5]), previous=Plan(flows=placed))
    assert set(plan(situation, "greedy").flows.values()) == set(OVER)


@pytest.mark.parametrize("domains", [{1: "a", 2: "b"}, None])
def test_parallel_links_are_distinct_with_or_without_domains(domains):
    situation = Situation(network([(1, 2)] * 3, domains), flows=flows(1, 2, [10, 10, 10]))
    assert max_utilization(situation, plan(situation, "greedy")) == 0.5


@pytest.mark.parametrize("seed", range(4))
def test_ten_tcp_streams_fill_three_trunks_and_then_stay(seed):
    loop = ClosedLoop(NET, "greedy", seed=seed)
    for host in range(5):
        loop.start_iperf(7 + host, 12 + host, streams=2)
    loop.run(2)
    assert loop.carried(TRUNKS) == pytest.approx([20, 0, 0])
    loop.run(4)
    loop.forget_changes()
    loop.run(60)
    assert loop.carried(TRUNKS) == pytest.approx([20, 20, 20])
    assert loop.moves == loop.route_changes == 0


def test_traffic_goes_both_ways_round_the_ring():
    net = ring()
    loop = ClosedLoop(net, "greedy")
    loop.start_iperf(1, 5, streams=4)
    loop.run(6)
    assert loop.carried([port(net, 2, 3), port(net, 1, 8)]) == pytest.approx([20, 20])


def test_only_the_flows_of_a_failed_trunk_move():
    loop = ClosedLoop(NET, "greedy")
    for _ in range(6):
        loop.start(7, 12, rate=5)
    loop.run(8)
    loop.forget_changes()
    loop.network = NET.without([TRUNKS[0]])
    loop.run(12)
    assert loop.carried(TRUNKS) == pytest.approx([0, 15, 15])
    assert loop.moves == 2
