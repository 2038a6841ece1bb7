"""The lab's own hosts send what they should not, to Open vSwitch and a real control plane."""

import contextlib
import re
import select
import socket
import struct
import threading
import time
from pathlib import Path

import pytest

from benchmarks.emulated.packets import (
    EVERYBODY,
    arp_request,
    ethernet,
    first_of_flow,
    ipv4,
    ipv6,
    segment,
)
from tests.network.observe import known, metric, pinging
from tests.waiting import eventually
from trunkline.controller import probes
from trunkline.controller.probes import Probe, ProbeKind
from trunkline.dataplane.headers import IPV4, IPV6, LLDP
from trunkline.dataplane.pipeline import Table
from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint
from trunkline.model.traffic import PROTOCOLS, FlowKey

pytestmark = pytest.mark.lab

#: A square with trunks 1-3 and 2-4. h5 has never spoken, and h6's port is in edge_ports.
SQUARE = Blueprint.of(
    {"west": [1, 2], "east": [3, 4]}, [(1, 3), (2, 4), (1, 2), (3, 4)], [1, 1, 3, 3, 1, 2]
).with_silent_hosts("h5")
H1, H2, H3, H4, H5, H6 = SQUARE.hosts
TCP, UDP = PROTOCOLS["tcp"], PROTOCOLS["udp"]
DENIED_PORT = 7777
LIMITS = {"hosts_per_port": 24, "addresses_per_host": 4, "flows_per_port": 16}
EXPERIMENTAL, EVERY_TYPE = 0x88B5, 3


@pytest.fixture(scope="module")
def lab():
    config = {
        "limits": LIMITS,
        "switches": {H6.port.switch: {"edge_ports": [H6.port.number]}},
        "access": [
            {"name": name, "action": "deny", "match": {"protocol": name, "dst_port": DENIED_PORT}}
            for name in ("tcp", "udp")
        ],
    }
    with Lab.start(SQUARE, policy="shortest", extra_config=config) as lab:
        lab.wait_converged()
        for src, dst in (("h1", "h3"), ("h2", "h4"), ("h6", "h3")):
            lab.traffic.ping(src, dst, 1)
        known(lab, "h1", "h2", "h3", "h4", "h6")
        yield lab


def wire(lab, host, eth_type=EVERY_TYPE):
    """A socket for whole frames on a host's interface."""
    raw = lab.host(host.name).socket(socket.AF_PACKET, socket.SOCK_RAW)
    raw.bind((host.interface, eth_type))
    raw.settimeout(20)
    return raw


def arrivals(lab, frames):
    """The names of those of h1's frames that reach another host. Each must end in its name."""
    with contextlib.ExitStack() as opened:
        sender, *receivers = (opened.enter_context(wire(lab, host)) for host in SQUARE.hosts)
        arrived = set()
        for start in range(0, len(frames), 32):
            for frame in frames[start : start + 32]:
                sender.send(frame)
            # This one takes the same ways, so whatever was let in has come before it.
            sender.send(ethernet(H1.mac, EVERYBODY, EXPERIMENTAL, last := b"last of %d" % start))
            for receiver in receivers:
                while last not in (frame := receiver.recv(2048)):
                    arrived.update(name.decode() for name in re.findall(rb"<<([\w :]+)>>", frame))
    return arrived


def named(name):
    return f"<<{name}>>".encode()


def links(lab):
    return {(link.a, link.b) for link in lab.client.topology().links}


def counted(lab, name, **labels):
    masters = ("west-1", "east-1")
    return sum(
        metric(lab, each, f"trunkline_controller_{name}_total", **labels) for each in masters
    )


def assert_still_hosts(lab, *hosts):
    assert links(lab) == {link.ends for link in SQUARE.links}
    # A port that was taken for a link, even for a moment, has lost its hosts.
    assert {(h.mac, h.port) for h in hosts} <= {(h.mac, h.port) for h in lab.client.hosts()}
    for host in hosts:
        assert lab.traffic.ping(host.name, "h4", 1).lost == 0


def test_forged_lldp_is_counted_and_makes_no_link(lab):
    before = counted(lab, "bad_probes")
    with wire(lab, H1, LLDP) as raw:
        genuine = raw.recv(2048)
        forged = [
            probes.encode(Probe(kind, H3.port, 1, H1.port, 1), key)
            for kind in ProbeKind
            for key in (b"", bytes(32))
        ]
        # The port's own greeting, with a bit changed in each of the fields that are signed.
        forged += [
            genuine[:at] + bytes([genuine[at] ^ 1]) + genuine[at + 1 :] for at in range(54, 111, 4)
        ]
        forged += [genuine[:length] for length in (14, 54, 100)]
        for frame in forged:
            raw.send(frame)
    eventually(lambda: counted(lab, "bad_probes") == before + len(forged), "each to be counted")
    assert_still_hosts(lab, H1, H3)


def test_lldp_replayed_on_its_own_port_or_on_another_makes_no_link(lab):
    with wire(lab, H1, LLDP) as own, wire(lab, H2, LLDP) as near, wire(lab, H3, LLDP) as far:
        greeting = own.recv(2048)
        own.send(greeting)
        for other in (near, far):
            other.send(greeting)
            # The answer shows that the replay was heard. It names the port that greeted.
            while struct.pack("!QI", *H1.port) not in (answer := other.recv(2048)):
                pass
            other.send(answer)
            other.send(greeting)
    assert_still_hosts(lab, H1, H2, H3)


def test_labels_that_a_host_puts_on_its_frames_go_nowhere(lab):
    in_use = re.findall(r"dl_vlan=(\d+)", lab.ofctl("dump-flows", 1, f"table={Table.LABEL:d}"))
    assert len(set(in_use)) > 2
    frames = [ethernet(H1.mac, H3.mac, EXPERIMENTAL, named("untagged"))]
    for label in {0, 4095, *map(int, in_use)}:
        for kinds in ([0x8100], [0x88A8], [0x88A8, 0x8100], [0x8100, 0x8100]):
            # Label 0 makes a priority tag.
            tags = b"".join(struct.pack("!HH", kind, 5 << 13 | label) for kind in kinds)
            for dst in (H2.mac, H3.mac, EVERYBODY):
                plain = ethernet(H1.mac, dst, EXPERIMENTAL, named(f"{tags.hex()} to {dst}"))
                frames.append(plain[:12] + tags + plain[12:])
    assert arrivals(lab, frames) == {"untagged"}


def evasions(version, protocol):
    """Packets for the denied port, by name, that keep its number from a switch or try to."""
    addresses = (H1.ip, H3.ip) if version == 4 else (H1.ip6, H3.ip6)

    def body(name, port=DENIED_PORT):
        return segment(FlowKey(*addresses, protocol, 40000, port), named(name).ljust(44))

    def packet(payload, kind=protocol):
        return (ipv4 if version == 4 else ipv6)(*addresses, kind, payload)

    def fragment(payload, offset, more, kind=protocol):
        if version == 4:
            return ipv4(*addresses, kind, payload, more << 13 | offset // 8)
        return packet(struct.pack("!BxHI", kind, offset | more, 1) + payload, 44)

    yield packet(body("allowed", DENIED_PORT + 1))
    yield packet(body("whole"))
    yield fragment(body("first fragment")[:48], 0, True)
    yield fragment(body("only fragment"), 0, False)
    yield fragment(named("later fragment").ljust(24), 48, False)
    yield fragment(named("overlapping fragment").ljust(24), 8, False)
    # What follows a packet in its frame is padding, and is forwarded with it.
    yield fragment(body("")[:8], 0, True) + named("tiny first fragment")
    yield packet(body("")[:4]) + named("cut in the transport header")
    yield packet(body("shorter than it says"))[:-8]
    if version == 4:
        yield b"\x44" + packet(body("header too short"))[1:]
    else:
        options = struct.pack("!BxBB4x", protocol, 1, 4)
        yield packet(options + body("behind options"), 60)
        yield fragment(options, 0, True, 60) + named("header left to the next fragment")
        yield packet(struct.pack("!BB6x", protocol, 200) + body("cut in the options"), 60)


@pytest.mark.parametrize("protocol", [TCP, UDP], ids=["tcp", "udp"])
@pytest.mark.parametrize("version", [4, 6], ids=["ipv4", "ipv6"])
def test_no_fragmented_or_truncated_packet_gets_past_a_rule_that_denies_its_port(
    lab, version, protocol
):
    eth_type = IPV4 if version == 4 else IPV6
    frames = [ethernet(H1.mac, H3.mac, eth_type, each) for each in evasions(version, protocol)]
    # Later IPv6 fragments name no protocol, so to deny them would end all fragmented IPv6. They
    # are orphans: no first fragment arrives, and without one nothing is put together.
    orphans = {"later fragment", "overlapping fragment"} if version == 6 else set()
    assert arrivals(lab, frames) == {"allowed", *orphans}


class Flood(threading.Thread):
    """From h1, 200 a second each of new hosts, addresses and connections, and of false LLDP."""

    def __init__(self, raw):
        super().__init__()
        self.raw, self.rounds, self.stopping = raw, 0, threading.Event()

    def run(self):
        while not self.stopping.wait(0.005) and self.rounds < 20_000:
            self.rounds += 1
            high, low = divmod(self.rounds, 256)
            connection = FlowKey(H1.ip, "10.0.255.1", TCP, self.rounds, 80)
            frames = [
                arp_request(f"02:ff:00:00:{high:02x}:{low:02x}", f"10.1.{high}.{low}", "10.1.0.0"),
                arp_request(H1.mac, f"10.2.{high}.{low}", "10.2.0.0"),
                first_of_flow(H1.mac, H3.mac, connection),
                ethernet(H1.mac, "01:80:c2:00:00:0e", LLDP, bytes(100)),
            ]
            # The first two share a meter, which favours whichever comes first.
            for frame in frames if self.rounds % 2 else reversed(frames):
                self.raw.send(frame)

    def go_on(self, rounds):
        goal = self.rounds + rounds
        eventually(lambda: self.rounds >= goal, "the flood to go on", 60)


def resident_mb(lab):
    names = [*lab.control.names("controller"), *lab.control.names("coordinator")]
    statuses = {name: Path(f"/proc/{lab.pid(name)}/status").read_text() for name in names}
    return {name: int(re.search(r"VmRSS:\s*(\d+)", s)[1]) / 1024 for name, s in statuses.items()}


def rules(lab, dpid, table):
    return lab.ofctl("dump-flows", dpid, f"table={table:d}").count("actions=")


def test_a_flood_of_new_addresses_and_connections_harms_nobody_else_and_stays_in_its_limits(lab):
    grown = (Table.DESTINATION, Table.RESOLVE, Table.FLOW)
    rules_before = {table: rules(lab, 1, table) for table in grown}
    memory_before_mb = resident_mb(lab)
    with wire(lab, H1, EXPERIMENTAL) as raw:
        flood = Flood(raw)
        flood.start()
        try:
            with pinging(lab, "h2", "h4"):
                for limit in ("hosts_per_port", "addresses_per_host", "flows"):
                    eventually(lambda k=limit: counted(lab, "limited", limit=k), limit)
                eventually(lambda: counted(lab, "limited", limit="meters"), "the meters' drops")

                assert H5.mac not in {host.mac for host in lab.client.hosts()}
                assert lab.traffic.ping("h5", "h4", 1).lost == 0
                known(lab, "h5")
                with wire(lab, H2, EXPERIMENTAL) as neighbour:
                    flow = FlowKey(H2.ip, "10.0.255.1", UDP, 5000, 5000)
                    neighbour.send(first_of_flow(H2.mac, H4.mac, flow))
                eventually(lambda: flow in {f.key for f in lab.client.flows()}, "h2's flow")

            with pinging(lab, "h2", "h4", most_lost=3):
                lab.network.link_down(1, 3)
                lab.wait_converged()
            lab.network.link_up(1, 3)
            lab.wait_converged()
            flood.go_on(max(0, 1200 - flood.rounds))
        finally:
            flood.stopping.set()
            flood.join()

    behind = [host for host in lab.client.hosts() if host.port == H1.port]
    assert len(behind) == LIMITS["hosts_per_port"]
    assert max(len(host.addresses) for host in behind) == LIMITS["addresses_per_host"]
    connections = [flow for flow in lab.client.flows() if flow.key.src_ip == H1.ip]
    assert 0 < len(connections) <= LIMITS["flows_per_port"]
    # Besides the flood's, there are h5's rules and those of h2's flow.
    most = {
        Table.DESTINATION: LIMITS["hosts_per_port"],
        Table.RESOLVE: 2 * (LIMITS["hosts_per_port"] + LIMITS["addresses_per_host"]),
        Table.FLOW: LIMITS["flows_per_port"] + 1,
    }
    for table in grown:
        eventually(lambda t=table: 0 < rules(lab, 1, t) - rules_before[t] <= most[t], table.name)
    assert rules(lab, 4, Table.DESTINATION) == 0
    for name, now_mb in resident_mb(lab).items():
        assert now_mb < memory_before_mb[name] + 16, name
    assert any(f"port {H1.port} has 24 hosts" in event.message for event in lab.client.events())


def relay(one, other, until):
    """Carry LLDP both ways between two hosts, as a cable would, until a condition holds."""
    carried, deadline_s = 0, time.monotonic() + 20
    while not until(carried):
        assert time.monotonic() < deadline_s, f"carried {carried} frames"
        for raw in select.select([one, other], [], [], 0.1)[0]:
            (other if raw is one else one).send(raw.recv(2048))
            carried += 1


def test_two_hosts_that_relay_lldp_are_a_cable_unless_one_of_their_ports_is_in_edge_ports(lab):
    with wire(lab, H6, LLDP) as locked, wire(lab, H3, LLDP) as free:
        # One greeting has been carried, and has had no answer by the time of the next.
        relay(locked, free, lambda carried: carried >= 2)
    assert_still_hosts(lab, H3, H6)
    with wire(lab, H2, LLDP) as one, wire(lab, H3, LLDP) as other:
        relay(one, other, lambda _: (H2.port, H3.port) in links(lab))
