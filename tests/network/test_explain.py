"""Trace and verify against real switches, and the commands that watch a network."""

import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pytest

from tests.cli.in_process import trunkline
from tests.network.observe import known
from tests.waiting import eventually
from trunkline.dataplane.pipeline import Table
from trunkline.dataplane.trace import trace
from trunkline.dataplane.verdict import Kind
from trunkline.dataplane.verify import verify
from trunkline.lab import Lab, networks
from trunkline.model.intent import Between, LinkEnd

pytestmark = pytest.mark.lab

SRC_PORT, DST_PORT = 40000, 5001


@contextmanager
def started(blueprint, **options):
    with Lab.start(blueprint, **options) as lab:
        lab.wait_converged()
        assert lab.traffic.ping_all() == []
        known(lab, *(host.name for host in blueprint.hosts))
        yield lab


def traced(lab, inspection, src, dst, **options):
    a, b = (lab.blueprint.host(name).ip for name in (src, dst))
    ports = {"src_port": SRC_PORT, "dst_port": DST_PORT}
    return trace(inspection, a, b, protocol="udp", **ports, **options)


def send(lab, src, dst):
    with lab.host(src).socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.bind(("", SRC_PORT))
        sender.sendto(b"traced", (lab.blueprint.host(dst).ip, DST_PORT))


def tracked_path(lab, src, dst, **options):
    """Send until the flow has a rule of its own, which leaves it one path."""

    def path():
        send(lab, src, dst)
        paths = traced(lab, lab.client.inspect(), src, dst, **options).paths
        return paths[0].hops[0].rule.startswith("FLOW/20") and paths

    (only,) = eventually(path, "the flow to be tracked")
    assert only.delivered
    return only


def label(frame):
    return int.from_bytes(frame[14:16]) & 0xFFF if frame[12:14] == b"\x81\x00" else None


def assert_switches_agree(lab, path, src, dst):
    """A packet is seen at each hop with the traced label, and Open vSwitch traces it alike."""
    wanted = f"udp dst port {DST_PORT}"
    with ExitStack() as opened:
        places = [(src, wanted, "out")]
        places += [(hop.peer, f"vlan and {wanted}", "in") for hop in path.hops[:-1]]
        captures = [
            opened.enter_context(lab.traffic.start_capture(where, expression, direction=direction))
            for where, expression, direction in (*places, (dst, wanted, "in"))
        ]
        send(lab, src, dst)
        eventually(lambda: all(each.frames() for each in captures), "the packet at each hop", 5)
        frames = [each.frames()[-1] for each in captures]
    assert [label(frame) for frame in frames[1:]] == [hop.label for hop in path.hops]
    assert frames[-1] == frames[0]

    for hop, frame in zip(path.hops, frames, strict=False):
        arguments = ("--names", f"s{hop.switch}", f"in_port={hop.in_port}", frame.hex())
        said = lab.appctl("ofproto/trace", *arguments)
        matched = re.findall(r"^ ?(\d+)\. .*priority (\d+)", said, re.MULTILINE)
        assert [f"{Table(int(table)).name}/{priority}" for table, priority in matched] == [
            rule.split()[0] for rule in hop.rules
        ], said
        outputs = re.findall(r"s\d+-eth\d+", said.rpartition("Datapath actions:")[2])
        assert outputs == [f"s{hop.switch}-eth{hop.out_port}"], said


def run(lab, *arguments):
    return trunkline(*arguments, "--config", lab.config_path)


def passes(lab):
    return verify(lab.client.inspect()).passed


class TestOnTheRing:
    """Audits are an hour apart, so that what is planted stays until a test asks for one."""

    @pytest.fixture(scope="class")
    @classmethod
    def lab(cls):
        config = {
            "timers": {"audit_interval": "1h"},
            "access": [
                {"name": "no-ssh", "action": "deny", "match": {"protocol": "tcp", "dst_port": 22}}
            ],
        }
        with started(networks.ring(), policy="shortest", extra_config=config) as lab:
            yield lab

    def test_a_trace_agrees_with_the_wire_and_with_open_vswitch(self, lab):
        path = tracked_path(lab, "h1", "h4")
        assert len({hop.domain for hop in path.hops}) > 1
        assert_switches_agree(lab, path, "h1", "h4")
        denied = run(lab, "trace", "10.0.0.1", "10.0.0.4", "-p", "tcp", "--dst-port", 22)
        assert (denied.status, "access rule no-ssh denies it" in denied.out) == (1, True)

    def test_verify_finds_what_is_planted_and_passes_after_reconciliation(self, lab):
        eventually(lambda: verify(lab.client.inspect(), failures=1).passed, "a sound network")
        for end in lab.blueprint.trunks[0].ends:
            bounce = f"priority=99,in_port={end.number},tcp,tp_dst=8080,actions=in_port"
            lab.ofctl("add-flow", end.switch, bounce)
        lab.ofctl("add-flow", 5, "table=11,priority=99,udp,tp_dst=53,actions=drop")
        lab.ofctl("add-flow", 7, "table=2,priority=65535,ip,nw_src=10.9.9.9,actions=goto_table:3")

        failed = run(lab, "verify", "--json")
        found = {each["kind"]: each for each in failed.json["violations"]}
        assert (failed.status, set(found)) == (1, {Kind.LOOP, Kind.BLACK_HOLE, Kind.ACCESS})
        assert (found[Kind.BLACK_HOLE]["switch"], found[Kind.ACCESS]["switch"]) == (5, 7)
        loop = run(lab, *found[Kind.LOOP]["example"]["command"].split()[1:])
        assert (loop.status, "Looping at switch" in loop.out) == (1, True)

        network = lab.client.backup().network
        lab.client.apply(replace(network, timers=replace(network.timers, audit_interval_s=1.0)))
        eventually(lambda: passes(lab), "the audit to repair the tables")
        assert run(lab, "verify", "--failures", 1).out.startswith("Verified")


@contextmanager
def watching(lab, output, *arguments):
    """Run a command until the block ends, and then press Ctrl-C. Yields a reader of its output."""
    with output.open("w") as out:
        argv = [sys.executable, "-m", "trunkline", *arguments, "--config", lab.config_path]
        process = subprocess.Popen(argv, stdout=out, stderr=subprocess.STDOUT)

    def printed():
        assert process.poll() is None, output.read_text()
        return output.read_text()

    try:
        yield printed
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130
        assert "Traceback" not in output.read_text()
    finally:
        process.kill()
        process.wait()


class TestOnMultitrunk:
    """Trunks 1-4, 2-5 and 3-6, h1 to h4 on switches 7 to 10, and the default timers."""

    @pytest.fixture(scope="class")
    @classmethod
    def lab(cls):
        with started(networks.multitrunk(2), policy="ecmp") as lab:
            yield lab

    def test_a_switch_that_was_wiped_by_hand_is_repaired_within_15_s(self, lab):
        def sizes():
            held = lab.client.inspect().tables[8]
            return len(held.groups), len(held.meters)

        before = sizes()
        assert all(before)
        for command in ("del-flows", "del-groups", "del-meters"):
            lab.ofctl(command, 8)
        eventually(lambda: sizes() == before and passes(lab), "the repair", 15, poll_s=0.25)
        repairs = [each for each in lab.client.events() if each.kind == "audit"]
        assert "switch 8" in repairs[0].message
        lab.wait_converged()
        eventually(lambda: lab.traffic.ping_all() == [], "every ping to be answered")

    def test_a_flow_has_three_paths_until_it_is_tracked_and_then_takes_the_traced_one(self, lab):
        untracked = traced(lab, lab.client.inspect(), "h1", "h3").paths
        assert sorted(path.hops[1].switch for path in untracked) == [1, 2, 3]
        assert_switches_agree(lab, tracked_path(lab, "h1", "h3"), "h1", "h3")

    def test_a_failure_shows_in_the_events_and_in_both_watches(self, lab, tmp_path):
        with (
            watching(lab, tmp_path / "events", "events", "--follow") as events,
            watching(lab, tmp_path / "status", "status", "--watch") as status,
            watching(lab, tmp_path / "trunks", "trunks", "--watch") as trunks,
        ):
            for name, printed in (("events", events), ("status", status), ("trunks", trunks)):
                eventually(printed, f"the first output of {name}", 60)
            assert "15 links" in status()
            past = len(events())
            lab.network.link_down(3, 6)
            eventually(lambda: re.search(r"3:1-6:1.*down", events()[past:]), "the event")
            eventually(lambda: "link 3:1-6:1 is down" in status(), "the status")
            eventually(lambda: re.search(r"3:1-6:1 +down", trunks()), "the trunk")
        assert re.search(r"3:1-6:1.*down", run(lab, "events").out)
        lab.network.link_up(3, 6)
        lab.wait_converged()

    def test_a_trace_foretells_the_backup_that_the_switches_take_by_themselves(self, lab):
        _, near, far, _ = tracked_path(lab, "h2", "h4").hops
        # With the control plane frozen, only the switches can react to the failure.
        failed = [Between(LinkEnd(near.switch), LinkEnd(far.switch))]
        path = tracked_path(lab, "h2", "h4", failed=failed)
        assert (path.hops[1].on_backup, path.hops[1].out_port) == (True, near.backup_port)
        frozen = lab.control.names("controller")
        for name in frozen:
            lab.control.freeze(name)
        try:
            lab.network.link_down(near.switch, far.switch)
            eventually(
                lambda: "LINK_DOWN" in lab.ofctl("dump-ports-desc", near.switch),
                "the switch to see the failure",
            )
            lab.appctl("revalidator/wait")
            assert_switches_agree(lab, path, "h2", "h4")
        finally:
            lab.network.link_up(near.switch, far.switch)
            for name in frozen:
                lab.control.thaw(name)
