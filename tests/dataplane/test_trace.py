"""What a trace says about a packet, on the tables of a simulated network."""

import json
from dataclasses import replace

import pytest

from tests.dataplane.inspections import inspect, planted, stripped, unread
from tests.simulation import Simulation
from trunkline.controller.compiler.actions import output, set_field
from trunkline.controller.compiler.ingress import TrackedFlow
from trunkline.dataplane.drops import Cause
from trunkline.dataplane.headers import match
from trunkline.dataplane.pipeline import Table
from trunkline.dataplane.trace import trace
from trunkline.lab import networks
from trunkline.model.errors import InputError
from trunkline.model.forwarding import Target
from trunkline.model.intent import AccessRule, Between, HeaderMatch, Intent, LinkEnd, Segment
from trunkline.model.plain import plain
from trunkline.model.tables import IN_PORT, Rule
from trunkline.model.topology import Port

H1, H2, H3, H4 = (f"10.0.0.{n}" for n in range(1, 5))


def link(a, b):
    return Between(LinkEnd(a), LinkEnd(b))


@pytest.fixture(scope="module")
def seen():
    """Trunks 1-4, 2-5 and 3-6, with h1 to h4 on switches 7 to 10."""
    return inspect(Simulation(networks.multitrunk(2)))


def only(traced):
    (path,) = traced.paths
    return path


def test_each_hop_has_its_ports_rule_load_delay_and_backup(seen):
    traced = trace(seen, H1, H3)
    first, _, third, last = hops = only(traced).hops
    assert (traced.delivered, traced.flooded) == (True, False)
    assert [hop.domain for hop in hops] == ["west", "west", "east", "east"]
    assert [hop.peer for hop in hops[:-1]] == [(hop.switch, hop.in_port) for hop in hops[1:]]
    assert (first.load_bps, third.load_bps) == (2e6, 1e6)
    assert (first.capacity_bps, first.delay_s) == (20e6, 0.003)
    assert first.rule.startswith("ROUTE/10 egress=9 -> push, (label ")
    assert f"out {first.backup_port})" in first.rule
    assert last.rule == "DELIVER/10 eth_dst=02:00:00:00:00:03 -> out 4"
    assert json.loads(json.dumps(plain(traced)))["paths"][0]["exits"] == ["9:4"]


@pytest.mark.parametrize(
    ("src", "dst", "packet"),
    [
        ("02-00-00-00-00-01", H3, "icmp 10.0.0.1 > 10.0.0.3 icmpv4_type=8"),
        ("FD00:0::1", "02:00:00:00:00:03", "icmpv6 fd00::1 > fd00::3 icmpv6_type=128"),
    ],
)
def test_hosts_are_named_by_any_of_their_addresses(seen, src, dst, packet):
    traced = trace(seen, src, dst)
    assert (traced.packet, traced.delivered) == (packet, True)


def test_an_untracked_flow_has_a_path_for_each_bucket_and_a_tracked_flow_one():
    net = Simulation(networks.multitrunk(2), "ecmp")
    key = net.flow("h1", "h3")
    net.flows[7][key] = TrackedFlow(key, 4, Target(9))
    untracked = trace(inspect(net), H1, H3, protocol="tcp", dst_port=80)
    assert [path.share for path in untracked.paths] == pytest.approx([1 / 3] * 3)
    assert {path.hops[1].switch for path in untracked.paths} == {1, 2, 3}
    tracked = only(trace(inspect(net), H1, H3, protocol=6, src_port=40000, dst_port=80))
    assert (tracked.share, tracked.hops[0].rule[:8]) == (1, "FLOW/20 ")


def test_a_failed_link_puts_the_packet_on_the_backup_and_a_second_drops_it(seen):
    first = only(trace(seen, H1, H3)).hops[0]
    primary = link(7, first.peer.switch)
    detour = only(trace(seen, H1, H3, failed=[primary]))
    assert (detour.delivered, detour.hops[0].on_backup) == (True, True)
    assert detour.hops[0].out_port == first.backup_port
    drop = only(trace(seen, H1, H3, failed=[primary, link(7, detour.hops[1].switch)])).drop
    assert (drop.switch, drop.cause, drop.reason.count("is down")) == (7, Cause.LINK_DOWN, 2)


def test_a_drop_names_the_access_rule_or_the_segments():
    intent = Intent(
        access=(
            AccessRule("no-ssh", False, HeaderMatch(protocol=6, dst_port=22), 20),
            AccessRule("admin", True, HeaderMatch(src_ip=f"{H2}/32"), 10),
        ),
        segments=(
            Segment("red", ports=(Port(7, 4),), number=1),
            Segment("blue", macs=("02:00:00:00:00:04",), number=2),
        ),
    )
    seen = inspect(Simulation(networks.multitrunk(2), intent=intent))
    denied = only(trace(seen, H1, H3, protocol="tcp", dst_port=22)).drop
    assert (denied.switch, denied.reason) == (7, "access rule no-ssh denies it")
    assert trace(seen, H2, H3, protocol="tcp", dst_port=22).delivered
    apart = only(trace(seen, H1, H4)).drop
    assert apart.reason == "the sender is in segment red and the receiver in segment blue"
    flood = only(trace(seen, H1, "255.255.255.255"))
    assert (flood.delivered, sorted(flood.exits)) == (True, [(8, 4), (9, 4)])


def test_a_host_that_is_cut_off_has_no_route():
    net = Simulation(networks.multitrunk(2))
    net.down = {end for trunk in net.blueprint.trunks for end in trunk.ends}
    net.converge()
    drop = only(trace(inspect(net), H1, H3)).drop
    assert drop.reason == "there is no route to switch 9: no chain of working links leads there"


def test_tampered_tables_give_the_place_and_the_cause(seen):
    def ending(tampered):
        traced = trace(tampered, H1, H3)
        assert not traced.delivered
        return only(traced).drop.switch, only(traced).drop.cause

    near, far = (hop.switch for hop in only(trace(seen, H1, H3)).hops[1:3])
    bounce = Rule(0, 99, match(vlan_vid=(0x1000, 0x1000)), actions=(output(IN_PORT),))
    readdress = Rule(Table.DELIVER, 99, (), actions=(set_field("ipv4_dst", 1), output(4)))
    assert ending(stripped(seen, far, lambda r: r.table == Table.LABEL)) == (far, Cause.NO_RULE)
    assert ending(planted(seen, 7, Rule(Table.ACCESS, 9, ()))) == (7, Cause.RULE)
    assert ending(planted(planted(seen, near, bounce), 7, bounce)) == (near, Cause.LOOP)
    assert ending(planted(seen, 9, Rule(0, 99, (), actions=(output(4),)))) == (9, Cause.ASTRAY)
    assert ending(planted(seen, 9, readdress)) == (9, Cause.ASTRAY)
    assert ending(unread(seen, far)) == (far, Cause.UNREADABLE)
    assert ending(unread(seen, 7)) == (7, Cause.UNREADABLE)


def test_an_unknown_destination_is_flooded_and_not_called_delivered(seen):
    traced = trace(seen, H1, "10.0.0.99")
    assert (traced.flooded, traced.delivered, traced.dst) == (True, False, None)
    assert traced.notes == ("no host is known as 10.0.0.99, so the packet is flooded",)
    assert sorted(only(traced).exits) == [(8, 4), (9, 4), (10, 4)]


def test_an_arp_request_goes_to_the_owner_alone(seen):
    fields = {"eth_type": "0x0806", "arp_op": "1", "arp_tpa": H3}
    traced = trace(seen, H1, "ff:ff:ff:ff:ff:ff", fields=fields)
    assert (traced.delivered, traced.flooded, only(traced).exits) == (True, False, ((9, 4),))


def test_hosts_without_addresses_are_traced_by_mac(seen):
    bare = replace(seen, hosts=tuple(replace(host, addresses=()) for host in seen.hosts))
    assert trace(bare, "02:00:00:00:00:01", "02:00:00:00:00:03").delivered


@pytest.mark.parametrize(
    ("src", "options", "message"),
    [
        ("10.0.0.99", {}, "no host is known as 10.0.0.99"),
        ("h1", {}, "neither a MAC nor an IP address"),
        ("", {}, "neither a MAC nor an IP address"),
        ("fd00::1", {}, "not of one IP version"),
        (H1, {"dst_port": 80}, "ports belong to tcp, udp or sctp"),
        (H1, {"protocol": "tcp", "dst_port": 65536}, "a port is from 0 to 65535"),
        (H1, {"protocol": "quic"}, "no IP protocol"),
        (H1, {"protocol": "256"}, "from 0 to 255"),
        (H1, {"dscp": -1}, "a DSCP is from 0 to 63"),
        (H1, {"fields": {"in_port": "1"}}, "no header field"),
        (H1, {"fields": {"ip_ecn": "4"}}, "no value of the field ip_ecn"),
        (H1, {"fields": {"ipv4_src": "fd00::1"}}, "no value of the field ipv4_src"),
        (H1, {"failed": [link(1, 6)]}, "no link 1-6 is known"),
    ],
)
def test_bad_input_is_refused_with_its_cause(seen, src, options, message):
    with pytest.raises(InputError, match=message):
        trace(seen, src, H3, **options)
