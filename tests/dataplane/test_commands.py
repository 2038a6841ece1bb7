"""The commands trace and verify, on the inspection of a simulated network."""

import shlex
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest

from tests.cli.in_process import trunkline
from tests.dataplane.inspections import believing, inspect, planted, unread
from tests.simulation import Simulation
from trunkline.dataplane.headers import IPV6, match
from trunkline.dataplane.pipeline import Table
from trunkline.dataplane.verify import verify_live
from trunkline.lab import networks
from trunkline.model.intent import AccessRule, HeaderMatch, Intent, Pin
from trunkline.model.tables import Rule

H1, H3 = "10.0.0.1", "10.0.0.3"
SEEN = inspect(Simulation(networks.multitrunk(2)))


@pytest.fixture
def run(monkeypatch):
    def on(inspection, *arguments):
        client = SimpleNamespace(inspect=lambda: inspection)
        monkeypatch.setattr("trunkline.cli.explain.connect", lambda *_: client)
        return trunkline(*arguments)

    monkeypatch.setattr("trunkline.dataplane.verify.verify_live", partial(verify_live, pause_s=0))
    return on


def test_the_exit_status_of_a_trace_says_whether_it_is_delivered(run):
    delivered, flooded = run(SEEN, "trace", H1, H3), run(SEEN, "trace", H1, "10.0.0.99")
    assert (delivered.status, delivered.out.splitlines()[-1]) == (0, "Delivered at 9:4")
    assert (flooded.status, "so the packet is flooded" in flooded.out) == (1, True)
    as_json = run(SEEN, "trace", H1, H3, "-p", "udp", "--dscp", "EF", "--json").json
    assert as_json["packet"] == "udp 10.0.0.1:49152 > 10.0.0.3:49152 ip_dscp=46"


@pytest.mark.parametrize(
    "arguments",
    [
        ("trace", "10.0.0.99", H3),
        ("trace", H1, H3, "--field", "ip_ecn"),
        ("trace", H1, H3, "--fail", "1"),
        ("trace", H1, H3, "--fail", "a-"),
        ("trace", H1, H3, "--dscp", "64"),
        ("verify", "--failures", "2"),
    ],
    ids=" ".join,
)
def test_bad_input_exits_with_2_and_a_message(run, arguments):
    result = run(SEEN, *arguments)
    assert (result.status, result.out, bool(result.err)) == (2, "", True)


def test_the_command_that_verify_prints_shows_the_violation(run):
    narrow = match(eth_type=IPV6, ip_proto=17, udp_dst=53, ip_dscp=10, ip_ecn=1)
    holed = planted(SEEN, 9, Rule(Table.DELIVER, 99, narrow))
    failed = run(holed, "verify")
    assert (failed.status, failed.out.startswith("Failed: 1 violation (")) == (1, True)
    program, *arguments = shlex.split(failed.out.splitlines()[-1])
    shown = run(holed, *arguments)
    assert (program, shown.status, "Dropped at switch 9" in shown.out) == ("trunkline", 1, True)
    assert run(SEEN, *arguments).status == 0


def test_verify_succeeds_only_if_every_switch_was_read(run):
    passed, blind = run(SEEN, "verify", "--failures", 1), run(unread(SEEN, 2), "verify")
    assert passed.status == 0
    assert (
        passed.out == "Verified: no violation (10 switches, 12 pairs of hosts, 15 link failures)\n"
    )
    assert (blind.status, blind.out.startswith("Incomplete")) == (1, True)
    assert "switch 2 cannot be read" in blind.out


def test_names_stay_plain_text(run):
    name, escaped = "[red]x\x1b[2J\n:smile:", "[red]x\\x1b[2J\\n:smile:"
    intent = Intent(
        access=(AccessRule(name, False, HeaderMatch(protocol=1)),),
        pins=(Pin(name, H1, "10.0.0.99"),),
    )
    seen = inspect(Simulation(networks.multitrunk(2), intent=intent))
    switches = tuple(replace(each, name=name, domain=name) for each in seen.topology.switches)
    named = replace(seen, topology=replace(seen.topology, switches=switches))
    traced, verified = (
        run(named, "trace", H1, H3, "--rules"),
        run(believing(SEEN, intent), "verify"),
    )
    assert traced.out.count(escaped) == 3
    assert f"access rule {escaped} denies" in verified.out
    assert f"pin {escaped} is broken" in verified.out
    assert "\x1b" not in traced.out + verified.out
