"""Emulated switches misbehave towards a real controller and coordinator.

Each must get an event that says what is wrong, and the switches beside it must notice nothing.
"""

import random
import shutil
import socket
from types import SimpleNamespace

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from benchmarks.emulated.channel import message
from benchmarks.emulated.fabric import EmulatedFabric
from benchmarks.emulated.processes import COORDINATOR, ControlProcesses
from benchmarks.emulated.switch import EmulatedPort, EmulatedSwitch
from tests.waiting import eventually
from trunkline.dataplane.pipeline import Table
from trunkline.lab.blueprint import Blueprint
from trunkline.model.topology import Host, Port

pytestmark = pytest.mark.skipif(not shutil.which("etcd"), reason="needs etcd")

#: Switches 1 to 3 are a sound triangle with hosts on 1 and 2. Each of the others serves one test.
SOUND = (1, 2, 3)
MUTE, OLD, GARBLED, DEAF, UNMETERED, LOOPED, FULL, HUGE_PORT, RETURNING = range(4, 13)
NETWORK = Blueprint.of({"west": range(1, 13)}, [(1, 2), (2, 3), (1, 3)], [1, 2])
CONTROLLER = "west-1"


@pytest.fixture(scope="module")
def running():
    with ControlProcesses(NETWORK, {"policy": "shortest"}) as plane, EmulatedFabric(NETWORK) as fab:
        net = SimpleNamespace(plane=plane, fabric=fab, ports=plane.openflow_ports("west"), hosts=0)
        for dpid in SOUND:
            fab.connect(fab.switches[dpid], net.ports)
        eventually(lambda: (s := plane.client.status()).converged and s.links == 3, "convergence")
        # The controller is patient with this one, so its test begins now and ends last.
        fab.call(attach(net, MUTE).channels[0].transport.pause_reading)
        yield net


@pytest.fixture
def net(running):
    """Afterwards, the sound switches have the same connections and links, and still learn."""
    plane, fabric = running.plane, running.fabric
    channels = [list(fabric.switches[dpid].channels) for dpid in SOUND]
    last = plane.client.events()[-1].number
    yield running
    running.hosts += 1
    host = Host(f"02:00:00:00:01:{running.hosts:02x}", Port(1, 3), (f"10.0.1.{running.hosts}",))
    before = fabric.switches[2].tables.count(Table.DESTINATION)
    fabric.arrive([host])
    eventually(lambda: fabric.switches[2].tables.count(Table.DESTINATION) > before, "a new host")
    assert [fabric.switches[dpid].channels for dpid in SOUND] == channels
    assert plane.client.status().links == 3
    assert not [e for e in plane.client.events(last) if e.kind == "link" and " down" in e.message]
    assert "Traceback" not in plane.log(CONTROLLER) + plane.log(COORDINATOR)


def connected(net, dpid):
    return any(s.dpid == dpid and s.connected for s in net.plane.client.topology().switches)


def attach(net, dpid, *ports, **oddities):
    switch = EmulatedSwitch(dpid, **oddities)
    switch.ports = {number: EmulatedPort(number) for number in ports}
    net.fabric.connect(switch, net.ports)
    eventually(lambda: connected(net, dpid), f"switch {dpid} to connect")
    return switch


def warned(net, text, timeout_s=20):
    events = net.plane.client.events
    eventually(lambda: any(e.warning and text in e.message for e in events()), text, timeout_s)


def test_a_second_switch_with_the_same_datapath_id_is_turned_away(net):
    twin = EmulatedSwitch(1)
    net.fabric.connect(twin, net.ports)
    warned(net, "switch 1 was disconnected: a second switch connected with this datapath id")
    net.fabric.disconnect(twin)
    assert (twin.writes, twin.generation) == (0, None)


def test_a_switch_that_comes_back_replaces_its_own_dead_connection(net):
    before = attach(net, RETURNING, 1)
    net.fabric.call(before.channels[0].transport.pause_reading)
    after = attach(net, RETURNING, 1)
    eventually(lambda: after.admits_hosts(1), "the new connection to be used")
    net.fabric.disconnect(before, after)


def test_a_switch_of_another_openflow_version_is_told_how_to_change(net):
    old = EmulatedSwitch(OLD, version=1)
    net.fabric.connect(old, net.ports)
    warned(net, "it speaks OpenFlow 1.0, not 1.3; in Open vSwitch run")
    net.fabric.disconnect(old)
    assert old.writes == 0


def test_a_switch_in_no_domain_is_left_alone(net):
    stranger = EmulatedSwitch(99)
    net.fabric.connect(stranger, net.ports)
    warned(net, "switch 99 is in no domain of controller west-1")
    net.fabric.disconnect(stranger)
    assert (stranger.writes, stranger.generation) == (0, None)


def test_garbage_in_place_of_a_handshake_ends_the_connection(net):
    counted = "trunkline_controller_bad_switches_total"
    before = net.plane.metric(CONTROLLER, counted)
    samples = [b"GET / HTTP/1.1\r\n\r\n", bytes(8), b"\x16\x03\x01" + random.Random(1).randbytes(5)]
    for garbage in samples:
        with socket.create_connection(("127.0.0.1", net.ports[0]), timeout=20) as peer:
            peer.sendall(garbage)
            assert peer.makefile("rb").read()[:2] == bytes([ofp.OFP_VERSION, ofp.OFPT_HELLO])
    warned(net, "the peer at 127.0.0.1 was disconnected: what it sent is not OpenFlow 1.3")
    assert net.plane.metric(CONTROLLER, counted) >= before + len(samples)


def test_a_switch_that_sends_a_malformed_message_is_disconnected_and_may_come_back(net):
    switch = attach(net, GARBLED, 1)
    first = switch.channels[0]
    net.fabric.call(lambda: first.send(message(ofp.OFPT_PORT_STATUS, b"short")))
    warned(net, f"switch {GARBLED} was disconnected: it sent a malformed message")
    eventually(lambda: first not in switch.channels and connected(net, GARBLED), "its return")
    net.fabric.disconnect(switch)


def test_a_switch_that_asks_but_has_stopped_reading_is_disconnected_before_memory_fills(net):
    switch = attach(net, DEAF)
    channel = switch.channels[0]
    net.fabric.call(channel.transport.pause_reading)
    # More than the kernel's buffers hold, at both ends together.
    net.fabric.call(lambda: channel.send(message(ofp.OFPT_ECHO_REQUEST, bytes(60_000)) * 800))
    warned(net, f"switch {DEAF} was disconnected: it has stopped reading")
    net.fabric.disconnect(switch)


def test_a_switch_without_meters_is_used_and_its_copies_are_limited_in_the_controller(net):
    switch = attach(net, UNMETERED, 1, metered=False)
    warned(net, f"switch {UNMETERED} has no meters")
    eventually(lambda: switch.admits_hosts(1), "its edge port to open")
    assert switch.tables.meters == {}

    def burst():
        for _ in range(1000):
            switch.copy(1, bytes(60))

    net.fabric.call(burst)
    limited = "trunkline_controller_limited_total"
    eventually(lambda: net.plane.metric(CONTROLLER, limited, limit="copies_per_port"), "the limit")
    assert not any(f"{UNMETERED} refuses" in event.message for event in net.plane.client.events())
    net.fabric.disconnect(switch)


def test_a_switch_without_bundles_is_never_sent_one(net):
    assert [net.fabric.switches[dpid].not_understood for dpid in SOUND] == [0, 0, 0]
    assert all(net.fabric.switches[dpid].writes for dpid in SOUND)


def test_two_ports_cabled_together_are_both_left_unused(net):
    switch = EmulatedSwitch(LOOPED)
    switch.ports = {1: EmulatedPort(1, (switch, 2)), 2: EmulatedPort(2, (switch, 1))}
    switch.ports[3] = EmulatedPort(3)
    net.fabric.connect(switch, net.ports)
    warned(net, f"ports {LOOPED}:1 and {LOOPED}:2 are cabled together; both are left unused")
    eventually(lambda: [n for n in switch.ports if switch.admits_hosts(n)] == [3], "port 3 alone")
    eventually(lambda: net.plane.client.status().converged, "convergence")
    net.fabric.disconnect(switch)


def test_a_refused_entry_is_reported_with_the_switch_s_reason_and_the_rest_are_installed(net):
    switch = EmulatedSwitch(FULL)
    switch.ports[1] = EmulatedPort(1)
    switch.tables.room[Table.RESOLVE] = 1
    net.fabric.connect(switch, net.ports)
    warned(net, f"switch {FULL} refuses entries: OFPFMFC_TABLE_FULL")
    assert switch.admits_hosts(1)
    assert switch.tables.count(Table.RESOLVE) == 1
    net.fabric.disconnect(switch)


def test_a_port_whose_entries_do_not_fit_openflow_leaves_the_other_ports_in_use(net):
    switch = attach(net, HUGE_PORT, 1, ofp.OFPP_MAX)
    warned(net, f"switch {HUGE_PORT} refuses entries: too large for an OpenFlow message")
    eventually(lambda: switch.admits_hosts(1), "its other port to open")
    net.fabric.disconnect(switch)


def test_a_switch_that_stops_answering_is_disconnected(net):
    warned(net, f"switch {MUTE} was disconnected: it has not answered for 15 s", 60)
