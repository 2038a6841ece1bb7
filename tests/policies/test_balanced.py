"""`balanced` offline: its optimum, its bound, and what it keeps from one plan to the next."""

from __future__ import annotations

import pickle
import random
from dataclasses import replace
from functools import cache
from importlib.resources import files

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.arc_lp import least_max_utilization
from benchmarks.cases import with_capacities
from tests.policies.test_balanced_live import MBIT, multitrunk, ring, wired
from trunkline.files.gravity import gravity_demands
from trunkline.files.topology import read_topology
from trunkline.model.errors import InputError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Pair, Plan, Situation
from trunkline.model.topology import Link, Network, Port, Switch
from trunkline.model.traffic import Demand, Flow, FlowKey
from trunkline.policies import balanced
from trunkline.policies.evaluate import link_loads, max_utilization
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import Registry

REGISTRY = Registry()
SNDLIB = sorted(
    file.name.removesuffix(".json")
    for file in files("topohub").joinpath("data/sndlib").iterdir()
    if file.name.endswith(".json")
)


def planned(situation: Situation) -> Plan:
    return make_plan(situation, PolicyChoice("balanced"), REGISTRY, all_pairs=False)


def loads_mbit(situation: Situation, ports: list[Port]) -> list[float]:
    loads_bps = link_loads(situation, planned(situation))
    return [loads_bps[port] / MBIT for port in ports]


def sndlib(name: str, *, mixed: bool) -> Situation:
    topology = read_topology(f"sndlib/{name}")
    return Situation(with_capacities(topology.network, mixed=mixed), topology.demands)


def reserving(network: Network, reserved_bps: dict[Port, float]) -> Network:
    links = (replace(k, reserved_bps=reserved_bps.get(k.src, 0.0)) for k in network.links.values())
    return Network.of(network.switches.values(), links)


@cache
def large() -> tuple[Situation, Plan]:
    """A network that is past every threshold for a small one, and its first plan."""
    network = with_capacities(read_topology("gabriel/70/0").network, mixed=True)
    situation = Situation(network, gravity_demands(network))
    return situation, planned(situation)


def test_all_of_sndlib_is_found() -> None:
    assert len(SNDLIB) >= 26


@pytest.mark.parametrize("mixed", [False, True], ids=["equal", "mixed"])
@pytest.mark.parametrize("name", SNDLIB)
def test_sndlib_is_within_two_percent_of_the_lp_and_the_bound_is_under_it(
    name: str, mixed: bool
) -> None:
    situation = sndlib(name, mixed=mixed)
    plan, optimum = planned(situation), least_max_utilization(situation.network, situation.demands)
    assert all(Pair(demand.src, demand.dst) in plan.routes for demand in situation.demands)
    assert optimum * (1 - 1e-6) <= max_utilization(situation, plan) <= optimum * 1.02
    assert optimum * 0.98 <= plan.lower_bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize(
    ("name", "optimum_mbit"),
    [("abilene", 599_282), ("nobel-germany", 77.333), ("geant", 367_866), ("germany50", 129.5)],
)
def test_the_fullest_link_carries_the_known_optimum(name: str, optimum_mbit: float) -> None:
    situation = sndlib(name, mixed=False)
    fullest_bps = max(link_loads(situation, planned(situation)).values())
    assert fullest_bps / MBIT == pytest.approx(optimum_mbit, rel=3e-4)


@st.composite
def situations(draw: st.DrawFn) -> Situation:
    """Connected networks with parallel links, reservations and rates of very different sizes."""
    size = draw(st.integers(2, 8))
    switch = st.integers(1, size)
    pairs = st.tuples(switch, switch).filter(lambda pair: pair[0] != pair[1])
    ends = [(draw(st.integers(1, b - 1)), b) for b in range(2, size + 1)]
    ends += draw(st.lists(pairs, max_size=10))
    capacity = st.sampled_from([10 * MBIT, 20 * MBIT, 100 * MBIT, 10_000 * MBIT])
    network = wired([(a, b, draw(capacity)) for a, b in ends], range(1, size + 1))
    rate = st.sampled_from([0.1 * MBIT, 3 * MBIT, 17 * MBIT, 900 * MBIT])
    reserved = draw(st.dictionaries(st.sampled_from(list(network.links)), rate, max_size=2))
    demands = draw(st.dictionaries(pairs, rate, min_size=1, max_size=12))
    return Situation(
        reserving(network, reserved), tuple(Demand(*pair, r) for pair, r in demands.items())
    )


@settings(max_examples=40, derandomize=True, deadline=None)
@given(situations())
def test_any_small_network_is_solved_and_bounded(situation: Situation) -> None:
    plan, optimum = planned(situation), least_max_utilization(situation.network, situation.demands)
    assert max_utilization(situation, plan) == pytest.approx(optimum, rel=1e-3)
    assert optimum * 0.999 <= plan.lower_bound <= optimum * (1 + 1e-6)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(situations(), situations(), st.booleans())
def test_a_memory_of_any_other_network_does_no_harm(
    earlier: Situation, situation: Situation, live: bool
) -> None:
    flows = tuple(
        Flow(FlowKey("a", "b", (6, 17)[i % 2], i, 1), d.src, d.dst, d.rate_bps / 2)
        for i, d in enumerate(situation.demands if live else ())
    )
    situation = replace(situation, flows=flows, previous=planned(earlier))
    plan, optimum = planned(situation), least_max_utilization(situation.network, situation.demands)
    assert plan.lower_bound <= optimum * (1 + 1e-6)
    assert live or max_utilization(situation, plan) <= optimum * 1.02


def test_parallel_links_fill_in_proportion() -> None:
    network = wired([(1, 2, 10 * MBIT), (1, 2, 30 * MBIT)], range(1, 3))
    situation = Situation(network, (Demand(1, 2, 20 * MBIT),))
    assert loads_mbit(situation, [Port(1, 1), Port(1, 2)]) == pytest.approx([5, 15])


def test_reserved_load_is_routed_around() -> None:
    network = reserving(multitrunk(), {Port(1, 1): 12 * MBIT})
    situation = Situation(network, (Demand(7, 12, 30 * MBIT),))
    assert loads_mbit(situation, [Port(i, 1) for i in (1, 2, 3)]) == pytest.approx([14] * 3)


def test_each_direction_of_the_trunks_fills_in_proportion() -> None:
    demands = (Demand(7, 12, 63 * MBIT), Demand(13, 8, 14 * MBIT))
    loads = loads_mbit(
        Situation(multitrunk((10, 20, 40)), demands), [Port(i, 1) for i in range(1, 7)]
    )
    assert loads == pytest.approx([9, 18, 36, 2, 4, 8], rel=1e-3)


def test_links_that_nothing_can_relieve_leave_the_rest_balanced() -> None:
    cables = [(i, i % 4 + 1, 20 * MBIT) for i in range(1, 5)]
    stubs = range(10, 22)
    network = wired(cables + [(3, stub, MBIT) for stub in stubs], range(1, 22))
    demands = (Demand(1, 2, 30 * MBIT), *(Demand(3, stub, stub * MBIT) for stub in stubs))
    assert loads_mbit(Situation(network, demands), [Port(1, 1)]) == pytest.approx([15], rel=1e-3)


def test_a_quiet_link_is_not_relieved_by_a_longer_path() -> None:
    demands = (Demand(5, 6, 30 * MBIT), Demand(6, 5, 4 * MBIT))
    plan = planned(Situation(ring(), demands))
    assert sorted(len(route.path) for route in plan.routes[Pair(5, 6)]) == [3, 5]
    assert [len(route.path) for route in plan.routes[Pair(6, 5)]] == [3]


def test_a_detour_ends_when_its_link_comes_back() -> None:
    whole = Situation(ring(), (Demand(5, 6, 30 * MBIT), Demand(6, 5, 4 * MBIT)))
    broken = planned(replace(whole, network=whole.network.without([Port(1, 1)])))
    assert (
        planned(replace(whole, previous=broken)).routes[Pair(6, 5)]
        == planned(whole).routes[Pair(6, 5)]
    )


def test_traffic_without_a_path_is_left_out() -> None:
    network = wired([(1, 2, MBIT), (3, 4, MBIT)], range(1, 5))
    demands = (Demand(1, 2, MBIT / 2), Demand(1, 3, MBIT), Demand(1, 9, MBIT), Demand(4, 4, MBIT))
    plan = balanced.plan(Situation(network, demands), balanced.Options())
    assert Pair(1, 3) not in plan.routes
    assert plan.lower_bound == pytest.approx(0.5)


def test_a_network_without_links_has_an_empty_plan() -> None:
    assert planned(Situation(Network.of([Switch(1), Switch(2)], []))).routes == {}


@pytest.mark.parametrize("option", [{"min_gain": "0"}, {"busy": "150%"}, {"heavy": "-1"}])
def test_options_out_of_range_are_refused(option: dict[str, str]) -> None:
    with pytest.raises(InputError, match=next(iter(option))):
        REGISTRY.check(PolicyChoice("balanced", option))


def test_a_large_network_is_near_its_optimum_with_few_routes() -> None:
    situation, plan = large()
    optimum = least_max_utilization(situation.network, situation.demands)
    assert plan.lower_bound <= optimum * (1 + 1e-6)
    assert max_utilization(situation, plan) <= plan.lower_bound * 1.01
    assert sum(map(len, plan.routes.values())) < 1.6 * len(plan.routes)
    assert len(pickle.dumps(plan.memory)) < len(pickle.dumps(plan.routes)) / 5


def test_a_saturated_pair_of_links_leaves_a_large_network_balanced() -> None:
    situation, plan = large()
    scale = 0.8 / max_utilization(situation, plan)
    demands = tuple(
        replace(demand, rate_bps=demand.rate_bps * scale) for demand in situation.demands
    )
    first, second = list(situation.network.switches)[:2]
    ends = [(Port(1000, 1), Port(first, 99)), (Port(1000, 2), Port(second, 99))]
    links = [Link(a, b, MBIT) for one, other in ends for a, b in ((one, other), (other, one))]
    network = Network.of(
        [*situation.network.switches.values(), Switch(1000)],
        [*situation.network.links.values(), *links],
    )
    crowded = Situation(network, (*demands, Demand(1000, first, 6 * MBIT)))
    loads_bps = link_loads(crowded, planned(crowded))
    levels = sorted(load / network.links[port].capacity_bps for port, load in loads_bps.items())
    assert levels[-2:] == pytest.approx([3, 3], rel=0.01)
    assert levels[-3] < 0.85


def test_the_same_demands_get_the_same_plan() -> None:
    situation, plan = large()
    assert planned(situation).routes == plan.routes
    assert planned(replace(situation, previous=plan)).routes == plan.routes


def test_replanning_follows_failures_repairs_and_drift() -> None:
    situation, plan = large()
    whole, draw = situation.network, random.Random(0)
    for step in range(5):
        factor = {dpid: draw.uniform(0.9, 1.1) for dpid in whole.switches}
        gone = [draw.choice(list(whole.switches))] if step == 3 else []
        situation = Situation(
            whole.without(draw.sample(list(whole.links), step % 3), gone),
            tuple(replace(d, rate_bps=d.rate_bps * factor[d.src]) for d in large()[0].demands),
            previous=pickle.loads(pickle.dumps(plan)),
        )
        plan = planned(situation)
        assert max_utilization(situation, plan) <= plan.lower_bound * 1.03
