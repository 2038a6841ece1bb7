"""Drains, pins and classes hold under every policy."""

import pickle
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.policies.closed_loop import ClosedLoop
from tests.policies.networks import (
    MBIT,
    REGISTRY,
    TRUNKS,
    demands,
    flows,
    key,
    multitrunk,
    network,
    nodes,
    path,
    plan,
    port,
    ports_used,
    with_link,
)
from trunkline.model.intent import (
    Between,
    HeaderMatch,
    Intent,
    LinkEnd,
    Pin,
    PolicyChoice,
    TrafficClass,
)
from trunkline.model.plan import Pair, PinnedPath, Plan, Route, Situation
from trunkline.model.topology import Host, Network, Port
from trunkline.policies.evaluate import cut_off, link_loads, max_utilization
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import BUILT_IN

every_policy = pytest.mark.parametrize("policy", BUILT_IN)

EIGHT = network([(1, 2), (1, 3), (1, 4), (2, 5), (3, 6), (4, 6), (4, 7), (5, 7), (6, 8), (7, 8)])
E3 = Host("02:00:00:00:00:03", Port(5, 9), ("10.0.0.3", "fd00::3"))
E4 = Host("02:00:00:00:00:04", Port(3, 9), ("10.0.0.4", "fd00::4"))
THERE = Pin("there", "10.0.0.4", "10.0.0.3", tuple(map(LinkEnd, (3, 6, 4, 7, 5))))
BACK = Pin("back", E3.mac, E4.mac, tuple(map(LinkEnd, (5, 2, 1, 3))))
SLOW_SIDE = network([(1, 2, 20, 30), (1, 3, 20, 1), (3, 2, 20, 1)])


def between(a, b):
    return Between(LinkEnd(a), LinkEnd(b))


def pinned(*pins, net=EIGHT, **intent):
    return Situation(net, intent=Intent(pins=pins, **intent), hosts=(E3, E4))


@every_policy
def test_each_direction_takes_its_own_pinned_path(policy):
    made = plan(pinned(THERE, BACK), policy)
    assert made.pins == {
        "there": PinnedPath(
            HeaderMatch(src_ip="10.0.0.4/32", dst_ip="10.0.0.3/32"), path(EIGHT, 3, 6, 4, 7, 5)
        ),
        "back": PinnedPath(HeaderMatch(src_mac=E3.mac, dst_mac=E4.mac), path(EIGHT, 5, 2, 1, 3)),
    }
    assert made.asleep.isdisjoint(ports_used(made))


def test_removing_a_switch_breaks_its_pin_and_the_traffic_takes_a_live_route():
    net = EIGHT.without(switches=[4])
    made = plan(pinned(THERE, BACK, net=net), "shortest")
    assert made.broken_pins == {"there": "switch 4 is down"}
    assert list(made.pins) == ["back"]
    assert nodes(net, made, 3, 5) == [(3, 1, 2, 5)]


@pytest.mark.parametrize(
    ("situation", "reason"),
    [
        (pinned(replace(THERE, src="10.0.0.9")), "host 10.0.0.9 is not known"),
        (pinned(THERE, net=EIGHT.without([port(EIGHT, 4, 7)])), "link 4-7 is down"),
        (pinned(THERE, drained_links=(between(7, 4),)), "link 4-7 is drained"),
        (pinned(THERE, drained_switches=(4,)), "switch 4 is drained"),
        (pinned(replace(THERE, path=THERE.path[:-1])), "is on switch 5, not on switch 7"),
        (pinned(replace(THERE, dst="fd00::3")), "not of one IP version"),
        (pinned(replace(THERE, path=(), trunk=between(1, 8))), "link 1-8 is down"),
    ],
)
def test_a_broken_pin_says_why(situation, reason):
    made = plan(situation, "shortest")
    assert made.pins == {}
    assert reason in made.broken_pins["there"]


def test_a_pin_to_a_trunk_takes_the_shortest_route_over_it_in_either_direction():
    pin = Pin("p", "FD00:0::4", "fd00::3", trunk=between(7, 8), protocol=6, dst_port=80)
    match = HeaderMatch(src_ip="fd00::4/128", dst_ip="fd00::3/128", protocol=6, dst_port=80)
    assert plan(pinned(pin), "shortest").pins["p"] == PinnedPath(match, path(EIGHT, 3, 6, 8, 7, 5))


def test_a_port_picks_among_parallel_links():
    pin = replace(THERE, path=(LinkEnd(3, 2), LinkEnd(5)))
    made = plan(pinned(pin, net=network([(3, 5)] * 3)), "shortest")
    assert made.pins["there"].path == (Port(3, 2),)


@pytest.mark.parametrize("policy", ["balanced", "greedy", "widest-shortest", "energy"])
def test_other_traffic_leaves_room_for_a_pin(policy):
    pin = replace(THERE, path=(LinkEnd(3, 1), LinkEnd(5)))
    situation = replace(
        pinned(pin, net=network([(3, 5)] * 2)),
        demands=demands((3, 5, 10)),
        pinned_bps={"there": 15 * MBIT},
    )
    assert 0.625 <= max_utilization(situation, plan(situation, policy)) <= 0.8


@every_policy
def test_drains_move_flows_and_routes_but_a_drained_switch_keeps_its_hosts(policy):
    net = multitrunk(trunk_switches_have_hosts=True)
    intent = Intent(drained_links=(between(4, 1),), drained_switches=(2,))
    on_it = flows(7, 12, [5, 5], path(net, 7, 1, 4, 12))
    situation = Situation(net, demands((7, 12, 10), (2, 13, 1)), on_it)
    before = plan(situation, policy)
    made = plan(replace(situation, intent=intent, previous=before), policy)
    assert len(made.routes) == 16 * 15
    assert ports_used(made).isdisjoint({Port(1, 1), Port(4, 1)})
    paths = [*made.flows.values(), *(r.path for routes in made.routes.values() for r in routes)]
    assert not any(2 in net.nodes(each)[1:-1] for each in paths)
    loads = link_loads(situation, made)
    assert [loads[trunk] / MBIT for trunk in TRUNKS] == pytest.approx([0, 1, 10])


def test_cut_off_names_the_pairs_that_only_the_drains_part():
    net = network([(1, 2), (2, 3), (3, 4), (5, 6)])
    assert cut_off(Situation(net)) == []
    assert cut_off(Situation(net, intent=Intent(drained_switches=(2,)))) == [(1, 3), (1, 4)]
    assert cut_off(Situation(net, intent=Intent(drained_links=(between(5, 6),)))) == [(5, 6)]
    both = Intent(drained_switches=(2, 3))
    assert cut_off(Situation(net, intent=both)) == [(1, 3), (1, 4), (2, 4)]


def test_a_demand_without_a_route_is_named():
    made = plan(Situation(network([(1, 2), (3, 4)]), demands((1, 3, 1), (1, 9, 1))), "greedy")
    assert made.notes == ("there is no route for the demand from 1 to 3, nor for 1 more",)


@pytest.mark.parametrize(
    ("priority", "first", "second"), [(5, "x", "best-effort"), (-5, "best-effort", "x")]
)
def test_the_higher_class_gets_the_wider_link(priority, first, second):
    net = network([(1, 2, 20), (1, 2, 15)])
    intent = Intent(classes=(TrafficClass("x", priority=priority),))
    made = plan(Situation(net, demands((1, 2, 10), (1, 2, 10, "x")), intent=intent), "greedy")
    assert made.routes[Pair(1, 2, first)] == (Route((Port(1, 1),)),)
    assert made.routes[Pair(1, 2, second)] == (Route((Port(1, 2),)),)


@every_policy
@pytest.mark.parametrize("priority", [20, -20])
def test_a_bounded_class_has_fast_routes_before_it_has_demand(policy, priority):
    intent = Intent(classes=(TrafficClass("voice", priority=priority, max_delay_s=0.01),))
    options = {"protect": "false"} if policy == "energy" else {}
    made = plan(Situation(SLOW_SIDE, demands((1, 2, 1)), intent=intent), policy, **options)
    assert sum(pair.traffic_class == "voice" for pair in made.routes) == 6
    assert nodes(SLOW_SIDE, made, 1, 2, "voice") == [(1, 3, 2)]
    assert made.asleep.isdisjoint(ports_used(made))


def test_a_bound_that_no_route_meets_gives_the_fastest_and_a_note():
    intent = Intent(classes=(TrafficClass("voice", max_delay_s=0.0015),))
    made = plan(Situation(SLOW_SIDE, intent=intent), "shortest")
    assert nodes(SLOW_SIDE, made, 1, 2, "voice") == [(1, 3, 2)]
    assert made.notes[0].startswith("class voice: no route meets the bound of 1.5 ms")


def test_a_bounded_class_does_not_flap_on_noise_at_its_bound():
    intent = Intent(classes=(TrafficClass("voice", priority=1, max_delay_s=0.01),))
    net = with_link(SLOW_SIDE, 1, 2, delay_s=0.01)
    loop = ClosedLoop(net, "shortest", intent, delay_noise_s=1e-3)
    loop.start(1, 2, rate=1, traffic_class="voice")
    loop.run(300)
    assert loop.moves <= 1


def test_a_class_follows_its_own_objective():
    net = network([(1, 2, 10), (1, 3, 20), (3, 2, 20)])
    intent = Intent(classes=(TrafficClass("bulk", objective=PolicyChoice("shortest-widest")),))
    made = plan(Situation(net, intent=intent), "shortest")
    assert (nodes(net, made, 1, 2), nodes(net, made, 1, 2, "bulk")) == ([(1, 2)], [(1, 3, 2)])


@pytest.mark.parametrize("objective", [None, PolicyChoice("balanced")])
def test_the_demand_of_a_lower_class_keeps_links_awake(objective):
    intent = Intent(classes=(TrafficClass("bulk", priority=-10, objective=objective),))
    situation = Situation(network([(1, 2)] * 3), demands((1, 2, 1), (1, 2, 25, "bulk")), (), intent)
    made = plan(situation, "energy", protect="false")
    assert len(made.asleep) == 2
    assert max_utilization(situation, made) <= 0.8 + 1e-6


def test_link_loads_count_pins_and_flows_on_their_paths_and_the_rest_by_shares():
    one, two = (Port(1, 1),), (Port(1, 2),)
    situation = Situation(
        network([(1, 2)] * 2),
        demands((1, 2, 10), (1, 2, 4, "video"), (2, 1, 9)),
        flows(1, 2, [6]),
        pinned_bps={"p": MBIT},
    )
    made = Plan(
        {Pair(1, 2): (Route(one, 0.25), Route(two, 0.75))},
        {key(0): one},
        pins={"p": PinnedPath(HeaderMatch(), two)},
    )
    assert link_loads(situation, made) == {one[0]: 8e6, two[0]: 7e6, Port(2, 1): 0, Port(2, 2): 0}


@every_policy
def test_a_network_with_no_links_has_an_empty_plan(policy):
    for net in (Network({}, {}), EIGHT.without(switches=range(2, 9))):
        assert plan(Situation(net), policy).routes == {}


@every_policy
def test_an_offline_plan_has_routes_only_where_there_is_demand(policy):
    situation = Situation(EIGHT, demands((1, 8, 1), (5, 3, 0)))
    made = make_plan(situation, PolicyChoice(policy), REGISTRY, all_pairs=False)
    assert set(made.routes) == {Pair(1, 8), Pair(5, 3)}


switches = st.integers(1, 6)
ends = st.tuples(switches, switches).filter(lambda pair: pair[0] != pair[1])


@every_policy
@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.lists(ends, min_size=3, max_size=10), st.lists(ends, max_size=5), st.data())
def test_every_connected_pair_has_a_whole_route_through_any_changes(policy, edges, pairs, data):
    whole = network(edges, {d: f"d{d % 3}" for d in range(1, 7)})
    classes = (TrafficClass("voice", priority=1, max_delay_s=0.01), TrafficClass("bulk", (), -1))
    rows = [(*pair, 6, ("best-effort", "voice", "bulk")[i % 3]) for i, pair in enumerate(pairs)]
    made = Plan()
    for step in range(3):
        net = whole.without(data.draw(st.sets(st.sampled_from(sorted(whole.links)), max_size=2)))
        drained = tuple(data.draw(st.sets(switches, max_size=2)))
        intent = Intent(drained_switches=drained, classes=classes[step:])
        tracked = flows(*pairs[0], [2, 3], made.flows.get(key(0), ())) if pairs else ()
        situation = Situation(net, demands(*rows), tracked, intent, made, time_s=20 * step)
        made = pickle.loads(pickle.dumps(plan(situation, policy)))

        connected = {pair[:2] for pair in plan(Situation(net), "shortest").routes}
        parted = {way for pair in cut_off(situation) for way in (pair, pair[::-1])}
        assert {
            p[:2] for p in made.routes if p.traffic_class == "best-effort"
        } == connected - parted
        assert made.asleep.isdisjoint(ports_used(made))
        for pair, routes in made.routes.items():
            for route in routes:
                src, *transit, dst = net.nodes(route.path)
                assert (src, dst) == pair[:2]
                assert set(transit).isdisjoint(drained)
