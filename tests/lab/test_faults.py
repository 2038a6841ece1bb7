"""Each fault does what it says, and can be undone."""

import re
import socket

import pytest

from tests.lab.wiring import carry, two_switches
from trunkline.lab import Lab
from trunkline.lab.blueprint import LinkSpec
from trunkline.lab.commands import wait_for
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.topology import Port

pytestmark = pytest.mark.lab

PAIR = [("h1", "h2")]


@pytest.fixture(scope="module")
def shared_lab():
    links = [LinkSpec(1, 2, 20e6), LinkSpec(1, 2), LinkSpec(1, 2, delay_s=0.001)]
    with Lab.start(two_switches(*links), control_plane=False, etcd_members=3, bfd=True) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    carry(shared_lab, "h1", "h2", 1)
    assert reaches(shared_lab)
    return shared_lab


def reaches(lab):
    return lab.traffic.ping_all(PAIR, timeout_s=2) == []


def is_cut_off(lab):
    return lab.traffic.ping_all(PAIR, timeout_s=0.2) == PAIR


def wait_for_port(lab, port, config, state):
    def is_so():
        described = rf" {port.number}\(.*\n +config: +{config}\n +state: +{state}\n"
        return re.search(described, lab.ofctl("dump-ports-desc", port.switch))

    wait_for(is_so, f"port {port} to be {config}, {state}")


@pytest.mark.parametrize("number", [1, 2, 3], ids=["shaped", "plain", "delayed"])
def test_a_cut_takes_the_carrier_of_one_link_and_no_controller_can_undo_it(lab, number):
    carry(lab, "h1", "h2", number)
    lab.network.link_down(Port(1, number), 2)
    for dpid in (1, 2):
        lab.ofctl("mod-port", dpid, number, "up")
        wait_for_port(lab, Port(dpid, number), "0", "LINK_DOWN")
    wait_for_port(lab, Port(1, number % 3 + 1), "0", "LIVE")
    assert is_cut_off(lab)
    lab.network.link_up(1, 2)
    wait_for_port(lab, Port(1, number), "0", "LIVE")
    assert reaches(lab)
    assert ("htb" in lab.inside.run(f"tc qdisc show dev s1-eth{number}").stdout) == (number == 1)


def test_a_sleeping_port_sleeps_on_after_a_cut_is_mended(lab):
    lab.ofctl("mod-port", 1, 2, "down")
    lab.network.link_down(Port(1, 2), 2)
    lab.network.link_up(1, 2)
    wait_for_port(lab, Port(1, 2), "PORT_DOWN", "LINK_DOWN")
    lab.ofctl("mod-port", 1, 2, "up")
    for dpid in (1, 2):
        wait_for_port(lab, Port(dpid, 2), "0", "LIVE")


def test_a_one_way_blackhole_keeps_the_carrier_and_only_bfd_notices(lab):
    lab.wait_for_bfd()
    lab.network.blackhole(2, Port(1, 1), one_way=True)
    before = lab.network.counters()
    assert is_cut_off(lab)
    after = lab.network.counters()
    assert after[Port(1, 1)].rx_packets == before[Port(1, 1)].rx_packets
    assert after[Port(2, 1)].rx_packets > before[Port(2, 1)].rx_packets
    wait_for_port(lab, Port(1, 1), "0", "0")
    lab.network.restore(1, 2)
    assert reaches(lab)


def test_the_pinger_counts_what_a_fault_loses(lab):
    arrived = lab.traffic.start_capture("h1", "icmp", direction="in")
    left = lab.traffic.start_capture("h1", "icmp", direction="out")
    with lab.traffic.start_ping("h1", "h2") as pinger:
        pinger.wait_for_replies(10)
        lab.network.blackhole(1, 2)
        assert lab.traffic.ping("h1", "h2", ipv6=True, timeout_s=0.1).lost == 1
        lab.network.restore(1, 2)
        pinger.wait_for_replies(10)
        result = pinger.stop()
    # The very last ping may have been in flight when the process ended.
    assert 0 < result.lost <= len(left.stop()) - len(arrived.stop()) <= result.lost + 1
    assert result.longest_gap_s > 0.1


def test_a_switch_returns_with_empty_tables_and_its_cut_links_still_cut(lab):
    lab.network.link_down(Port(1, 2), 2)
    lab.network.kill_switch(1)
    wait_for_port(lab, Port(2, 1), "0", "LINK_DOWN")
    lab.network.restart_switch(1)
    assert "actions" not in lab.ofctl("dump-flows", 1)
    wait_for_port(lab, Port(1, 1), "0", "LIVE")
    wait_for_port(lab, Port(1, 2), "0", "LINK_DOWN")
    assert "htb" in lab.inside.run("tc qdisc show dev s1-eth1").stdout
    lab.network.link_up(1, 2)


def test_a_disconnected_switch_keeps_its_tables(lab):
    targets = lab.vsctl("get-controller", "s1").split()
    assert targets == ["tcp:127.0.0.1:6653", "tcp:127.0.0.1:6654"]
    lab.network.disconnect_switch(1)
    assert not set(targets) & set(lab.vsctl("get-controller", "s1").split())
    lab.network.reconnect_switch(1)
    assert lab.vsctl("get-controller", "s1").split() == targets
    assert lab.ofctl("dump-flows", 1).count("actions") == 2


def test_a_silent_host_says_nothing_and_is_reached_before_and_after_it_moves(lab):
    host = lab.network.add_host(1, silent=True)
    carry(lab, host.name, "h2", 2)
    assert lab.network.counters()[host.port].rx_packets == 0
    assert lab.traffic.ping_all([("h2", host.name)]) == []
    moved = lab.network.move_host(host.name, 2)
    assert moved.port.switch == 2
    lab.ofctl("del-flows", 2)
    lab.ofctl("add-flow", 2, "actions=normal")
    assert lab.traffic.ping_all([("h2", host.name)]) == []
    assert lab.network.counters()[moved.port].rx_packets > 0
    lab.ofctl("del-flows", 2)


def can_write(lab, port):
    """Whether the etcd member on this port can commit, which takes a quorum."""
    body = '{"key": "YQ==", "value": "Yg=="}'
    request = f"POST /v3/kv/put HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    with lab.inside.socket(socket.AF_INET, socket.SOCK_STREAM) as client:
        client.settimeout(0.4)
        try:
            client.connect(("127.0.0.1", port))
            client.sendall(request.encode())
            return b" 200 " in client.recv(100)
        except OSError:
            return False


def test_processes_are_partitioned_frozen_and_killed(lab):
    lab.control.start("etcd-1", "etcd-2")
    wait_for(lambda: can_write(lab, 2379), "a quorum", 30)
    for fault, cure in (
        (lab.control.partition, lab.control.heal),
        (lab.control.freeze, lab.control.thaw),
        (lab.control.kill, lab.control.start),
    ):
        fault("etcd-2")
        assert not can_write(lab, 2379)
        cure("etcd-2")
        wait_for(lambda: can_write(lab, 2379), f"a quorum after {cure}", 30)
    assert lab.pid("etcd-1") != lab.pid("etcd-2")
    lab.control.kill("etcd-1", "etcd-2")
    with pytest.raises(TrunklineError, match="etcd-1 has stopped"):
        lab.control.freeze("etcd-1")
    with pytest.raises(InputError, match="no process 'etcd-4'"):
        lab.control.kill("etcd-4")


def test_a_coordinator_s_port_is_reached_from_outside(lab):
    (address,) = lab.coordinators
    with lab.inside.socket(socket.AF_INET, socket.SOCK_STREAM) as server:
        server.bind(address)
        server.listen()
        with socket.create_connection(address, 5) as outside, server.accept()[0] as inside:
            outside.sendall(b"in")
            assert inside.recv(2) == b"in"
            inside.sendall(b"out")
            inside.close()
            assert outside.makefile().read() == "out"
