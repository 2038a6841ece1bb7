"""The policies fill the trunks of a real network."""

import time

import pytest

from tests.network.observe import metric, pinging, settle
from tests.waiting import eventually
from trunkline.lab import Lab, networks
from trunkline.lab.udp import UdpFlow

pytestmark = pytest.mark.lab

PAIRS = [(f"h{n}", f"h{n + 5}") for n in range(1, 6)]
#: The TCP payload that three trunks of 20 Mbit/s can carry.
CEILING_BPS = 57.3e6


@pytest.fixture(scope="module")
def running():
    with Lab.start(networks.multitrunk(), policy="shortest") as lab:
        lab.wait_converged()
        assert lab.traffic.ping_all(PAIRS) == []
        yield lab


@pytest.fixture
def lab(running):
    eventually(lambda: max(trunk_loads(running)) < 1e6, "the last test's traffic to fade")
    return running


def trunk_loads(lab):
    return [link.forward_bps for link in lab.client.topology().links if link.trunk]


def carried_bytes(lab, seconds):
    """What the kernel counts on each trunk, from west to east, in this time."""
    before = lab.network.counters()
    time.sleep(seconds)
    after = lab.network.counters()
    return [after[k.b].rx_bytes - before[k.b].rx_bytes for k in lab.blueprint.trunks]


def heavy(lab, least_bps=1e6):
    return {flow.key: flow for flow in lab.client.flows() if flow.rate_bps > least_bps}


def test_greedy_fills_three_trunks_where_shortest_fills_one(lab):
    lab.client.set_policy("shortest")
    run = lab.traffic.start_tcp(PAIRS, 11, streams=2)
    eventually(lambda: max(trunk_loads(lab)) > 15e6, "a full trunk")
    assert sum(load > 1e6 for load in trunk_loads(lab)) == 1
    lab.client.set_policy("greedy")
    assert run.wait().rate_bps(after_s=6) >= 0.9 * CEILING_BPS


def test_moving_flows_and_changing_the_policy_lose_nothing_and_counters_carry_on(lab):
    lab.client.set_policy("shortest")
    run = lab.traffic.start_udp([UdpFlow(src, dst, 1e6) for src, dst in PAIRS[:3]])

    def measured(older_than_s):
        flows = {flow.key: flow for flow in lab.client.flows() if flow.key.protocol == 17}
        ripe = all(flow.age_s > older_than_s and flow.rate_bps for flow in flows.values())
        return len(flows) == 3 and ripe and flows

    with pinging(lab, "h4", "h9"):
        before = eventually(lambda: measured(3), "three flows")
        assert len({flow.trunks for flow in before.values()}) == 1
        lab.client.set_policy("greedy")
        after = eventually(lambda: measured(5), "the flows to be measured again")
        assert len({flow.trunks for flow in after.values()}) == 3
        assert min(carried_bytes(lab, 0.3)) > 10_000
        for policy in ("ecmp", "balanced", "shortest"):
            lab.client.set_policy(policy)
        settle(lab)
    assert [(result.lost(), result.sent() > 0) for result in run.stop()] == [(0, True)] * 3
    # A counter that the move had reset would show less than before it.
    assert all(after[key].byte_count > before[key].byte_count for key in before)


def test_round_robin_puts_three_connections_on_three_trunks(lab):
    lab.client.set_policy("round-robin")
    runs = []

    def each_has_had_its_turn():
        placed = [f for f in lab.client.flows() if f.key.dst_port == 7000 and f.placed]
        return len(placed) == len(runs)

    for src, dst in PAIRS[:3]:
        runs.append(lab.traffic.start_udp([UdpFlow(src, dst, 1e6, dst_port=7000)]))
        eventually(each_has_had_its_turn, "the flow to take its turn")
    eventually(lambda: min(carried_bytes(lab, 0.3)) > 10_000, "all three trunks to carry one")
    assert [run.stop()[0].lost() for run in runs] == [0, 0, 0]


def test_balanced_packs_the_flows_that_greedy_cannot_and_then_leaves_them_alone(lab):
    lab.client.set_policy("balanced")
    rates = (10, 10, 8, 8, 6, 6, 6)
    run = lab.traffic.start_udp([UdpFlow(*PAIRS[n % 5], r * 1e6) for n, r in enumerate(rates)], 15)
    eventually(lambda: min((f.age_s for f in heavy(lab).values()), default=0) > 10, "ten seconds")
    settled = {key: flow.path for key, flow in heavy(lab).items()}
    moved = metric(lab, "root-1", "trunkline_moved_flows_total")
    eventually(lambda: max(f.age_s for f in heavy(lab).values()) > 14, "two more plans")
    assert {key: flow.path for key, flow in heavy(lab).items()} == settled
    assert metric(lab, "root-1", "trunkline_moved_flows_total") == moved
    results = run.wait()
    assert len(settled) == 7
    assert sum(r.lost(after_s=10) for r in results) < 0.01 * sum(r.sent(10) for r in results)


def test_balanced_follows_a_schedule_of_rates(lab):
    # The two small flows share a trunk, until they become the large ones.
    lab.client.set_policy("balanced")
    schedules = [(15, 4), (15, 4), (4, 15), (4, 15)]
    flows = [UdpFlow(*PAIRS[n], [r * 1e6 for r in rates], 8) for n, rates in enumerate(schedules)]
    results = lab.traffic.udp(flows, 16)

    def loss(second):
        intervals = [result.intervals[second] for result in results]
        return 1 - sum(each.received for each in intervals) / sum(each.sent for each in intervals)

    assert max(loss(8), loss(9)) > 0.05
    assert min(map(loss, range(5, 8))) < 0.01
    assert min(map(loss, range(13, 16))) < 0.01


def test_energy_sleeps_a_trunk_without_loss_keeps_it_through_a_restart_and_wakes_it_for_load(lab):
    def asleep():
        return [link for link in lab.client.topology().links if link.state == "asleep"]

    with pinging(lab, "h1", "h6"):
        lab.client.set_policy("energy", {"hold": "2s"})
        eventually(lambda: any(link.trunk for link in asleep()), "a trunk to sleep", 40)
        settle(lab)
        sleeping = {(link.a, link.b) for link in asleep()}
        for a, _ in sleeping:
            assert "PORT_DOWN" in lab.ofctl("dump-ports-desc", a.switch, a.number)
        lab.control.kill(*lab.control.names())
        lab.control.start(*lab.control.names())
        eventually(lambda: (s := lab.status()).converged and s.switches == 16, "the restart", 60)
        assert {(link.a, link.b) for link in asleep()} == sleeping
    assert lab.status().figures["power_w"] < lab.status().figures["awake_power_w"]
    assert lab.traffic.tcp(PAIRS, 14, streams=2).rate_bps(after_s=10) >= 0.9 * CEILING_BPS
    eventually(asleep, "links to sleep again", 60)
    lab.client.set_policy("balanced")
    lab.wait_converged()
    assert asleep() == []


def test_balanced_fills_three_trunks_with_ten_tcp_streams(lab):
    lab.client.set_policy("balanced")
    assert lab.traffic.tcp(PAIRS, 11, streams=2).rate_bps(after_s=6) >= 0.95 * CEILING_BPS
