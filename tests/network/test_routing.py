"""The policies on networks where the choice of route matters."""

import time

import pytest

from tests.network.observe import pinging
from tests.waiting import eventually
from trunkline.lab import Lab, networks
from trunkline.lab.blueprint import Blueprint, LinkSpec
from trunkline.lab.udp import UdpFlow
from trunkline.model.errors import TrunklineError

pytestmark = pytest.mark.lab


def rates_bps(lab, ports, seconds=2.0):
    """What the kernel sees arrive on these ports."""
    before, started_s = lab.network.counters(), time.monotonic()
    time.sleep(seconds)
    after, took_s = lab.network.counters(), time.monotonic() - started_s
    return [8 * (after[port].rx_bytes - before[port].rx_bytes) / took_s for port in ports]


def test_trunks_of_10_20_and_40_mbit_fill_in_proportion():
    capacities_bps = (10e6, 20e6, 40e6)
    with Lab.start(networks.multitrunk(2, 3, capacities_bps)) as lab:
        lab.wait_converged()
        lab.traffic.start_udp([UdpFlow(f"h{1 + n % 2}", f"h{3 + n % 2}", 3e6) for n in range(14)])

        def in_proportion():
            carried_bps = rates_bps(lab, [trunk.b for trunk in lab.blueprint.trunks], 1.0)
            return carried_bps == pytest.approx([0.6 * each for each in capacities_bps], rel=0.1)

        eventually(in_proportion, "every trunk to be 60 % full")


def test_on_the_ring_traffic_goes_both_ways_round():
    with Lab.start(networks.ring()) as lab:
        lab.wait_converged()
        # Domains d1 and d3 are opposite, and one way round carries 20 Mbit/s.
        lab.traffic.start_tcp([("h2", "h5")], 60, streams=4)
        ways_in = [lab.blueprint.between(a, b)[0].b for a, b in ((4, 5), (7, 6))]
        eventually(lambda: min(rates_bps(lab, ways_in, 1.0)) > 15e6, "both ways to fill")


def test_multi_metric_steers_a_new_host_pair_off_a_loaded_path():
    with Lab.start(networks.mesh(7, 2, 2, capacity_bps=20e6), policy="multi-metric") as lab:
        lab.wait_converged()

        def path(dst_port):
            found = (f for f in lab.client.flows() if f.key.dst_port == dst_port and f.placed)
            return next((flow.path for flow in found if flow.rate_bps), None)

        # h1 and h2 are on switch 1, h7 and h8 on switch 4.
        lab.traffic.start_udp([UdpFlow("h1", "h7", 16e6, dst_port=7001)])
        loaded = eventually(lambda: path(7001), "the first flow")
        eventually(lambda: lab.status().max_utilization > 0.7, "its load to be measured")
        lab.traffic.start_udp([UdpFlow("h2", "h8", 2e6, dst_port=7002)])
        assert set(eventually(lambda: path(7002), "the second flow")).isdisjoint(loaded)
        assert path(7001) == loaded


def test_a_slow_trunk_is_measured_within_2_ms_and_avoided_by_the_delay_bounded_policy():
    links = [LinkSpec(1, 2, delay_s=0.020), (1, 3), (3, 2)]
    with Lab.start(Blueprint.of({"a": [1, 3], "b": [2]}, links, [1, 2]), policy="shortest") as lab:
        lab.wait_converged()

        def delays_s():
            return [link.delay_s for link in lab.client.topology().links]

        eventually(lambda: delays_s() == pytest.approx([0.020, 0, 0], abs=0.002), "the delays")
        assert min(lab.traffic.ping("h1", "h2", 5).rtts_s) > 0.040
        with pinging(lab, "h1", "h2"):
            lab.client.set_policy("delay-bounded", {"max_delay": "10ms"})
            eventually(lambda: min(lab.traffic.ping("h1", "h2", 5).rtts_s) < 0.020, "the detour")


def test_a_plug_in_that_raises_hangs_or_loops_leaves_the_last_good_plan_in_force(tmp_path):
    mode, plugin = tmp_path / "mode", tmp_path / "moody.py"
    mode.write_text("work")
    plugin.write_text(MOODY)
    extra = {"plugins": [str(plugin)], "timers": {"plan_interval": "0.2s", "plan_timeout": "5s"}}
    blueprint = Blueprint.of({"a": [1, 3], "b": [2]}, [(1, 2), (1, 3), (3, 2)], [1, 2])
    with Lab.start(blueprint, policy="moody", extra_config=extra) as lab:
        lab.wait_converged()
        long_way = lab.blueprint.between(1, 3)[0].b
        with pinging(lab, "h1", "h2"):
            for fault, says in (("raise", "ZeroDivisionError"), ("loop", "twice"), ("hang", "5 s")):
                mode.write_text(fault)
                complains = lambda s=says: any(s in p for p in lab.status().problems)  # noqa: E731
                eventually(complains, f"the policy to {fault}", 30)
                assert lab.status().converged
                assert rates_bps(lab, [long_way], 0.2)[0] > 50e3
                lab.client.set_policy("shortest")
                if fault != "hang":
                    with pytest.raises(TrunklineError, match="nothing was changed"):
                        lab.client.set_policy("moody")
                mode.write_text("work")
                lab.client.set_policy("moody")
        mode.write_text("raise")
        # With no policy to ask, a failure is still routed round.
        lab.network.link_down(1, 3)
        lab.wait_converged()
        assert lab.traffic.ping_all() == []


MOODY = '''"""Sends switch 1's traffic the long way round, when it is in the mood."""
import time
from pathlib import Path

from trunkline.model.plan import Pair, Plan, Route
from trunkline.model.topology import Port


def plan(situation, options):
    mode = Path(__file__).with_name("mode").read_text()
    if mode == "raise":
        1 / 0
    if mode == "hang":
        time.sleep(3600)
    path = (Port(1, 2), Port(3, 1), Port(1, 1)) if mode == "loop" else (Port(1, 2), Port(3, 2))
    if not {1, 2} <= set(situation.network.edge_switches) or len(situation.network.links) < 6:
        return Plan()
    return Plan({Pair(1, 2): (Route(path),)})
'''
