"""The intent commands, against the coordinator's own settings in place of a network."""

import shlex
from dataclasses import replace

import pytest

from tests.cli.in_process import trunkline
from trunkline.coordinator.settings import applied, edited, in_force
from trunkline.model.config import Domain, NetworkConfig
from trunkline.model.intent import (
    Between,
    HeaderMatch,
    Intent,
    LinkEnd,
    Pin,
    PolicyChoice,
    TrafficClass,
)
from trunkline.model.topology import Port
from trunkline.model.views import (
    Condition,
    HostView,
    IntentView,
    Outcome,
    Removal,
    SwitchView,
    Topology,
)

MAC1, MAC2 = "02:00:00:00:00:01", "02:00:00:00:00:02"


class Coordinator:
    """Answers as the client would. Switch 1 is called bonn, and 2 ulm."""

    def __init__(self):
        self.settings = applied(None, NetworkConfig({"west": Domain(("c",), (1, 2, 3))}))
        self.broken_pins, self.forced = {}, False

    def topology(self):
        names = enumerate(("bonn", "ulm", ""), 1)
        return Topology(tuple(SwitchView(*each, "west", Condition.UP, True) for each in names))

    def hosts(self):
        return (HostView(MAC2, Port(2, 4), "west", ("10.0.0.2",)),)

    def intent(self):
        return IntentView(in_force(self.settings).intent, self.broken_pins)

    def change(self, add=None, remove=None, *, dry_run=False, force=False):
        return self._keep(
            edited(self.settings, add or Intent(), remove or Removal()), dry_run, force
        )

    def apply(self, network, *, dry_run=False, force=False):
        return self._keep(applied(self.settings, network), dry_run, force)

    def _keep(self, settings, dry_run, force):
        self.settings, self.forced = self.settings if dry_run else settings, force
        return Outcome(applied=not dry_run)


@pytest.fixture(autouse=True)
def net(monkeypatch):
    coordinator = Coordinator()
    monkeypatch.setenv("TRUNKLINE_COORDINATOR", "127.0.0.1:7400")
    monkeypatch.delenv("TRUNKLINE_CONFIG", raising=False)
    monkeypatch.setattr("trunkline.client.Client", lambda *_, **__: coordinator)
    return coordinator


def run(command, status=0):
    result = trunkline(*shlex.split(command))
    assert result.status == status, result
    return result


def test_every_change_can_be_tried_first_and_taken_back(net):
    for command in (
        "drain link 1 2",
        "undrain link 2 1",
        "drain switch 3",
        "undrain switch 3",
        "pin 10.0.0.1 10.0.0.2 --path 1,2",
        "unpin 10.0.0.1 10.0.0.2",
        "class diffserv",
        "class add web --protocol tcp",
        "class remove voice video bulk web",
        "access allow --all --name a",
        "access deny --all --name d",
        "access remove a d",
        "segment add red 1:1 1:2",
        "segment remove red 1:1",
        "segment remove red",
    ):
        before = net.settings
        assert run(f"{command} --dry-run --json").json["applied"] is False
        assert net.settings == before
        run(command)
        assert net.settings != before
    assert net.settings.intent == Intent()


def test_switches_go_by_name_or_by_id_and_ends_may_have_ports(net):
    run("drain link bonn:3 0x3")
    assert not net.forced
    run("drain switch ulm --force")
    assert net.forced
    assert net.settings.intent.drained_links == (Between(LinkEnd(1, 3), LinkEnd(3)),)
    assert net.settings.intent.drained_switches == (2,)


def test_a_pin_is_named_after_its_traffic_and_pinning_that_again_moves_it(net):
    run("pin 10.0.0.1 10.0.0.2 --path bonn:2,3,ulm --protocol tcp --dst-port 80")
    run("pin 10.0.0.1 10.0.0.2 --path 1,2 --name mine")
    run("pin 10.0.0.1 10.0.0.2 --trunk 1 3")
    path = LinkEnd(1, 2), LinkEnd(3), LinkEnd(2)
    assert net.settings.intent.pins == (
        Pin("10.0.0.1-to-10.0.0.2-tcp-80", "10.0.0.1", "10.0.0.2", path, None, 6, None, 80),
        Pin("mine", "10.0.0.1", "10.0.0.2", trunk=Between(LinkEnd(1), LinkEnd(3))),
    )
    long = "2001:db8:1111:2222:3333:4444:5555:"
    run(f"pin {long}1 {long}2 --path 1,2")
    run("unpin 10.0.0.1 10.0.0.2")
    assert [pin.dst for pin in net.settings.intent.pins] == [f"{long}2"]


def test_a_class_takes_every_option(net):
    run(
        "class add calls --dscp EF --dscp cs5 --src-ip 10.0.0.0/24 --priority 7 --queue 2 "
        "--objective energy -o hold=1s --max-delay 10ms --remark AF41 --rate-limit 5M"
    )
    matches = tuple(HeaderMatch(src_ip="10.0.0.0/24", dscp=dscp) for dscp in (46, 40))
    objective = PolicyChoice("energy", {"hold": "1s"})
    (got,) = net.settings.intent.classes
    assert replace(got, number=0) == TrafficClass("calls", matches, 7, objective, 0.01, 34, 5e6, 2)
    out = run("class list").out
    assert "src-ip 10.0.0.0/24, dscp EF CS5" in out
    assert "by energy hold=1s, within 10 ms, limited to 5.0 Mbit/s, remarked AF41, queue 2" in out


def test_a_new_rule_goes_last_and_one_given_again_keeps_its_place(net):
    ssh = f"access deny --in-port ulm:4 --src-mac {MAC1} --dst-mac {MAC2} --protocol tcp"
    run(f"{ssh} --src-ip 10.0.0.1 --dst-ip 10.1.0.0/16 --src-port 1 --dst-port 22 --dscp EF")
    for command in (ssh, "access allow --all", ssh, "access allow --protocol icmp --order 5"):
        run(command)
    rules = net.settings.intent.access
    assert [(r.order, r.allow) for r in rules] == [(5, True), (10, False), (20, False), (30, True)]
    assert rules[1].match == HeaderMatch(
        Port(2, 4), MAC1, MAC2, "10.0.0.1/32", "10.1.0.0/16", 6, 1, 22, 46
    )
    assert [rule["name"] for rule in run("access list --json").json] == [r.name for r in rules]


def test_adding_to_a_segment_keeps_its_members(net):
    run(f"segment add red {MAC1} bonn:4")
    run("segment add red 10.0.0.2 1:4 3:1")
    run(f"segment remove red {MAC1}")
    (red,) = run("segment list --json").json
    assert (red["macs"], red["ports"]) == ([MAC2], ["1:4", "3:1"])


def test_intent_shows_everything_and_why_a_pin_is_broken(net):
    assert run("intent").out.splitlines() == ["Policy: balanced", "Drained: nothing"]
    for command in (
        "drain link 1 2",
        "pin 10.0.0.1 10.0.0.2 --path 1,3,2 --name there",
        "pin 10.0.0.2 10.0.0.1 --trunk 1 3 --name back",
        "class diffserv",
        "access deny --protocol udp --name quiet",
        "segment add red 1:4",
    ):
        run(command)
    net.broken_pins = {"there": "switch 3 is down"}
    lines = [" ".join(line.split()) for line in run("intent").out.splitlines()]
    assert {
        "Drained: link 1-2",
        "there 10.0.0.1 10.0.0.2 all 1,3,2 broken: switch 3 is down",
        "back 10.0.0.2 10.0.0.1 all over 1-3 holds",
        "voice 20 dscp EF queue 1",
        "quiet 10 deny protocol udp",
        "red 1:4",
    } <= set(lines)
    assert run("intent --json").json["broken_pins"] == net.broken_pins


def test_apply_puts_the_file_in_force_and_says_what_takes_a_restart(net, tmp_path):
    path = tmp_path / "net.yaml"
    path.write_text(
        "coordinators: {root: {listen: '127.0.0.1:7400'}}\n"
        "controllers: {c: {listen: '127.0.0.1:6653'}}\n"
        "domains: {east: {controllers: [c], switches: [1, 2]}}\n"
    )
    run(f"apply --config {path} --dry-run")
    assert list(net.settings.network.domains) == ["west"]
    out = run(f"apply --config {path}").out
    assert "listen addresses, etcd, TLS or plug-ins takes a restart" in out
    assert list(net.settings.network.domains) == ["east"]


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("drain switch bon", "no switch is called 'bon'; did you mean 'bonn'?"),
        ("drain switch 1:2", "'1:2' is a port"),
        ("drain link 1:0 2", "'0' is not a port number"),
        ("drain link 1 bonn", "both ends are on switch 1"),
        ("pin 10.0.0.1 10.0.0.2", "either --path"),
        ("pin 10.0.0.1 10.0.0.2 --path 1,2 --trunk 1 2", "either --path"),
        ("pin 10.0.0.1 10.0.0.2 --path 1,2,1", "visits switch 1 twice"),
        ("pin h1 10.0.0.2 --path 1,2", "'h1'"),
        ("unpin 10.0.0.1 10.0.0.2", "no pin is from 10.0.0.1 to 10.0.0.2"),
        ("class add empty", "matches nothing"),
        ("class add c --dscp EF --rate-limit fast", "--rate-limit: 'fast' is not a rate"),
        ("class add c --dscp EF -o hold=1s", "give --objective"),
        ("access deny", "say what to deny"),
        ("access allow --all --protocol tcp", "say what to allow"),
        ("access deny --in-port 1", "--in-port: '1' names no port"),
        ("access deny --all --order 30001", "out of range"),
        ("segment add red 10.0.0.9", "no host is known to have 10.0.0.9"),
        ("segment add red h1", "'h1' is no member"),
        ("segment remove red 1:1", "no segment is called red"),
    ],
)
def test_bad_input_changes_nothing_and_says_why(net, command, reason):
    assert reason in run(command, status=2).err
    assert net.settings.intent == Intent()
