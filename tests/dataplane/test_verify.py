"""What verify passes and what it finds, on the tables of a simulated network."""

from dataclasses import replace
from itertools import permutations, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.dataplane.inspections import believing, inspect, planted, stripped, unread, with_tables
from tests.simulation import Simulation
from trunkline.controller.compiler.actions import output, to_group
from trunkline.controller.compiler.ingress import TrackedFlow
from trunkline.dataplane.drops import Cause
from trunkline.dataplane.fabric import Fabric
from trunkline.dataplane.headers import IPV4, IPV6, TAGGED, ip_number, match
from trunkline.dataplane.pipeline import Table, edge_group
from trunkline.dataplane.trace import trace
from trunkline.dataplane.verdict import Kind
from trunkline.dataplane.verify import MAX_READINGS, verify, verify_live
from trunkline.lab import networks
from trunkline.lab.blueprint import Blueprint
from trunkline.model.errors import InputError
from trunkline.model.forwarding import Target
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
from trunkline.model.tables import IN_PORT, Action, GroupKind, Rule, Verb
from trunkline.model.topology import Port

H1, H2, H3, H4 = (f"10.0.0.{n}" for n in range(1, 5))
#: Trunks 1-4, 2-5 and 3-6, with h1 to h4 on port 4 of switches 7 to 10.
MULTITRUNK = networks.multitrunk(2)
WEB = {"eth_type": IPV4, "ip_proto": 6, "tcp_dst": 8080}
NO_SSH = AccessRule("no-ssh", False, HeaderMatch(protocol=6, dst_port=22), 20)
SEGMENTS = (
    Segment("red", ports=(Port(7, 4),), number=1),
    Segment("blue", macs=("02:00:00:00:00:04", "02:00:00:00:00:01"), number=2),
)


def link(a, b):
    return Between(LinkEnd(a), LinkEnd(b))


@pytest.fixture(scope="module")
def seen():
    return inspect(Simulation(MULTITRUNK))


def kinds(verdict):
    return {violation.kind for violation in verdict.violations}


def shown(inspection, violation):
    example = violation.example
    return trace(inspection, example.src, example.dst, fields=example.fields, failed=example.failed)


def causes(inspection, violation):
    return {path.drop.cause for path in shown(inspection, violation).paths if path.drop}


@pytest.mark.parametrize(
    "blueprint",
    [
        MULTITRUNK,
        networks.ring(),
        networks.mesh(7, 1),
        networks.single(),
        Blueprint.of({"a": [1], "b": [2]}, [(1, 2), (1, 2)], [1, 1, 2]),
    ],
    ids=["multitrunk", "ring", "mesh", "single", "parallel"],
)
def test_a_converged_network_passes_under_every_single_failure(blueprint):
    verdict = verify(inspect(Simulation(blueprint, "ecmp")), failures=1)
    assert (verdict.violations, verdict.unprotected, verdict.passed) == ((), (), True)
    assert verdict.failures_tried == len(blueprint.links)
    assert verdict.pairs == len(list(permutations(blueprint.hosts, 2)))


def test_every_kind_of_intent_at_once_passes():
    intent = Intent(
        pins=(
            Pin("all", H1, H3, trunk=link(2, 5)),
            Pin("web", H1, H3, tuple(map(LinkEnd, (7, 1, 4, 9))), protocol=6, dst_port=80),
            Pin("by-mac", "02:00:00:00:00:03", "02:00:00:00:00:02", trunk=link(2, 5)),
            Pin("drained", H2, H4, trunk=link(3, 6)),
        ),
        drained_links=(link(3, 6),),
        drained_switches=(3, 8),
        classes=(*DIFFSERV, TrafficClass("marked", (HeaderMatch(protocol=17),), 5, remark_dscp=8)),
        access=(
            NO_SSH,
            AccessRule("admin", True, HeaderMatch(src_ip="10.0.0.2/31"), 10),
            AccessRule("tie", True, HeaderMatch(protocol=6), 20),
            AccessRule("port", False, HeaderMatch(Port(9, 4), dst_ip="fd00::/64")),
            AccessRule("mac", False, HeaderMatch(src_mac="02:00:00:00:00:04", dscp=46)),
        ),
        segments=SEGMENTS,
    )
    verdict = verify(inspect(Simulation(MULTITRUNK, "ecmp", intent)), failures=1)
    assert (verdict.violations, verdict.passed) == ((), True)
    assert list(verdict.broken_pins) == ["drained"]


def test_a_loop_for_one_tcp_port_is_found_with_a_packet_that_shows_it(seen):
    bounce = Rule(0, 99, match(**WEB, vlan_vid=(TAGGED, TAGGED)), actions=(output(IN_PORT),))
    looping = planted(planted(seen, 7, bounce), trace(seen, H1, H3).paths[0].hops[1].switch, bounce)
    first = verify(looping).violations[0]
    assert (first.kind, causes(looping, first)) == (Kind.LOOP, {Cause.LOOP})
    assert first.example.command.endswith("--protocol tcp --dst-port 8080")


@pytest.mark.parametrize(
    "fields",
    [
        WEB,
        {"eth_type": IPV6, "ip_proto": 17, "udp_src": 53},
        {"eth_type": IPV4, "ipv4_src": (ip_number("192.0.2.0"), 0xFFFFFF00), "ip_dscp": 46},
        {"eth_type": 0x0806, "arp_op": 2},
        {"eth_type": 0x88F7},
        {"field_9/4": 7},
    ],
    ids=lambda fields: " ".join(fields),
)
def test_a_black_hole_for_any_narrow_class_of_headers_is_found(seen, fields):
    holed = planted(seen, 9, Rule(Table.DELIVER, 99, match(**fields)))
    (violation,) = verify(holed).violations
    assert (violation.kind, violation.switch, violation.pairs) == (Kind.BLACK_HOLE, 9, 3)
    assert causes(holed, violation) == {Cause.RULE}


def test_one_tracked_flow_with_a_bad_rule_is_found():
    net = Simulation(MULTITRUNK, "ecmp")
    for port in range(40000, 40050):
        key = net.flow("h1", "h3", src_port=port)
        net.flows[7][key] = TrackedFlow(key, 4, Target(9))
    sound = inspect(net)
    assert verify(sound).passed
    (rule,) = (r for r in sound.tables[7].rules if ("tcp_src", 40017, None) in r.match)
    broken = planted(stripped(sound, 7, rule.__eq__), 7, rule._replace(actions=(output(1),)))
    (violation,) = verify(broken).violations
    assert violation.example.packet == "tcp 10.0.0.1:40017 > 10.0.0.3:80"
    assert causes(broken, violation) == {Cause.NO_RULE}


def test_one_bad_bucket_of_a_select_group_is_found():
    sound = inspect(Simulation(MULTITRUNK, "ecmp"))
    groups = list(sound.tables[7].groups)
    at, group = next((n, g) for n, g in enumerate(groups) if g.kind is GroupKind.SELECT)
    groups[at] = group._replace(buckets=(*group.buckets[:2], group.buckets[2]._replace(actions=())))
    broken = with_tables(sound, 7, groups=tuple(groups))
    (violation,) = verify(broken).violations
    assert [path.delivered for path in shown(broken, violation).paths] == [True, True, False]


def test_either_of_two_rules_with_one_priority_may_win(seen):
    tied = planted(seen, 9, Rule(Table.DELIVER, 10, match(**WEB)))
    (violation,) = verify(tied).violations
    assert sorted(path.delivered for path in shown(tied, violation).paths) == [False, True]


@pytest.mark.parametrize(
    ("dpid", "rule", "kind"),
    [
        (9, Rule(Table.DELIVER, 99, (), actions=(output(4), output(4))), Kind.DUPLICATE),
        (9, Rule(Table.DELIVER, 99, (), actions=(output(4), output(5))), Kind.WRONG_DELIVERY),
        (9, Rule(Table.LABEL, 99, match(vlan_vid=TAGGED | 1), goto=11), Kind.WRONG_DELIVERY),
        (9, Rule(Table.DELIVER, 99, (), actions=(output(0xFFFFFFFA),)), Kind.UNKNOWN_ACTION),
        (7, Rule(2, 9, (), None, (Action(Verb.FOREIGN, 0, "x"),), goto=3), Kind.UNKNOWN_ACTION),
        (9, Rule(Table.DELIVER, 99, (), actions=(to_group(77),)), Kind.BLACK_HOLE),
        (7, Rule(Table.COPY, 99, (), actions=(output(IN_PORT),)), Kind.WRONG_DELIVERY),
    ],
    ids=["twice", "leak", "label left on", "NORMAL", "foreign", "no group", "reflected"],
)
def test_each_way_of_going_wrong_has_its_kind(seen, dpid, rule, kind):
    assert kinds(verify(planted(seen, dpid, rule))) == {kind}


@pytest.mark.parametrize(("copies", "kind"), [(0, Kind.BLACK_HOLE), (2, Kind.DUPLICATE)])
def test_a_broadcast_must_reach_each_host_once(seen, copies, kind):
    groups = tuple(
        group._replace(buckets=group.buckets * copies) if group.number == edge_group(0) else group
        for group in seen.tables[10].groups
    )
    broken = with_tables(seen, 10, groups=groups)
    (violation,) = verify(broken).violations
    assert (violation.kind, violation.switch) == (kind, 10)
    (path,) = shown(broken, violation).paths
    assert path.exits.count((10, 4)) == copies
    assert copies or path.drop.switch == 10


def test_intent_that_no_table_mentions_is_still_checked(seen):
    def violated(**intent):
        verdict = verify(believing(seen, Intent(**intent)))
        assert len(kinds(verdict)) == 1
        return verdict.violations[0]

    access = violated(access=(NO_SSH,))
    assert (access.kind, "access rule no-ssh denies it" in access.message) == (Kind.ACCESS, True)
    assert shown(seen, access).delivered
    assert violated(segments=SEGMENTS).kind is Kind.SEGMENT
    near = trace(seen, H1, H3).paths[0].hops[1].switch
    other = near % 3 + 1
    assert violated(drained_links=(link(near, near + 3),)).kind is Kind.DRAIN
    assert violated(drained_switches=(near,)).kind is Kind.DRAIN
    for route in ({"trunk": link(other, other + 3)}, {"path": (7, other, other + 3, 9)}):
        route = {k: tuple(map(LinkEnd, v)) if k == "path" else v for k, v in route.items()}
        pin = violated(pins=(Pin("p", H1, H3, protocol=17, dst_port=53, **route),))
        assert (pin.kind, pin.example.packet) == (Kind.PIN, "udp 10.0.0.1:49152 > 10.0.0.3:53")


def test_a_hole_in_an_access_rule_and_a_rule_that_nobody_asked_for_are_both_found():
    guarded = inspect(Simulation(MULTITRUNK, intent=Intent(access=(NO_SSH,))))
    hole = match(eth_type=IPV6, ipv6_src=ip_number("fd00::bad"))
    (violation,) = verify(planted(guarded, 8, Rule(Table.ACCESS, 65535, hole, goto=3))).violations
    assert (violation.kind, violation.switch) == (Kind.ACCESS, 8)
    assert violation.example.fields["ipv6_src"] == "fd00::bad"
    assert kinds(verify(believing(guarded, Intent()))) == {Kind.BLACK_HOLE}


@pytest.mark.parametrize("dpid", [1, 7])
def test_a_switch_that_cannot_be_read_makes_the_verdict_incomplete(seen, dpid):
    verdict = verify(unread(seen, dpid), failures=1)
    assert (verdict.passed, verdict.complete, verdict.unreadable) == (False, False, (dpid,))
    assert verdict.violations == ()


@pytest.mark.parametrize("drained", [False, True])
def test_hosts_that_nothing_joins_are_listed_and_are_no_violation(drained):
    drains = (link(1, 4), link(2, 5), link(3, 6)) if drained else ()
    net = Simulation(MULTITRUNK, intent=Intent(drained_links=drains))
    if not drained:
        net.down = {end for trunk in MULTITRUNK.trunks for end in trunk.ends}
        net.converge()
    verdict = verify(inspect(net))
    assert verdict.passed
    assert [pair.drained for pair in verdict.disconnected] == [drained] * 4


def test_a_link_without_an_alternative_is_listed_and_is_no_violation():
    lollipop = Blueprint.of({"a": [1, 2, 3, 4]}, [(1, 2), (2, 3), (1, 3), (3, 4)], [1, 2, 4])
    verdict = verify(inspect(Simulation(lollipop)), failures=1)
    assert verdict.passed
    assert [(k.a.switch, k.b.switch, k.avoidable) for k in verdict.unprotected] == [(3, 4, False)]


def test_a_missing_backup_shows_only_under_the_failure_that_needs_it(seen):
    _, near, far, _ = trace(seen, H1, H3).paths[0].hops
    groups = tuple(
        g._replace(buckets=g.buckets[:1]) if g.buckets and g.buckets[0].watch_port == 1 else g
        for g in seen.tables[near.switch].groups
    )
    exposed = with_tables(seen, near.switch, groups=groups)
    assert verify(exposed).passed
    verdict = verify(exposed, failures=1)
    (violation,), (trunk,) = verdict.violations, verdict.unprotected
    assert (trunk.a, trunk.b, trunk.avoidable) == ((near.switch, 1), (far.switch, 1), True)
    assert violation.example.command.endswith(f"--fail {trunk.a}-{trunk.b}")
    assert causes(exposed, violation) == {Cause.LINK_DOWN}


def test_two_failures_are_refused(seen):
    with pytest.raises(InputError, match="give 0 or 1"):
        verify(seen, failures=2)


def test_a_violation_is_reported_only_if_it_lasts(seen):
    def live(*readings):
        left = list(readings)
        verdict = verify_live(lambda: left.pop(0), pause_s=0)
        assert left == []
        return verdict.passed, len(verdict.notes)

    torn, other = (planted(seen, dpid, Rule(Table.DELIVER, 99, ())) for dpid in (9, 10))
    assert live(seen) == (True, 0)
    assert live(torn, other, seen) == (True, 1)
    assert live(other, torn, torn) == (False, 0)
    assert live(*[torn, other] * (MAX_READINGS // 2)) == (False, 1)


SQUARE = Simulation(
    Blueprint.of({"a": [1, 2, 3, 4]}, [(1, 2), (2, 3), (3, 4), (4, 1)], [1, 2, 3]), "ecmp"
)


@st.composite
def stray_rules(draw):
    """Rules that outrank some of the square's, for all packets or for one TCP port."""
    strays = []
    for _ in range(draw(st.integers(1, 2))):
        dpid = draw(st.integers(1, 4))
        held = SQUARE.tables()[dpid]
        rules = [r for r in held.rules if r.table in (Table.ROUTE, Table.LABEL) and r.actions]
        rules = [r for r in rules if "eth_type" not in (test.name for test in r.match)]
        rule, donor = (draw(st.sampled_from(rules)) for _ in range(2))
        narrow = draw(st.sampled_from([(), match(**WEB)]))
        actions = draw(st.sampled_from([(), donor.actions, rule.actions, (output(IN_PORT),)]))
        twin = rule._replace(priority=rule.priority + 1, match=tuple(sorted(rule.match + narrow)))
        strays.append((dpid, twin._replace(actions=actions)))
    return strays


@settings(max_examples=40)
@given(stray_rules())
def test_verify_agrees_with_walking_each_packet_under_each_failure(strays):
    inspection = inspect(SQUARE)
    for stray in strays:
        inspection = planted(inspection, *stray)
    fabric, hosts = Fabric(inspection.tables, SQUARE.peers), SQUARE.blueprint.hosts
    packets = []
    for a, fields in product(hosts, ({}, WEB)):
        others = [b for b in hosts if b != a]
        packets.append((SQUARE.broadcast(a.name, **fields), sorted(b.port for b in others)))
        packets += [(SQUARE.unicast(a.name, b.name, **fields), [b.port]) for b in others]

    def goes_right(packet, down):
        return all(
            journey.loop_at is None
            and sorted((port, left["vlan_vid"]) for port, left in journey.deliveries)
            == [(port, 0) for port in packet[1]]
            for journey in fabric.journeys(*packet[0], down)
        )

    sound = [packet for packet in packets if goes_right(packet, ())]
    expected = {None} if sound != packets else set()
    for each in inspection.topology.links:
        if not all(goes_right(packet, [each.a]) for packet in sound):
            expected.add(f"{each.a}-{each.b}")
    found = verify(inspection, failures=1).violations
    assert {next(map(str, v.example.failed), None) for v in found} == expected


def test_a_network_without_hosts_says_that_nothing_was_followed(seen):
    assert "no host is known" in verify(replace(seen, hosts=())).notes[0]
