"""`balanced` in a closed loop: noisy measurements in, hashed and placed flows out, fair TCP."""

from __future__ import annotations

import itertools
import math
import pickle
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import pytest

from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Pair, Plan, Situation
from trunkline.model.topology import Link, Network, Path, Port, Switch
from trunkline.model.traffic import Demand, Flow, FlowKey
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import Registry

MBIT = 1e6
INNER_BPS = 10e9
HEADERS = 1.03
NOISE = 0.05
TCP, UDP = 6, 17
HARD_PACKING = (10, 10, 8, 8, 6, 6, 6)
SEEDS = range(2)
REGISTRY = Registry()


def wired(cables: list[tuple[int, int, float]], edges: range) -> Network:
    ports: Counter[int] = Counter()
    links = []
    for a, b, capacity_bps in cables:
        ports.update((a, b))
        one, other = Port(a, ports[a]), Port(b, ports[b])
        links += [Link(one, other, capacity_bps), Link(other, one, capacity_bps)]
    return Network.of((Switch(dpid, has_edge=dpid in edges) for dpid in ports), links)


def multitrunk(trunks_mbit: tuple[float, ...] = (20, 20, 20)) -> Network:
    """Trunk i joins i and 3 + i. Switches 7 to 11 are west, and 12 to 16 east."""
    cables = [(i, 3 + i, mbit * MBIT) for i, mbit in enumerate(trunks_mbit, 1)]
    cables += [(edge, i, INNER_BPS) for edge in range(7, 12) for i in (1, 2, 3)]
    cables += [(edge, i, INNER_BPS) for edge in range(12, 17) for i in (4, 5, 6)]
    return wired(cables, range(7, 17))


def ring() -> Network:
    """Switches 1 to 4 in a ring of trunks, with switch 4 + i behind switch i."""
    cables = [(i, i % 4 + 1, 20 * MBIT) for i in range(1, 5)]
    return wired(cables + [(i, 4 + i, INNER_BPS) for i in range(1, 5)], range(5, 9))


@dataclass
class Stream:
    """Traffic that a host sends. A tracked stream is a flow, and the rest only adds to a demand."""

    key: FlowKey
    pair: Pair
    offered_bps: float
    draw: float
    tracked: bool
    acknowledges: Stream | None = None
    rate_bps: float = 0.0
    plans_seen: int = 0


class Loop:
    """A network that carries streams by the plan, measures them, and plans again every 2 s."""

    def __init__(self, network: Network, seed: int = 0) -> None:
        self.network, self.random = network, random.Random(seed)
        self.streams: list[Stream] = []
        self.plan, self._time_s = Plan(), 0.0
        self.unfairness = 0.0
        self._numbers = itertools.count(1024)
        self.step()

    def start(
        self, src: int, dst: int, protocol: int, mbit: float = math.inf, *, tracked: bool = True
    ) -> Stream:
        key = FlowKey(f"10.0.0.{src}", f"10.0.0.{dst}", protocol, next(self._numbers), 5201)
        stream = Stream(key, Pair(src, dst), mbit * MBIT * HEADERS, self.random.random(), tracked)
        self.streams.append(stream)
        return stream

    def iperf(self, number: int, protocol: int, mbit: float = math.inf) -> Stream:
        """A stream from west to east, with its idle control connection and its ACKs."""
        src, dst = 7 + number % 5, 12 + number % 5
        self.start(src, dst, TCP, 0)
        self.start(dst, src, TCP, 0)
        stream = self.start(src, dst, protocol, mbit)
        if protocol == TCP:
            self.start(dst, src, TCP, 0).acknowledges = stream
        return stream

    def path(self, stream: Stream) -> Path:
        if stream.key in self.plan.flows:
            return self.plan.flows[stream.key]
        routes = self.plan.routes[stream.pair]
        bounds = itertools.accumulate(route.share for route in routes)
        return next(r.path for r, bound in zip(routes, bounds, strict=True) if stream.draw < bound)

    def carry(self) -> dict[Port, float]:
        """Set each stream's rate, and return the load offered to each link."""
        load_bps: dict[Port, float] = defaultdict(float)

        def send(stream: Stream, rate_bps: float) -> None:
            stream.rate_bps = rate_bps
            for port in self.path(stream):
                load_bps[port] += rate_bps

        growing = []
        for stream in self.streams:
            if stream.key.protocol == TCP and stream.offered_bps:
                growing.append(stream)
            elif stream.tracked:
                send(stream, stream.offered_bps)
            else:
                stream.rate_bps = stream.offered_bps
                for path, share in self.plan.routes[stream.pair]:
                    for port in path:
                        load_bps[port] += share * stream.rate_bps
        while growing:
            count = Counter(port for stream in growing for port in self.path(stream))
            share_bps = {
                port: max(self.network.links[port].capacity_bps - load_bps[port], 0) / sharers
                for port, sharers in count.items()
            }
            limits = [min(s.offered_bps, *map(share_bps.get, self.path(s))) for s in growing]
            send(growing.pop(limits.index(min(limits))), min(limits))
        for stream in self.streams:
            if stream.acknowledges:
                send(stream, 0.025 * stream.acknowledges.rate_bps)
        return load_bps

    def step(self, plans: int = 1, previous: Plan | None = None) -> None:
        for _ in range(plans):
            self.carry()
            self._jostle()
            flows, demand_bps = [], defaultdict(float)
            for stream in self.streams:
                seen = (0.0, self.random.uniform(0.3, 1.0), 1.0)[min(stream.plans_seen, 2)]
                rate_bps = stream.rate_bps * seen * self.random.uniform(1 - NOISE, 1 + NOISE)
                stream.plans_seen += 1
                demand_bps[stream.pair] += rate_bps
                if stream.tracked:
                    path = self.path(stream)
                    flows.append(Flow(stream.key, *stream.pair[:2], rate_bps, path))
            self._time_s += 2.0
            situation = Situation(
                self.network,
                tuple(Demand(*pair[:2], rate_bps) for pair, rate_bps in demand_bps.items()),
                tuple(flows),
                previous=previous or pickle.loads(pickle.dumps(self.plan)),
                time_s=self._time_s,
            )
            self.plan = make_plan(situation, PolicyChoice("balanced"), REGISTRY)

    def _jostle(self) -> None:
        """Real TCP streams share a trunk unevenly, and differently from moment to moment."""
        sharing = defaultdict(list)
        for stream in self.streams:
            if self.unfairness and stream.offered_bps == math.inf:
                sharing[self.path(stream)[1]].append(stream)
        for streams in sharing.values():
            total_bps = sum(stream.rate_bps for stream in streams)
            weights = [1 + self.unfairness * self.random.uniform(-1, 1) for _ in streams]
            for stream, weight in zip(streams, weights, strict=True):
                stream.rate_bps = total_bps * weight / sum(weights)

    def warm_up(self) -> None:
        """Make the plans that see a rate of 0 and a partial rate, and then two more."""
        self.step(4)

    def trunks_mbit(self, switches: tuple[int, ...] = (1, 2, 3)) -> list[float]:
        """The load that leaves each of these switches by its first port, which is its trunk."""
        load_bps = self.carry()
        return [load_bps[Port(switch, 1)] / MBIT for switch in switches]

    def assert_steady(self, plans: int = 10) -> None:
        self.step(2)
        settled = self.plan
        for _ in range(plans):
            self.step()
            assert self.plan.flows == settled.flows
            assert self.plan.routes == settled.routes


@pytest.mark.parametrize("seed", SEEDS)
def test_udp_flows_reach_the_best_packing_within_two_plans_and_stay(seed: int) -> None:
    loop = Loop(multitrunk(), seed)
    for number, mbit in enumerate(HARD_PACKING):
        loop.iperf(number, UDP, mbit)
    loop.warm_up()
    assert loop.trunks_mbit() == pytest.approx([18 * HEADERS] * 3)
    loop.assert_steady()
    assert loop.plan.lower_bound == pytest.approx(18 * HEADERS / 20, rel=NOISE)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("draws", [(0.1,), (0.1, 0.9), (0.1,) * 8 + (0.5, 0.9)])
def test_ten_tcp_streams_fill_every_trunk_fairly_and_stay(
    seed: int, draws: tuple[float, ...]
) -> None:
    loop = Loop(multitrunk(), seed)
    streams = [loop.iperf(number, TCP) for number in range(10)]
    for stream, draw in zip(streams, itertools.cycle(draws)):
        stream.draw = draw
    loop.warm_up()
    assert loop.trunks_mbit() == pytest.approx([20] * 3)
    assert min(stream.rate_bps for stream in streams) == pytest.approx(5 * MBIT)
    loop.assert_steady(5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("trunks_mbit", [(20, 20, 20), (10, 20, 40)])
def test_tcp_streams_that_share_unevenly_stay(seed: int, trunks_mbit: tuple[int, ...]) -> None:
    loop = Loop(multitrunk(trunks_mbit), seed)
    loop.unfairness = 0.4
    for number in range(10):
        loop.iperf(number, TCP)
    loop.warm_up()
    assert loop.trunks_mbit() == pytest.approx(trunks_mbit)
    paths = list(map(loop.path, loop.streams))
    for _ in range(10):
        loop.step()
        assert list(map(loop.path, loop.streams)) == paths


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("streams", [3, 10, 70])
def test_tcp_fills_unequal_trunks(seed: int, streams: int) -> None:
    loop = Loop(multitrunk((10, 20, 40)), seed)
    for number in range(streams):
        loop.iperf(number, TCP)
    loop.warm_up()
    assert loop.trunks_mbit() == pytest.approx([10, 20, 40])
    loop.step(2)
    loop.assert_steady(3)


@pytest.mark.parametrize("seed", SEEDS)
def test_udp_fills_unequal_trunks_in_proportion(seed: int) -> None:
    loop = Loop(multitrunk((10, 20, 40)), seed)
    for number in range(14):
        loop.iperf(number, UDP, 3.5)
    loop.warm_up()
    assert loop.trunks_mbit() == pytest.approx([mbit * HEADERS for mbit in (7, 14, 28)])
    loop.assert_steady(5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dst", [6, 7], ids=["adjacent", "opposite"])
@pytest.mark.parametrize(("protocol", "mbit"), [(TCP, math.inf), (UDP, 7)], ids=["tcp", "udp"])
def test_traffic_goes_both_ways_round_the_ring(
    seed: int, dst: int, protocol: int, mbit: float
) -> None:
    loop = Loop(ring(), seed)
    streams = [loop.start(5, dst, protocol, mbit) for _ in range(4)]
    loop.warm_up()
    assert sorted(Counter(map(loop.path, streams)).values()) == [2, 2]
    loop.assert_steady(5)


@pytest.mark.parametrize("seed", SEEDS)
def test_untracked_traffic_is_split_both_ways_round_the_ring_and_stays(seed: int) -> None:
    loop = Loop(ring(), seed)
    loop.start(5, 6, UDP, 22, tracked=False)
    loop.start(8, 7, UDP, 6, tracked=False)
    loop.warm_up()
    assert loop.trunks_mbit((1,)) == pytest.approx([14 * HEADERS], rel=NOISE)
    loop.assert_steady()


def test_a_flow_comes_back_from_its_detour_when_the_others_end() -> None:
    loop = Loop(ring())
    streams = [loop.start(5, 6, UDP, 12) for _ in range(2)]
    loop.warm_up()
    near, far = sorted(streams, key=lambda stream: len(loop.path(stream)))
    direct = loop.path(near)
    assert loop.path(far) != direct
    loop.streams.remove(near)
    loop.step()
    assert loop.path(far) == direct


@pytest.mark.parametrize("seed", SEEDS)
def test_scheduled_rate_changes_are_followed(seed: int) -> None:
    loop = Loop(multitrunk(), seed)
    streams = [loop.iperf(number, UDP, 1) for number in range(5)]
    loop.warm_up()
    for rates in ((18, 18, 4, 4, 4), (4, 4, 18, 18, 10), (10, 18, 4, 10, 4), (4, 10, 10, 4, 4)):
        for stream, mbit in zip(streams, rates, strict=True):
            stream.offered_bps = mbit * MBIT
        loop.step(2)
        best = min(
            max(sum(r for r, t in zip(rates, trunks, strict=True) if t == k) for k in range(3))
            for trunks in itertools.product(range(3), repeat=len(rates))
        )
        assert max(loop.trunks_mbit()) == pytest.approx(best)


@pytest.mark.parametrize("seed", SEEDS)
def test_tcp_gives_way_to_udp_that_would_lose_packets(seed: int) -> None:
    loop = Loop(multitrunk(), seed)
    for number, draw in enumerate((0.5, 0.5, 0.9, 0.9)):
        loop.iperf(number, TCP).draw = draw
    for number in range(2):
        loop.iperf(number, UDP, 12).draw = 0.1
    loop.warm_up()
    loop.step(2)
    assert loop.trunks_mbit() == pytest.approx([20] * 3)
    loop.assert_steady(5)


@pytest.mark.parametrize("seed", SEEDS)
def test_tcp_that_its_sender_limits_does_not_flap(seed: int) -> None:
    loop = Loop(multitrunk(), seed)
    for number, mbit in enumerate((4.5, 4.5, 4.5, 4.5, math.inf, math.inf)):
        loop.iperf(number, TCP, mbit)
    loop.step(10)
    loop.assert_steady()


@pytest.mark.parametrize("seed", SEEDS)
def test_heavy_flows_and_light_traffic_fit_around_each_other(seed: int) -> None:
    loop = Loop(multitrunk(), seed)
    for number in range(2):
        loop.iperf(number, UDP, 12).draw = 0.1
    loop.start(9, 14, UDP, 26, tracked=False)
    loop.warm_up()
    assert max(loop.trunks_mbit()) == pytest.approx(50 / 3 * HEADERS, rel=0.06)
    loop.assert_steady(5)


def test_the_way_back_is_balanced_while_the_way_out_is_overloaded() -> None:
    loop = Loop(multitrunk())
    loop.iperf(0, UDP, 60)
    for number in range(3):
        loop.start(12 + number, 7, UDP, 4).draw = 0.1
    loop.warm_up()
    assert loop.trunks_mbit((4, 5, 6)) == pytest.approx([4 * HEADERS] * 3)


def test_idle_pairs_are_spread_by_capacity_and_pings_change_nothing() -> None:
    loop = Loop(multitrunk((10, 20, 40)))
    idle = loop.plan
    shares = [route.share for route in idle.routes[Pair(7, 12)]]
    assert shares == pytest.approx([1 / 7, 2 / 7, 4 / 7])
    for src, dst, mbit in ((7, 12, 0.001), (12, 7, 0.001), (8, 9, 0.002), (8, 16, 0.3)):
        loop.start(src, dst, UDP, mbit, tracked=False)
        loop.step(3)
        assert (loop.plan.routes, loop.plan.flows) == (idle.routes, {})


def test_a_pair_is_spread_again_when_its_traffic_ends() -> None:
    loop = Loop(ring())
    idle = loop.plan
    loop.start(5, 6, UDP, 22, tracked=False)
    loop.warm_up()
    assert len(loop.plan.routes[Pair(5, 6)]) == 2
    loop.streams.clear()
    loop.step()
    assert loop.plan.routes == idle.routes


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("protocol", [TCP, UDP])
def test_a_new_leader_leaves_flows_where_they_are(seed: int, protocol: int) -> None:
    loop = Loop(multitrunk(), seed)
    for number, mbit in enumerate(HARD_PACKING):
        loop.iperf(number, protocol, mbit if protocol == UDP else math.inf)
    loop.step(6)
    before = list(map(loop.path, loop.streams))
    loop.step(previous=Plan())
    loop.step(3)
    assert list(map(loop.path, loop.streams)) == before


def test_only_the_flows_of_a_failed_trunk_move() -> None:
    loop = Loop(multitrunk())
    streams = [loop.iperf(number, UDP, 5) for number in range(6)]
    loop.warm_up()
    before, whole = list(map(loop.path, streams)), loop.network
    loop.network = whole.without([Port(1, 1)])
    loop.step()
    assert loop.trunks_mbit((2, 3)) == pytest.approx([15 * HEADERS] * 2)
    moved = [old for old, s in zip(before, streams, strict=True) if loop.path(s) != old]
    assert moved == [path for path in before if Port(1, 1) in path]
    loop.network = whole
    loop.step()
    assert loop.trunks_mbit() == pytest.approx([10 * HEADERS] * 3)


def test_flows_keep_off_a_trunk_that_is_reserved() -> None:
    network = multitrunk()
    reserved = replace(network.links[Port(1, 1)], reserved_bps=15 * MBIT)
    loop = Loop(Network(network.switches, {**network.links, reserved.src: reserved}))
    for number in range(4):
        loop.iperf(number, UDP, 6).draw = 0.1
    loop.warm_up()
    assert loop.trunks_mbit() == pytest.approx([0, 12 * HEADERS, 12 * HEADERS])
