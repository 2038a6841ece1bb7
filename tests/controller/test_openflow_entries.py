"""Entries through the codec and an emulated switch's tables, and back."""

import contextlib
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from benchmarks.emulated.switch import EmulatedSwitch
from tests.controller.damage import damaged, with_each_word_spoilt
from tests.simulation import Simulation
from tests.strategies import blueprints
from trunkline.controller import recent
from trunkline.controller.compiler import ingress, ports
from trunkline.controller.compiler.hosts import host_rules
from trunkline.controller.compiler.intent import intent_entries
from trunkline.controller.openflow import entries
from trunkline.controller.openflow.entries import Command, encode
from trunkline.controller.openflow.messages import PROTOCOL, serialize
from trunkline.model.control import PortKind, PortReport, PortState
from trunkline.model.forwarding import (
    Branch,
    Hop,
    Label,
    PinPlacement,
    Purpose,
    Share,
    Split,
    SwitchPlan,
    Target,
)
from trunkline.model.intent import (
    MAX_CLASSES,
    MAX_ORDER,
    MAX_PRIORITY,
    MAX_SEGMENTS,
    AccessRule,
    HeaderMatch,
    Intent,
    Segment,
    TrafficClass,
)
from trunkline.model.tables import Action, Bucket, Field, Group, GroupKind, Meter, Rule, Verb
from trunkline.model.topology import Host, Port
from trunkline.model.traffic import BEST_EFFORT, FlowKey

DECODERS = {Rule: lambda record: entries.decode_rule(record).rule}
DECODERS |= {Group: entries.decode_group, Meter: entries.decode_meter}


def stored(change):
    """The record that a switch gives for what one message has added."""
    switch = EmulatedSwitch(1)
    assert switch.obey(change[1], change[8:]) is None
    tables = switch.tables
    (record,) = (
        *tables.rule_records(ofp.OFPTT_ALL),
        *tables.groups.values(),
        *tables.meters.values(),
    )
    return record


def assert_read_back_equal(written):
    for entry in written:
        assert DECODERS[type(entry)](stored(encode(Command.ADD, entry))) == entry


def maybe(strategy):
    return st.none() | strategy


DPIDS, NUMBERS, WORDS = st.integers(0, 2**64 - 1), st.integers(1, 2**30), st.integers(0, 65535)
MACS = st.binary(min_size=6, max_size=6).map(lambda raw: raw.hex(":"))
OWN_PORTS = st.builds(Port, st.just(1), NUMBERS)


@st.composite
def header_matches(draw):
    version, bits = draw(st.sampled_from([(4, 32), (6, 128)]))

    def prefix(address, length):
        return f"{type(address)(int(address) >> bits - length << bits - length)}/{length}"

    prefixes = maybe(st.builds(prefix, st.ip_addresses(v=version), st.integers(0, bits)))
    protocol = draw(maybe(st.sampled_from([1, 6, 17, 58, 132, 255])))
    numbers = maybe(WORDS) if protocol in (6, 17, 132) else st.none()
    fields = (maybe(OWN_PORTS), maybe(MACS), maybe(MACS), prefixes, prefixes, st.just(protocol))
    return HeaderMatch(*map(draw, (*fields, numbers, numbers, maybe(st.integers(0, 63)))))


@settings(max_examples=8)
@given(blueprints(max_switches=4))
def test_the_tables_of_a_whole_network_read_back_equal(blueprint):
    for tables in Simulation(blueprint, "ecmp").tables().values():
        assert_read_back_equal(tables.entries())


@settings(max_examples=60)
@given(
    st.builds(AccessRule, st.just("a"), st.booleans(), header_matches(), st.integers(0, MAX_ORDER)),
    st.builds(
        TrafficClass,
        st.just("c"),
        st.tuples(header_matches()),
        st.integers(-MAX_PRIORITY, MAX_PRIORITY),
        remark_dscp=maybe(st.integers(0, 63)),
        rate_limit_bps=maybe(st.floats(1, 4e12)),
        queue=maybe(st.integers(0, 0xFFFF_FFFE)),
        number=st.integers(1, MAX_CLASSES),
    ),
    st.builds(
        Segment, st.just("s"), st.tuples(MACS), st.tuples(OWN_PORTS), st.integers(1, MAX_SEGMENTS)
    ),
)
def test_the_entries_of_any_intent_read_back_equal(access, traffic_class, segment):
    intent = Intent(access=(access,), classes=(traffic_class,), segments=(segment,))
    assert_read_back_equal(intent_entries(1, intent, metered=True))


@settings(max_examples=40)
@given(DPIDS, NUMBERS, MACS, st.ip_addresses().map(str), header_matches(), st.data())
def test_the_entries_of_any_port_host_pin_and_flow_read_back_equal(
    dpid, number, mac, address, pinned, data
):
    state = data.draw(st.sampled_from(PortKind)), data.draw(st.sampled_from(PortState))
    assert_read_back_equal(ports.port_entries(PortReport(number, *state), 100, metered=True))
    assert_read_back_equal(host_rules(dpid, Host(mac, Port(dpid, number), (address,)), 3))
    label = Label(Purpose.ROUTE, (Branch(Hop(number, dpid, 4094)),))
    routes = {Target(dpid): Split((Share(2, 1), Share(3, 65535)))}
    plan = SwitchPlan(1, {2: label, 3: label}, routes, pins={"p": PinPlacement(pinned, dpid, 2)})
    key = FlowKey(address, address, data.draw(st.sampled_from([6, 17])), data.draw(WORDS), 80)
    flow, classes = ingress.TrackedFlow(key, number, Target(dpid)), {BEST_EFFORT: 0}
    assert_read_back_equal(ingress.route_entries(plan, classes))
    assert_read_back_equal([ingress.flow_rule(flow, plan, classes)])


def test_entries_are_written_byte_for_byte_as_os_ken_writes_them():
    actions = [
        parser.OFPActionPushVlan(),
        parser.OFPActionSetField(vlan_vid=4098),
        parser.OFPActionOutput(1, ofp.OFPCML_NO_BUFFER),
        parser.OFPActionPopVlan(),
        parser.OFPActionSetQueue(2),
        parser.OFPActionGroup(3),
    ]
    ours = (*ACTIONS, Action(Verb.POP_VLAN), Action(Verb.SET_QUEUE, 2), Action(Verb.GROUP, 3))
    flow_mod = parser.OFPFlowMod(
        PROTOCOL,
        table_id=3,
        priority=10,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=parser.OFPMatch(eth_type=0x86DD, in_port=1, ipv6_src=("8000::", "8000::")),
        instructions=[
            parser.OFPInstructionMeter(5),
            *applying(*actions),
            parser.OFPInstructionWriteMetadata(1, 7),
            parser.OFPInstructionGotoTable(4),
        ],
    )
    buckets, bands = [parser.OFPBucket(6, 2, actions=actions)], [parser.OFPMeterBandDrop(8, 9)]
    flags = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
    group = Group(1, GroupKind.SELECT, (Bucket(ours, 6, 2),))
    for entry, theirs in (
        (Rule(3, 10, MATCH, 5, ours, 1, 7, 4), flow_mod),
        (group, parser.OFPGroupMod(PROTOCOL, ofp.OFPGC_ADD, ofp.OFPGT_SELECT, 1, buckets)),
        (Meter(2, 8, 9, False), parser.OFPMeterMod(PROTOCOL, ofp.OFPMC_ADD, flags, 2, bands)),
    ):
        assert encode(Command.ADD, entry) == serialize(theirs)


def stray(**parts):
    return stored(serialize(parser.OFPFlowMod(PROTOCOL, **parts)))


def applying(*actions):
    return [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, list(actions))]


@pytest.mark.parametrize(
    "record",
    [
        stray(idle_timeout=5),
        stray(hard_timeout=5),
        stray(instructions=applying(parser.OFPActionDecNwTtl())),
        stray(instructions=applying(parser.OFPActionPushVlan(0x88A8))),
        stray(instructions=applying(parser.OFPActionExperimenterUnknown(0x2320, b"\xff" * 8))),
        stray(instructions=[parser.OFPInstructionActions(ofp.OFPIT_WRITE_ACTIONS, [])]),
        stray() + struct.pack("!HHI", ofp.OFPIT_EXPERIMENTER, 8, 1),
    ],
    ids=["idle", "hard", "TTL", "802.1ad", "a vendor's action", "write", "a vendor's instruction"],
)
def test_what_we_never_write_reads_back_as_foreign(record):
    assert [action.verb for action in entries.decode_rule(record).rule.actions] == [Verb.FOREIGN]


@pytest.mark.parametrize("fields", [{"reg3": 7}, {"tcp_flags": (2, 18)}, {"field_99999": "AAc="}])
def test_a_stray_rule_on_a_field_that_we_never_use_can_be_deleted(fields):
    switch, added = EmulatedSwitch(1), parser.OFPFlowMod(PROTOCOL, match=parser.OFPMatch(**fields))
    switch.obey(ofp.OFPT_FLOW_MOD, serialize(added)[8:])
    (record,) = switch.tables.rule_records(0)
    switch.obey(ofp.OFPT_FLOW_MOD, encode(Command.DELETE, entries.decode_rule(record).rule)[8:])
    assert switch.tables.count() == 0


@pytest.mark.parametrize(
    "entry",
    [
        Meter(2**32, 1, 1, per_packet=True),
        Group(1, GroupKind.ALL, (Bucket((Action(Verb.OUTPUT, 1),)),) * 2048),
    ],
    ids=["number", "length"],
)
def test_an_entry_that_no_message_can_hold_is_refused_with_a_reason(entry):
    with pytest.raises(ValueError, match="too large for an OpenFlow message"):
        encode(Command.ADD, entry)


def test_the_codec_remembers_what_is_in_use_and_forgets_the_rest(monkeypatch):
    now_s, computed = 0.0, []
    monkeypatch.setattr(recent, "monotonic", lambda: now_s)
    cache = recent.Recent(lambda key: computed.append(key) or key.upper())
    for passing in "abca":
        assert (cache[passing], cache["kept"]) == (passing.upper(), "KEPT")
        now_s += recent.GENERATION_S + 1
    assert computed == ["a", "kept", "b", "c", "a"]


ACTIONS = (Action(Verb.PUSH_VLAN), Action(Verb.SET_FIELD, 4098, "vlan_vid"), Action(Verb.OUTPUT, 1))
MATCH = (Field("eth_type", 0x86DD), Field("in_port", 1), Field("ipv6_src", 2**127, 2**127))
RECORDS = {
    type(entry): stored(encode(Command.ADD, entry))
    for entry in (
        Rule(3, 10, MATCH, 5, ACTIONS, 1, 1, 4),
        Group(1, GroupKind.FAILOVER, (Bucket(ACTIONS, watch_port=1),) * 2),
        Meter(1, 100, 100, per_packet=True),
    )
}


def is_read(kind, record):
    """Whether a record is read. If so, the reconciler must be able to remove what it describes."""
    entry = None
    with contextlib.suppress(ValueError, struct.error):
        entry = DECODERS[kind](record)
    return entry is not None and bool(encode(Command.DELETE, entry))


@pytest.mark.parametrize("kind", RECORDS)
def test_no_length_or_type_in_a_record_makes_its_reader_hang_or_crash(kind):
    assert {is_read(kind, each) for each in with_each_word_spoilt(RECORDS[kind])} == {True, False}


@settings(max_examples=400)
@given(st.sampled_from(list(RECORDS)), st.data())
def test_any_record_is_malformed_or_an_entry_that_can_be_deleted(kind, data):
    record = data.draw(damaged([RECORDS[kind]]))
    assert is_read(kind, record) or record != RECORDS[kind]
