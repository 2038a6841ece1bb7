"""A goal that is edited from plan to plan is the goal that would be made afresh."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulation import REGISTRY, Simulation
from tests.strategies import blueprints
from trunkline.coordinator.routing.goal import NO_GOAL, Goal
from trunkline.coordinator.routing.labelling import Labelling
from trunkline.lab.blueprint import Blueprint
from trunkline.model.forwarding import ARRIVED
from trunkline.model.intent import Intent, PolicyChoice, Segment
from trunkline.model.plan import Situation
from trunkline.model.topology import Link, Network, Switch
from trunkline.model.traffic import FlowKey
from trunkline.policies.planner import make_plan


@st.composite
def situations(draw, blueprint):
    """The network with some links down or cabled elsewhere, and some switches gone or drained."""
    dpids = list(blueprint.switches)
    cables = [list(k.ends) for k in blueprint.links]
    rarely = st.integers(0, 4).map(lambda number: number == 4)
    if draw(rarely):
        one, other = draw(st.permutations(cables))[:2]
        one[1], other[1] = other[1], one[1]
    down = draw(st.sets(st.sampled_from(range(len(cables))), max_size=2))
    edges = {host.port.switch for host in blueprint.hosts}
    network = Network.of(
        (Switch(dpid, has_edge=dpid in edges) for dpid in dpids),
        (
            Link(*ends, 1e9)
            for number, (a, b) in enumerate(cables)
            if number not in down and a.switch != b.switch
            for ends in ((a, b), (b, a))
        ),
    )
    gone, drained = ([draw(st.sampled_from(dpids))] if draw(rarely) else [] for _ in range(2))
    segments = (Segment("red", number=1),) if draw(rarely) else ()
    intent = Intent(drained_switches=tuple(drained), segments=segments)
    return Situation(network.without((), gone), intent=intent)


@settings(max_examples=60)
@given(blueprints(max_switches=8), st.data())
def test_the_changes_add_up_to_the_goal_of_a_fresh_start(blueprint, data):
    labelling, goal = Labelling(), Goal()
    for _ in range(6):
        situation = data.draw(situations(blueprint))
        policy = PolicyChoice(data.draw(st.sampled_from(["shortest", "ecmp"])))
        plan = make_plan(situation, policy, REGISTRY)
        spread = make_plan(situation, PolicyChoice("ecmp"), REGISTRY).routes.values()
        if paths := [route.path for routes in spread for route in routes]:
            key = FlowKey("10.0.0.1", "10.0.0.2", 6, 1, 2)
            plan = replace(plan, flows={key: data.draw(st.sampled_from(paths))})

        goal = labelling.change(situation, plan, goal.serial).applied_to(goal)

        assert goal == Labelling().change(situation, plan).goal
        earlier = {ARRIVED}
        for name, (*_, branches) in goal.labels.items():
            assert earlier.issuperset(primary[2] for primary, _ in branches)
            earlier.add(name)


def triangles(count):
    """Triangles in a row, joined by single links. Each one's third link is in no tree."""
    corners = [(3 * n + 1, 3 * n + 2, 3 * n + 3) for n in range(count)]
    links = [link for a, b, c in corners for link in ((a, b), (a, c), (b, c))]
    links += [(a, a + 3) for a, _, _ in corners[:-1]]
    dpids = range(1, 3 * count + 1)
    return Blueprint.of({"a": dpids[:3], "b": dpids[3:]}, links, [a for a, _, _ in corners])


def test_a_link_event_sends_the_labels_near_it_however_large_the_rest_is():
    sizes = []
    for count in (3, 12):
        net = Simulation(triangles(count))
        net.down = set(net.blueprint.links[2].ends)
        net.aim()
        sizes.append((len(net.change.goal.labels), len(net.change.removed_labels)))
        assert {node[0] for node in net.change.goal.labels.values()} == {1, 2, 3}
        assert not net.change.goal.plans
    assert sizes[0] == sizes[1]


def test_a_caller_with_another_goal_gets_the_whole_one():
    net = Simulation(triangles(2))
    old = net.goal
    net.aim()
    assert net.change.goal.labels == {}
    with pytest.raises(ValueError, match="another goal"):
        net.change.applied_to(net.goal)

    change = net.labelling.change(net.situation(), net.plan, old.serial)
    assert (change.base, change.applied_to(None)) == (NO_GOAL, old)
