"""The policies fill the trunks of a real network."""

import pytest

from tests.network.observe import pinging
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


def heavy(lab, least_bps=1e6):
    return {flow.key: flow for flow in lab.client.flows() if flow.rate_bps > least_bps}


def test_greedy_fills_three_trunks_where_shortest_fills_one(lab):
    lab.client.set_policy("shortest")
    run = lab.traffic.start_tcp(PAIRS, 12, streams=2)
    eventually(lambda: max(trunk_loads(lab)) > 15e6, "a full trunk")
    assert sum(load > 1e6 for load in trunk_loads(lab)) == 1
    lab.client.set_policy("greedy")
    assert run.wait().rate_bps(after_s=7) >= 0.9 * CEILING_BPS


def test_moving_flows_and_changing_the_policy_lose_nothing_and_counters_carry_on(lab):
    lab.client.set_policy("shortest")
    flows = [UdpFlow(src, dst, 4e6) for src, dst in PAIRS[:3]]
    run = lab.traffic.start_udp(flows)
    with pinging(lab, "h4", "h9"):
        before = eventually(lambda: len(found := heavy(lab, 3.5e6)) == 3 and found, "three flows")
        assert len({flow.trunks for flow in before.values()}) == 1
        lab.client.set_policy("greedy")

        def moved():
            now = heavy(lab)
            fresh = all(now[key].age_s > before[key].age_s + 1.5 for key in now)
            return fresh and len({flow.trunks for flow in now.values()}) == 3 and now

        after = eventually(moved, "the flows to be on three trunks")
        eventually(lambda: min(trunk_loads(lab)) > 2e6, "the trunks to show it")
        for policy in ("ecmp", "balanced", "shortest"):
            lab.client.set_policy(policy)
    assert [(result.lost(), result.sent() > 0) for result in run.stop()] == [(0, True)] * 3
    for key, flow in after.items():
        # All that was sent since the flow began, at 4 Mbit/s, is still on its counter.
        assert flow.byte_count > before[key].byte_count + 0.25e6
