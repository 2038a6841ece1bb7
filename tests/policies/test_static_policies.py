"""`shortest` and `ecmp`, and the default routes that complete every plan."""

from collections import Counter
from itertools import product

import networkx as nx
import pytest

from tests.policies.networks import TRUNKS, demands, mesh, multitrunk, network, plan, port, sndlib
from trunkline.model.plan import Pair, Situation
from trunkline.policies import ecmp
from trunkline.policies.evaluate import link_loads, max_utilization


def suffixes_by_switch(made):
    paths = [route.path for routes in made.routes.values() for route in routes]
    suffixes = {path[start:] for path in paths for start in range(len(path))}
    return Counter(suffix[0].switch for suffix in suffixes)


def test_shortest_gives_every_pair_a_least_hop_route():
    net = mesh()
    graph = nx.Graph((link.src.switch, link.dst.switch) for link in net.links.values())
    routes = plan(Situation(net, demands((1, 8, 5))), "shortest").routes
    assert len(routes) == 15 * 14
    for pair, (route,) in routes.items():
        assert len(route.path) == nx.shortest_path_length(graph, pair.src, pair.dst)


def test_least_hop_routes_cost_a_switch_one_label_for_each_egress():
    made = plan(Situation(mesh(), demands((1, 8, 5), (3, 8, 5))), "shortest")
    assert set(suffixes_by_switch(made).values()) == {14}


def test_losing_a_link_changes_only_the_routes_that_used_it():
    net = mesh()
    before = plan(Situation(net), "shortest").routes
    for lost in net.links.values():
        after = plan(Situation(net.without([lost.src])), "shortest").routes
        used = {pair for pair, (r,) in before.items() if {lost.src, lost.dst} & set(r.path)}
        assert {pair for pair in before if after[pair] != before[pair]} == used


def test_ecmp_uses_the_three_trunks_evenly():
    situation = Situation(multitrunk(), demands((7, 12, 30)))
    loads = link_loads(situation, plan(situation, "ecmp"))
    assert [loads[trunk] for trunk in TRUNKS] == pytest.approx([10e6] * 3)


def test_ecmp_keeps_parallel_links_apart():
    net = network([(1, 2), (1, 2), (2, 3), (2, 3)])
    routes = plan(Situation(net), "ecmp").routes[Pair(1, 3)]
    assert len({route.path for route in routes}) == 4
    assert {route.share for route in routes} == {0.25}


def test_ecmp_uses_every_first_hop_and_trunk_when_it_must_drop_routes():
    first, second = range(2, 6), range(6, 12)
    edges = [*product([1], first), *product(first, second), *product(second, [12])]
    net = network(edges)
    routes = plan(Situation(net), "ecmp").routes[Pair(1, 12)]
    assert len(routes) == 8
    assert {route.path[-1] for route in routes} == {port(net, d, 12) for d in second}
    for hop in first:
        shares = (route.share for route in routes if route.path[0] == port(net, 1, hop))
        assert sum(shares) == pytest.approx(0.25)


def test_ecmp_keeps_within_the_labels_of_a_switch(monkeypatch):
    monkeypatch.setattr(ecmp, "LABELS_PER_SWITCH", 30)
    assert 14 < max(suffixes_by_switch(plan(Situation(mesh()), "ecmp")).values()) <= 30


@pytest.mark.parametrize(
    ("name", "optimum", "multiple"),
    [
        ("abilene", 599_282, 1.47),
        ("nobel-germany", 77.333, 1.43),
        ("geant", 367_866, 1.55),
        ("germany50", 129.5, 1.69),
    ],
)
def test_ecmp_is_the_known_multiple_of_the_optimum(name, optimum, multiple):
    situation = Situation(*sndlib(name, capacity=optimum))
    assert max_utilization(situation, plan(situation, "ecmp")) == pytest.approx(multiple, abs=0.01)
