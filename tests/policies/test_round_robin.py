"""`round-robin`: whose turn it is, and what is remembered."""

from dataclasses import replace

from tests.policies.networks import TRUNKS, demands, flows, key, multitrunk, nodes, plan, ring
from trunkline.model.plan import Plan, Situation
from trunkline.model.traffic import Flow
from trunkline.policies.evaluate import max_utilization

NET = multitrunk()


def trunk_of(made, number):
    return TRUNKS.index(made.flows[key(number)][1])


def arriving_one_by_one(arrivals):
    made = Plan()
    for count in range(1, len(arrivals) + 1):
        made = plan(Situation(NET, flows=tuple(arrivals[:count]), previous=made), "round-robin")
    return made


def test_three_flows_use_all_three_trunks_whatever_their_hosts():
    made = arriving_one_by_one([Flow(key(i), 7 + i, 12 + i, 0.0) for i in range(3)])
    assert [trunk_of(made, i) for i in range(3)] == [0, 1, 2]


def test_data_connections_between_control_connections_and_replies_use_all_three_trunks():
    ends = [(7, 12), (12, 7)] * 6
    made = arriving_one_by_one([Flow(key(i), *pair, 0.0) for i, pair in enumerate(ends)])
    assert {trunk_of(made, data) for data in (2, 6, 10)} == {0, 1, 2}


def test_a_flow_that_returns_soon_gets_its_route_and_a_late_one_takes_a_turn():
    both = flows(7, 12, [0, 0])
    first = plan(Situation(NET, flows=both), "round-robin")
    gone = plan(Situation(NET, previous=first, time_s=10), "round-robin")
    back = Situation(NET, flows=both[1:], previous=gone, time_s=30)
    assert gone.flows == {}
    assert trunk_of(plan(back, "round-robin"), 1) == 1
    assert trunk_of(plan(replace(back, time_s=100), "round-robin"), 1) == 2


def test_only_a_flow_whose_trunk_failed_takes_another_turn():
    three = flows(7, 12, [1, 1, 1])
    first = plan(Situation(NET, flows=three), "round-robin")
    made = plan(Situation(NET.without([TRUNKS[0]]), flows=three, previous=first), "round-robin")
    assert [trunk_of(made, i) for i in range(3)] == [2, 1, 2]


def test_flows_inside_a_domain_are_not_placed():
    assert plan(Situation(NET, flows=flows(7, 8, [1, 1])), "round-robin").flows == {}


def test_offline_demands_take_turns():
    situation = Situation(NET, demands((7, 12, 10), (8, 13, 10), (9, 14, 10)))
    assert max_utilization(situation, plan(situation, "round-robin")) == 0.5


def test_routes_through_transit_domains_take_their_turn():
    net = ring()
    made = plan(Situation(net, demands((1, 5, 2), (2, 5, 1))), "round-robin")
    assert nodes(net, made, 1, 5) == [(1, 8, 7, 6, 5)]
    assert nodes(net, made, 2, 5) == [(2, 3, 4, 5)]
