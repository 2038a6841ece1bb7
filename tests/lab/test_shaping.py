"""Links have the capacity, the priorities and the delay that they were given."""

import pytest

from tests.lab.wiring import carry, two_switches
from trunkline.lab import Lab
from trunkline.lab.blueprint import LinkSpec
from trunkline.lab.udp import UdpFlow
from trunkline.model.topology import Port

pytestmark = pytest.mark.lab

EF, AF41, CS1 = 46, 34, 8
PROBE = "0180c200000e" + "020000000099" + "88cc" + "00" * 46


@pytest.fixture(scope="module")
def lab():
    """Three trunks of 20 Mbit/s and a delayed link. Link i joins hosts 2i-1 and 2i."""
    links = [*[LinkSpec(1, 2, 20e6)] * 3, LinkSpec(1, 2, delay_s=0.02)]
    with Lab.start(two_switches(*links, hosts=[1, 2] * 4), control_plane=False) as lab:
        for i in range(1, 5):
            carry(lab, f"h{2 * i - 1}", f"h{2 * i}", i)
        yield lab


def test_tcp_fills_a_trunk_and_no_more(lab):
    transfer = lab.traffic.tcp([("h1", "h2")], 3, streams=2)
    assert 18e6 < transfer.rate_bps(after_s=1) < 19.6e6


def test_full_trunks_starve_neither_probes_nor_higher_classes(lab):
    favoured = [
        UdpFlow("h1", "h2", 1e6, dscp=EF),
        UdpFlow("h1", "h2", 1e6, dscp=EF, ipv6=True),
        UdpFlow("h1", "h2", 2e6, dscp=AF41),
    ]
    bulk = UdpFlow("h1", "h2", 10e6, dscp=CS1)
    floods = [UdpFlow(f"h{i}", f"h{i + 1}", 28e6) for i in (1, 3, 5)]
    probes = lab.traffic.start_capture(Port(2, 1), "ether proto 0x88cc")
    with lab.traffic.start_udp([*floods, bulk, *favoured], 2.5) as run:
        sent = 0
        while run.running:
            lab.ofctl("packet-out", 1, f"in_port=controller packet={PROBE} actions=output:1")
            sent += 1
        results = run.wait()
    assert len(probes.stop()) == sent > 0
    assert all(flood.lost() > 0 for flood in results[:3])
    assert results[3].loss(after_s=1) > 0.5
    assert [result.lost() for result in results[4:]] == [0, 0, 0]


def test_a_flow_follows_its_schedule_from_fixed_ports(lab):
    flow = UdpFlow("h3", "h4", [1.12e6, 0], step_s=0.5, src_port=4000, dst_port=4001)
    capture = lab.traffic.start_capture("h4", "udp src port 4000 and dst port 4001")
    (result,) = lab.traffic.udp([flow], 1, interval_s=0.5)
    assert result.sent() == pytest.approx(50, abs=10)
    assert result.sent(after_s=0.5) < 10
    assert len(capture.stop()) == result.sent()


def test_a_delayed_link_delays_each_way_and_pings_in_flight_are_not_lost(lab):
    pinger = lab.traffic.start_ping("h7", "h8")
    pinger.wait_for_replies(30)
    result = pinger.stop()
    assert (result.lost, result.duplicates) == (0, 0)
    assert 0.040 <= min(result.rtts_s) < 0.044


def test_frames_wait_while_the_switches_are_kept_from_the_processor(lab):
    lab.traffic.ping("h1", "h2")
    flows = [UdpFlow("h1", "h2", 40e6), UdpFlow("h1", "h2", 2e6, dscp=EF)]
    with lab.traffic.start_udp(flows) as run:
        pid = int(lab.inside.run('cat "$OVS_RUNDIR/ovs-vswitchd.pid"').stdout)
        lab.inside.run(f"kill -STOP {pid}; sleep 0.05; kill -CONT {pid}")
        _, voice = run.stop()
    assert voice.sent() > 0
    assert voice.lost() == 0
