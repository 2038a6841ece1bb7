"""Routes in arrays mean what their tuples mean, and are checked as strictly."""

import pickle
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.policies.test_balanced import REGISTRY, large, situations
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Pair, Plan, Route
from trunkline.model.traffic import Demand
from trunkline.policies import route_table
from trunkline.policies.evaluate import link_loads, unrouted
from trunkline.policies.graph import Graph
from trunkline.policies.planner import make_plan
from trunkline.policies.solver.routes import tree_routes
from trunkline.policies.solver.trees import NO_LINK, cheapest_trees
from trunkline.policies.validation import InvalidPlanError, validated


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setattr(route_table, "BATCH", 97)
    situation = large()[0]
    routes = make_plan(situation, PolicyChoice("balanced"), REGISTRY, all_pairs=False).routes
    assert isinstance(routes, route_table.RouteTable)
    return routes


@given(situations(), st.integers(0, 1000))
def test_each_pair_gets_the_paths_of_its_trees_once_each(situation, seed):
    graph, draw = Graph(situation.network), np.random.default_rng(seed)
    size, weights = len(graph.dpids), (0.5, 0.125, 0.375)
    one, two, three = (
        replace(
            cheapest_trees(graph, np.arange(size), 0.1 + draw.random(len(graph.links))),
            weight=np.full(size, weight),
        )
        for weight in weights
    )
    trees = one.plus(two).plus(three)
    wanted = (draw.random((size, size)) < 0.7) & ~np.eye(size, dtype=bool)

    expected = {}
    for dst, src in np.argwhere(wanted):
        shares = Counter()
        for onward, weight in zip(trees.onward[trees.egress == dst], weights, strict=True):
            path, here = (), src
            while onward[here] != NO_LINK:
                path, here = (*path, graph.ports[onward[here]]), graph.head[onward[here]]
            shares[path] += weight
        pair = Pair(graph.dpids[src], graph.dpids[dst])
        expected[pair] = tuple(Route(*each) for each in sorted(shares.items()))
    routes = tree_routes(graph, trees, wanted)
    assert (len(routes), dict(routes)) == (len(expected), expected)


def test_loads_and_missing_routes_are_those_of_the_tuples(table):
    situation = large()[0]
    first = situation.demands[0]
    strangers = (Demand(first.src, 5000, 1e9), Demand(5000, 5001, 1e9))
    demands = (*situation.demands, replace(first, traffic_class="voice"), *strangers)
    assert unrouted(Plan(table), demands) == unrouted(Plan(dict(table)), demands) == strangers
    for network in (situation.network, situation.network.without([table.ports[table.links[0]]])):
        now = replace(situation, network=network, demands=demands)
        assert link_loads(now, Plan(table)) == pytest.approx(link_loads(now, Plan(dict(table))))


def test_the_tuples_are_not_pickled(table):
    before = pickle.dumps(table)
    assert pickle.loads(before) == dict(table)
    assert pickle.dumps(table) == before


def altered(table, name, position, value):
    array = getattr(table, name).copy()
    array[position] = value
    return Plan(replace(table, **{name: array}))


def test_a_fault_anywhere_in_the_arrays_is_found_and_named(table):
    situation = large()[0]
    assert validated(situation, Plan(table)).routes is table
    with pytest.raises(InvalidPlanError, match="add up to"):
        validated(situation, altered(table, "share", -1, table.share[-1] / 2))
    with pytest.raises(InvalidPlanError, match=r"leaves by|ends at"):
        validated(situation, altered(table, "links", -1, table.links[0]))
    last = table.ports[table.links[-1]]
    with pytest.raises(InvalidPlanError, match="no usable link"):
        validated(replace(situation, network=situation.network.without([last])), Plan(table))
    with pytest.raises(InvalidPlanError, match="puts to sleep"):
        validated(situation, Plan(table, asleep=frozenset([last])))


def test_a_demand_with_no_rate_still_gets_a_route():
    situation = large()[0]
    idle, *rest = situation.demands
    situation = replace(situation, demands=(replace(idle, rate_bps=0.0), *rest))
    plan = make_plan(situation, PolicyChoice("balanced"), REGISTRY, all_pairs=False)
    assert plan.routes.keys() == {Pair(d.src, d.dst) for d in situation.demands}
