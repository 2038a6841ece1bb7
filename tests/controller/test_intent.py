"""Intent in the compiled tables, judged by where packets come out."""

from dataclasses import replace
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulation import REGISTRY, Simulation, as_tables
from trunkline.controller.compiler.intent import intent_entries
from trunkline.controller.compiler.sections import compile_switch
from trunkline.controller.openflow.entries import Command
from trunkline.controller.reconciler import Reconciler
from trunkline.coordinator.settings import applied
from trunkline.dataplane import headers
from trunkline.dataplane.fabric import Fabric
from trunkline.dataplane.headers import ip_number, mac_number
from trunkline.dataplane.pipeline import CLASS
from trunkline.lab import networks
from trunkline.lab.blueprint import Blueprint
from trunkline.model.config import Domain, NetworkConfig
from trunkline.model.intent import (
    DIFFSERV,
    AccessRule,
    Between,
    HeaderMatch,
    Intent,
    LinkEnd,
    Pin,
    Segment,
    TrafficClass,
)
from trunkline.model.tables import Meter
from trunkline.model.topology import Host

TCP, UDP = 6, 17
#: h1 and h2 share switch 1; h3, h4 and h5 are in the other domain.
TRIANGLE = Blueprint.of({"west": [1], "east": [2, 3]}, [(1, 2), (2, 3), (1, 3)], [1, 1, 2, 3, 3])
H1, H2, H3, H4, H5 = TRIANGLE.hosts
#: Red is h1 by its port and h3 by its address, blue is h2 and h4, and h5 is in neither.
SEGMENTS = (Segment("red", (H3.mac,), (H1.port,), 1), Segment("blue", (H2.mac,), (H4.port,), 2))
PEERS = {"h1": ["h3", "h5"], "h2": ["h4", "h5"], "h3": ["h1", "h5"], "h4": ["h2", "h5"]}


def triangle(*, hosts_known=True, **intent):
    return Simulation(TRIANGLE, intent=Intent(**intent), hosts_known=hosts_known)


def deny(order=100, **match):
    return AccessRule(f"deny-{order}", False, HeaderMatch(**match), order)


def allow(order=100, **match):
    return AccessRule(f"allow-{order}", True, HeaderMatch(**match), order)


def single_failures(net):
    return [(), *((link.a,) for link in net.blueprint.links)]


def solicitation(net, src, target):
    fields = {"eth_dst": 0x3333_FF00_0000 | target.number, "ipv6_nd_target": ip_number(target.ip6)}
    return net.broadcast(src, **headers.NEIGHBOUR_QUESTION, **fields)


def at_ingress(net, sent):
    (journey,) = net.fabric().send(*sent)
    return journey.visits[0].passage


@pytest.mark.parametrize(
    ("match", "denied"),
    [
        ({"in_port": H1.port}, "web web6 dns local"),
        ({"src_mac": H2.mac}, "other"),
        ({"dst_mac": H2.mac}, "local"),
        ({"src_ip": "10.0.0.2/31"}, "other back"),
        ({"dst_ip": "10.0.0.3/32"}, "web dns other"),
        ({"dst_ip": "fd00::/64"}, "web6"),
        ({"src_ip": "0.0.0.0/0"}, "web dns local other back"),
        ({"protocol": UDP}, "dns"),
        ({"protocol": TCP, "dst_port": 80}, "web web6 local other"),
        ({"protocol": TCP, "src_port": 80}, "back"),
        ({"dscp": 46}, "dns"),
        ({"src_mac": H1.mac, "dst_ip": "10.0.0.3/32", "protocol": TCP}, "web"),
    ],
    ids=str,
)
def test_a_rule_denies_what_it_matches_and_nothing_else_whichever_link_fails(match, denied):
    net = triangle(access=(deny(**match),))
    packets = {
        "web": net.unicast("h1", "h3"),
        "web6": net.unicast("h1", "h3", ipv6=True),
        "dns": net.unicast("h1", "h3", UDP, 40000, 53, ip_dscp=46),
        "local": net.unicast("h1", "h2"),
        "other": net.unicast("h2", "h3"),
        "back": net.unicast("h3", "h1", TCP, 80, 40000),
    }
    fabric = net.fabric()
    for down in single_failures(net):
        lost = [name for name, sent in packets.items() if not net.receivers(sent, down, fabric)]
        assert lost == denied.split()


@pytest.mark.parametrize(("order", "expected"), [(0, ["h3"]), (19, ["h3"]), (20, []), (30000, [])])
def test_the_lowest_order_decides_and_a_tie_denies(order, expected):
    net = triangle(access=(allow(order, src_mac=H1.mac), deny(20, protocol=TCP)))
    assert net.receivers(net.unicast("h1", "h3")) == expected
    assert net.receivers(net.unicast("h2", "h3")) == []


def test_a_deny_on_a_port_number_drops_that_protocols_fragments_alone():
    net = triangle(access=(deny(protocol=UDP, dst_port=53, src_mac=H1.mac),))
    for ipv6 in (False, True):
        assert net.receivers(net.unicast("h1", "h3", UDP, 0, 0, ipv6=ipv6)) == []
        assert net.receivers(net.unicast("h1", "h3", TCP, 0, 0, ipv6=ipv6)) == ["h3"]
        assert net.receivers(net.unicast("h2", "h3", UDP, 0, 0, ipv6=ipv6)) == ["h3"]


def test_an_allow_on_a_port_number_lets_no_fragment_past_a_later_deny():
    net = triangle(access=(allow(10, protocol=UDP, dst_port=53), deny(20, protocol=UDP)))
    assert net.receivers(net.unicast("h1", "h3", UDP, 9, 53)) == ["h3"]
    assert net.receivers(net.unicast("h1", "h3", UDP, 0, 0)) == []


def test_neither_a_pin_nor_a_flood_gets_round_a_deny():
    pin = Pin("p", H1.ip, H3.ip, tuple(map(LinkEnd, (1, 3, 2))))
    for known in (True, False):
        net = triangle(access=(deny(protocol=TCP),), pins=(pin,), hosts_known=known)
        assert net.receivers(net.unicast("h1", "h3")) == []
        assert "h3" in net.receivers(net.unicast("h1", "h3", UDP))


def in_force(old, **intent):
    return applied(old, NetworkConfig({"d": Domain(("c",), (1, 2, 3))}, intent=Intent(**intent)))


def each_write(net, intent):
    """Give switch 1 another intent, and yield the network after each single write."""
    reconciler, tables = Reconciler(), net.tables()
    installed = {entry.key: entry for entry in tables[1].entries()}
    reconciler.adopt(tables[1])
    for section in compile_switch(net.inputs(1), net.hosts).items():
        reconciler.want(*section)
    for section in compile_switch(replace(net.inputs(1), intent=intent), net.hosts).items():
        reconciler.want(*section)
    for write in (write for stage in reconciler.stages(0.0) for write in stage):
        installed[write.entry.key] = write.entry
        if write.command is Command.DELETE:
            del installed[write.entry.key]
        yield Fabric({**tables, 1: as_tables(installed.values())}, net.peers)


_MATCHES = [HeaderMatch(), HeaderMatch(src_mac=H1.mac), HeaderMatch(protocol=TCP, dst_port=80)]
_FILES = st.lists(st.tuples(st.booleans(), st.sampled_from(_MATCHES)), max_size=4)


@settings(max_examples=30)
@given(_FILES, _FILES)
def test_while_access_rules_change_a_packet_gets_the_old_verdict_or_the_new(before, after):
    def rules(file):
        return tuple(AccessRule(f"rule-{n}", *rule, 10 * n) for n, rule in enumerate(file, 1))

    old = in_force(None, access=rules(before))
    net = triangle(access=old.intent.access)
    packets = [net.unicast(src, "h3", protocol) for src in ("h1", "h2") for protocol in (TCP, UDP)]
    fabrics = [net.fabric(), *each_write(net, in_force(old, access=rules(after)).intent)]
    for sent in packets:
        verdicts = [net.receivers(sent, fabric=fabric) for fabric in fabrics]
        assert all(verdict in (verdicts[0], verdicts[-1]) for verdict in verdicts)


def test_two_hosts_that_swap_segments_never_meet():
    def segments(red, blue):
        return Segment("red", (red.mac, H3.mac)), Segment("blue", (blue.mac, H4.mac))

    old = in_force(None, segments=segments(H1, H2))
    net = triangle(segments=old.intent.segments)
    fabrics = list(each_write(net, in_force(old, segments=segments(H2, H1)).intent))
    assert fabrics
    assert not any(net.receivers(net.unicast("h1", "h2"), fabric=each) for each in fabrics)


def test_nothing_passes_between_segments_whichever_link_fails():
    net = triangle(segments=SEGMENTS)
    fabric = net.fabric()
    for down in single_failures(net):
        for src, dst in permutations(TRIANGLE.hosts, 2):
            peers = PEERS.get(src.name, net.others("h5"))
            assert net.receivers(net.broadcast(src.name), down, fabric) == peers
            for sent in (
                net.unicast(src.name, dst.name),
                net.arp(src.name, dst.ip),
                solicitation(net, src.name, dst),
            ):
                assert net.receivers(sent, down, fabric) == [dst.name] * (dst.name in peers)


def test_questions_about_unknown_addresses_and_announcements_stay_in_the_segment():
    net = triangle(segments=SEGMENTS)
    for sent in (
        net.arp("h1", "10.0.9.9"),
        net.arp("h1", H1.ip),
        solicitation(net, "h1", replace(H1, number=99)),
        net.unicast("h1", "h3", eth_dst=mac_number("02:00:00:00:09:09")),
    ):
        assert net.receivers(sent) == PEERS["h1"]


def test_a_silent_member_by_address_gets_others_floods_but_not_their_unicasts():
    net = triangle(segments=SEGMENTS, hosts_known=False)
    assert net.receivers(net.broadcast("h1")) == ["h2", "h3", "h5"]
    assert net.receivers(net.unicast("h1", "h2")) == []
    assert "h4" not in net.receivers(net.unicast("h1", "h4"))
    assert "h3" in net.receivers(net.unicast("h1", "h3"))


def test_a_port_outranks_the_address_that_a_host_sends_from():
    net = triangle(segments=SEGMENTS)
    assert net.receivers(net.unicast("h1", "h4", eth_src=mac_number(H2.mac))) == []


def test_a_member_by_address_keeps_its_segment_when_it_moves():
    net = triangle(segments=SEGMENTS)
    net.hosts.remove(net.hosts.get(H5.mac))
    net.hosts.put(Host(H2.mac, H5.port, (H2.ip,)))
    assert net.receivers((H5.port, net.unicast("h2", "h3")[1])) == []
    assert net.receivers((H5.port, net.unicast("h2", "h4")[1])) == ["h4"]
    assert net.receivers(net.unicast("h3", "h2")) == []


@pytest.mark.parametrize(("dscp", "number"), [(46, 1), (10, 2), (38, 2), (8, 3), (0, 0), (48, 0)])
def test_diffserv_gives_each_code_point_its_class_and_queue(dscp, number):
    net = triangle(classes=DIFFSERV)
    for ipv6 in (False, True):
        (output,) = at_ingress(net, net.unicast("h1", "h3", ipv6=ipv6, ip_dscp=dscp)).outputs
        assert CLASS.read(output.packet["metadata"]) == output.packet.get("queue", 0) == number


def test_a_class_keeps_its_queue_at_every_switch_of_its_path():
    web = TrafficClass("web", (HeaderMatch(protocol=TCP, dst_port=80),), 5, remark_dscp=9, queue=7)
    net = Simulation(networks.multitrunk(1), intent=Intent(classes=(*DIFFSERV, web)))

    def queues(sent):
        (journey,) = net.fabric().send(*sent)
        return [
            out.packet.get("queue") for visit in journey.visits for out in visit.passage.outputs
        ]

    assert queues(net.unicast("h1", "h2", UDP, ip_dscp=46)) == [1] * 4
    assert queues(net.unicast("h1", "h2", ipv6=True)) == [7] * 4
    assert queues(net.unicast("h1", "h2", UDP)) == [None] * 4


def test_the_higher_of_two_classes_remarks_a_packet_and_other_packets_stay_as_they_are():
    web = TrafficClass("web", (HeaderMatch(protocol=TCP, dst_port=80),), 5, remark_dscp=0)
    first = TrafficClass("first", (HeaderMatch(src_mac=H1.mac),), 1, remark_dscp=10)
    net = triangle(classes=(first, web))

    def arrives_with(sent):
        ((delivery,),) = (journey.deliveries for journey in net.fabric().send(*sent))
        return delivery.packet.get("ip_dscp")

    assert arrives_with(net.unicast("h1", "h3", ip_dscp=46)) == 0
    assert arrives_with(net.unicast("h1", "h2", UDP, ipv6=True, ip_dscp=46)) == 10
    assert arrives_with(net.unicast("h2", "h3", UDP, ip_dscp=46)) == 46
    assert arrives_with(net.arp("h1", H3.ip)) is None


def test_overlapping_classes_of_one_priority_leave_a_switch_no_choice():
    matches = HeaderMatch(protocol=TCP), HeaderMatch(src_mac=H1.mac)
    net = triangle(classes=tuple(TrafficClass(str(n), (m,)) for n, m in enumerate(matches)))
    (journey,) = Fabric(net.tables(), net.peers, every_tie=True).send(*net.unicast("h1", "h3"))
    assert not journey.visits[0].passage.tied


def test_a_limited_class_passes_its_meter_at_the_ingress_alone():
    limited = TrafficClass("backup", (HeaderMatch(protocol=TCP),), rate_limit_bps=5e6)
    net = triangle(classes=(limited,))

    def limits_kbps(sent):
        (journey,) = net.fabric().send(*sent)
        return [
            (visit.port.switch, meter.rate)
            for visit in journey.visits
            for meter in net.tables()[visit.port.switch].meters
            if not meter.per_packet and meter.number in {r.meter for r in visit.passage.rules}
        ]

    assert limits_kbps(net.unicast("h1", "h3")) == [(1, 5000)]
    assert limits_kbps(net.unicast("h1", "h3", UDP)) == []
    entries = list(intent_entries(1, net.intent, metered=False))
    assert entries
    assert not any(isinstance(entry, Meter) or entry.meter for entry in entries)


def test_removing_a_class_leaves_the_entries_of_the_others_alone():
    classes = tuple(replace(each, rate_limit_bps=1e6 * each.queue) for each in DIFFSERV)
    old = in_force(None, classes=classes)
    new = in_force(old, classes=classes[1:])
    assert set(intent_entries(1, new.intent, True)) < set(intent_entries(1, old.intent, True))


@pytest.mark.parametrize("policy", REGISTRY.names())
def test_drains_and_pins_hold_on_every_backup_path(policy):
    """Trunks 1-5, 2-6, 3-7 and 4-8. h1 is on switch 9, and h2 on 10."""
    blueprint = networks.multitrunk(1, 4)
    a, b = blueprint.hosts
    intent = Intent(
        pins=(Pin("p", a.ip, b.ip, trunk=Between(LinkEnd(4), LinkEnd(8)), protocol=UDP),),
        drained_links=(Between(LinkEnd(1), LinkEnd(5)),),
        drained_switches=(2,),
        classes=DIFFSERV,
    )
    net = Simulation(blueprint, policy, intent)
    fabric, pinned = net.fabric(), net.unicast("h1", "h2", UDP)
    drained = blueprint.between(1, 5)[0].ends
    on_the_pin = {(9, 4), (4, 8), (8, 10)}
    for link in blueprint.links:
        down = {link.a, *net.plan.asleep}
        for sent in (
            pinned,
            net.unicast("h1", "h2"),
            net.unicast("h2", "h1", ip_dscp=46),
            net.broadcast("h1"),
            net.broadcast("h2"),
        ):
            assert len(net.receivers(sent, down, fabric)) == 1
            entered = {v.port for journey in fabric.send(*sent, down) for v in journey.visits}
            assert entered.isdisjoint(drained)
            assert 2 not in {port.switch for port in entered}
        ends = link.a.switch, link.b.switch
        if on_the_pin.isdisjoint((ends, ends[::-1])):
            (journey,) = fabric.send(*pinned, down)
            assert [visit.port.switch for visit in journey.visits] == [9, 4, 8, 10]


def test_the_narrower_of_two_pins_wins_and_each_holds_one_way():
    def path(*switches):
        return tuple(map(LinkEnd, switches))

    pins = (
        Pin("pair", H1.mac, H3.mac, path(1, 3, 2)),
        Pin("web", H1.ip, H3.ip, path(1, 2), protocol=TCP, dst_port=80),
    )
    net = triangle(pins=pins)
    assert net.paths(net.unicast("h1", "h3", UDP)) == {(1, 3, 2)}
    assert net.paths(net.unicast("h1", "h3", ipv6=True)) == {(1, 3, 2)}
    assert net.paths(net.unicast("h1", "h3")) == {(1, 2)}
    assert net.paths(net.unicast("h2", "h3", UDP)) == {(1, 2)}
    assert net.paths(net.unicast("h3", "h1", UDP)) == {(2, 1)}
