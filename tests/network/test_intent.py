"""Drains, classes, access rules and segments, set from the command line, on Open vSwitch."""

import socket
from contextlib import contextmanager

import pytest

from tests.network.observe import broadcasts, busy_link, masters, pinging, settle
from tests.network.operating import run, untouched
from tests.waiting import eventually
from trunkline.dataplane.pipeline import Table
from trunkline.lab import Lab, networks
from trunkline.lab.udp import UdpFlow
from trunkline.model.views import Removal

pytestmark = pytest.mark.lab

TRUNK_BPS = 10e6
H1, H2, H3, H4 = (f"10.0.0.{n}" for n in (1, 2, 3, 4))
MAC1, MAC2, MAC3, MAC4 = (f"02:00:00:00:00:0{n}" for n in (1, 2, 3, 4))


@pytest.fixture(scope="module")
def running():
    """Trunks 1-3, which is slow, and 2-4. h1 and h2 are on switches 5 and 6, h3 and h4 on 7, 8."""
    blueprint = networks.multitrunk(2, 2, TRUNK_BPS).with_link(1, 3, delay_s=0.03)
    timers = {"audit_interval": "1s", "stats_interval": "500ms", "plan_interval": "1s"}
    config = {"timers": timers, "switches": {2: {"name": "core"}}}
    with Lab.start(blueprint, extra_config=config) as lab:
        yield lab


@pytest.fixture
def lab(running):
    running.wait_converged()
    assert running.traffic.ping_all() == []
    yield running
    intent = running.client.intent().intent
    named = ("pins", "classes", "access", "segments")
    running.client.change(
        remove=Removal(
            drained_links=intent.drained_links,
            drained_switches=intent.drained_switches,
            **{part: tuple(each.name for each in getattr(intent, part)) for part in named},
        )
    )


def demand_bps(lab):
    return sum(demand.rate_bps for demand in lab.client.snapshot().demands)


def test_a_refused_change_and_a_dry_run_alter_nothing(lab):
    def is_a_flow(dpid, table, text):
        return table == Table.FLOW and "tp_src" in text

    settle(lab)
    before = lab.client.backup()
    with untouched(lab, is_a_flow):
        for command in (
            "drain link 1 3",
            "drain switch core",
            f"pin {H1} {H3} --trunk 2 4",
            "class add slow --dscp CS1 --rate-limit 1M",
            "access deny --all",
            f"segment add red {MAC1}",
        ):
            assert run(lab, f"{command} --dry-run --json").json["applied"] is False
        trials = [run(lab, f"drain link {ends} --dry-run").out for ends in ("1 3", "2 4")]
        assert any("switch 5 to 7" in out for out in trials)
        for command, reason in (
            ("drain link 1 4", "no link 1-4 is known"),
            ("drain switch 99", "switch 99 is in no domain"),
            ("undrain link 1 3", "link 1-3 is not drained"),
            ("class add x --dscp EF --objective fastest", "fastest"),
            ("access deny --dst-port 22", "only TCP, UDP and SCTP have port numbers"),
        ):
            assert reason in run(lab, command, status=2).err
    assert lab.client.backup() == before


@pytest.mark.parametrize("kind", ["link", "switch"])
def test_draining_and_undraining_under_load_loses_no_packet(lab, kind):
    flows = [UdpFlow("h1", "h3", 2e6), UdpFlow("h2", "h4", 2e6), UdpFlow("h3", "h2", 2e6)]
    with lab.traffic.start_udp(flows) as load, pinging(lab, "h1", "h4"):
        eventually(lambda: demand_bps(lab) > 5e6, "the load to be measured")
        trunk = busy_link(lab, lab.blueprint.trunks, lambda: lab.traffic.ping("h1", "h2", 20))
        what = f"link {trunk.a} {trunk.b}" if kind == "link" else f"switch {trunk.a.switch}"
        assert run(lab, f"drain {what} --json").json["applied"]
        with lab.traffic.start_capture(trunk.a, "vlan") as capture:
            assert lab.traffic.ping_all() == []
        assert capture.frames() == []
        run(lab, f"undrain {what}")
        assert lab.client.intent().intent.drained_links == ()
        results = load.stop()
    assert [result.lost() for result in results] == [0, 0, 0]


def test_a_drain_that_would_overload_a_link_or_cut_hosts_off_takes_force(lab):
    with lab.traffic.start_udp([UdpFlow("h1", "h3", 7e6), UdpFlow("h2", "h4", 7e6)]):

        def is_overloading():
            return any("load a link" in note for note in dry_run()["notes"])

        def dry_run():
            return run(lab, "drain link 1 3 --dry-run --json").json

        eventually(lambda: demand_bps(lab) > 13e6 and is_overloading(), "both trunks to be needed")
        assert "refused: it would load a link to 1" in run(lab, "drain link 1 3", status=1).err
        assert lab.client.intent().intent.drained_links == ()
    run(lab, "drain link 1 3 --force")
    assert "refused: it would cut the hosts" in run(lab, "drain switch core", status=1).err
    assert lab.traffic.ping_all([("h1", "h3")]) == []
    run(lab, "drain switch core --force")
    assert lab.traffic.ping_all([("h1", "h2"), ("h1", "h3")], timeout_s=0.5) == [("h1", "h3")]
    # What is cut off already does not stand in the way of a drain that adds nothing to it.
    assert "cut the hosts" not in run(lab, "drain link 2 4 --dry-run").out


def test_voice_keeps_its_delay_bound_and_loses_nothing_while_bulk_saturates_the_trunks(lab):
    run(lab, "class diffserv")
    run(lab, "class add voice --dscp EF --priority 20 --queue 1 --max-delay 20ms")
    run(
        lab,
        "class add sip --protocol udp --dst-port 5060 --priority 20 --remark EF --max-delay 20ms",
    )
    pairs = [(src, dst) for src in ("h1", "h2") for dst in ("h3", "h4")] * 2
    with lab.traffic.start_udp([UdpFlow(*pair, 4e6, dscp=8) for pair in pairs]) as bulk:

        def is_saturated():
            trunks = [link for link in lab.client.topology().links if link.trunk]
            return all(link.utilization > 0.9 for link in trunks)

        eventually(is_saturated, "both trunks to fill")
        calls = lab.traffic.udp(
            [
                UdpFlow("h1", "h3", 1e6, dscp=46, frame_bytes=200),
                UdpFlow("h2", "h4", 1e6, dst_port=5060, frame_bytes=200),
            ],
            2.5,
        )
        assert sum(result.lost() for result in bulk.stop()) > 1000
    for call in calls:
        assert call.sent() > 1000
        assert call.loss() < 0.001
        # The slow trunk takes 30 ms, and bulk's queue 40. The tail is the machine's own noise.
        assert call.delay_s(0.75) < 0.02


def test_a_class_limited_to_5_mbit_gets_about_that_and_other_traffic_is_not_limited(lab):
    run(lab, "class add backup --protocol udp --dst-port 873 --rate-limit 5M")
    flows = [UdpFlow("h1", "h2", 9e6, dst_port=873), UdpFlow("h1", "h2", 9e6, dst_port=874)]
    limited, free = lab.traffic.udp(flows, 3)
    assert limited.rate_bps(after_s=1) == pytest.approx(5e6, rel=0.15)
    assert free.lost() == 0


def test_a_denied_port_cannot_be_reached_in_fragments(lab):
    def arrives(size):
        with (
            lab.host("h2").socket(socket.AF_INET, socket.SOCK_DGRAM) as out,
            lab.host("h3").socket(socket.AF_INET, socket.SOCK_DGRAM) as denied,
            lab.host("h3").socket(socket.AF_INET, socket.SOCK_DGRAM) as allowed,
        ):
            denied.bind((H3, 7000))
            allowed.bind((H3, 7001))
            out.sendto(bytes(size), (H3, 7000))
            out.sendto(b"after it", (H3, 7001))
            allowed.settimeout(5)
            allowed.recv(100)
            denied.settimeout(0.2)
            try:
                return len(denied.recv(5000)) == size
            except TimeoutError:
                return False

    eventually(lambda: arrives(4000), "fragments to arrive while nothing is denied")
    run(lab, "access deny --protocol udp --dst-port 7000")
    assert (arrives(100), arrives(4000)) == (False, False)


def test_an_audit_finds_every_kind_of_intent_as_it_was_written(lab):
    port = lab.blueprint.host("h1").port
    for command in (
        f"access deny --name tampered --in-port {port} --src-mac {MAC2} --dst-mac {MAC3}",
        "access deny --src-ip 192.0.2.0/25 --dst-ip 198.51.100.7 --protocol tcp --dst-port 22",
        "access deny --src-ip 2001:db8::/33 --dst-ip 2001:db8::1 --protocol sctp --src-port 9",
        "access allow --src-ip 0.0.0.0/0 --dscp CS0 --protocol 0",
        "access allow --dst-ip ::/0 --protocol icmpv6",
        "access allow --protocol icmp",
        "access allow --all",
        "class diffserv",
        "class add web --protocol tcp --src-port 443 --remark BE --rate-limit 1500k --queue 0",
        f"class add all --src-mac {MAC1} --remark AF11 --rate-limit 1k --priority -1000",
        f"segment add red {port} {MAC3}",
        f"segment add blue {MAC4}",
        f"pin {H1} {H3} --trunk 2 4 --protocol udp --dst-port 53",
        f"pin {MAC1} {MAC3} --path 5,1,3,7",
    ):
        run(lab, command)
    assert lab.client.intent().broken_pins == {}

    # One audit compares all of a switch, so the one that finds this has found nothing else.
    lab.ofctl("del-flows", port.switch, f"table={Table.ACCESS:d},dl_src={MAC2}")
    found = eventually(lambda: [e.message for e in lab.client.events() if e.kind == "audit"], "one")
    assert [f"switch {port.switch}: 1 entries were changed" in each for each in found] == [True]
    assert [e.message for e in lab.client.events() if "refuses" in e.message] == []


@contextmanager
def kept_apart(lab):
    """Through a block h2 cannot reach h3's port 7000, and nothing at all passes from h1 to h4."""
    run(lab, f"access deny --src-ip {H2} --protocol udp --dst-port 7000")
    run(lab, f"segment add red {MAC1}")
    run(lab, f"segment add blue {H4}")
    lab.traffic.forget_neighbours("h1")
    # With this, h1 sends to h4 although it cannot resolve it.
    lab.host("h1").run(["ip", "neighbour", "replace", H4, "lladdr", MAC4, "dev", "h1-eth0"])
    flows = [
        UdpFlow("h2", "h3", 5e5, dst_port=7000, frame_bytes=100),
        UdpFlow("h1", "h4", 5e5, frame_bytes=100),
        UdpFlow("h2", "h3", 5e5, dst_port=7001, frame_bytes=100),
    ]
    with lab.traffic.start_udp(flows) as load:
        yield
        lab.wait_converged()
        allowed = [("h1", "h2"), ("h1", "h3"), ("h2", "h4"), ("h3", "h4")]
        eventually(lambda: not lab.traffic.ping_all(allowed, timeout_s=0.5), "allowed pings")
        with lab.traffic.start_capture("h4", f"ether src {MAC1}") as capture:
            assert set(broadcasts(lab, ["h1"], 2)) == {("h1", "h2"), ("h1", "h3")}
            lab.host("h1").run(["ip", "neighbour", "delete", H4, "dev", "h1-eth0"])
            for ipv6 in (False, True):
                assert lab.traffic.ping_all([("h1", "h4")], ipv6=ipv6, timeout_s=0.1)
        assert capture.frames() == []
        results = load.stop()
    assert all(result.sent() > 100 for result in results)
    assert [result.lost() < result.sent() for result in results] == [False, False, True]
    lab.traffic.forget_neighbours()


def test_denied_traffic_stays_denied_while_links_fail(lab):
    with kept_apart(lab):
        for ends in ((2, 4), (5, 1)):
            lab.network.link_down(*ends)
            lab.wait_converged()
            lab.network.link_up(*ends)
            lab.wait_converged()


def test_denied_traffic_stays_denied_when_hosts_move_to_other_domains(lab):
    with kept_apart(lab):
        for name, dpid in (("h2", 8), ("h4", 6)):
            lab.network.move_host(name, dpid)


def test_denied_traffic_stays_denied_across_a_takeover(lab):
    with kept_apart(lab):
        lab.control.kill("west-1")
        eventually(lambda: masters(lab)["west"] == "east-1", "the standby to take over")
    lab.control.start("west-1")
