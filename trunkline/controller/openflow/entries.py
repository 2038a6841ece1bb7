"""Rules, groups and meters to and from OpenFlow.

An entry that is written and read back compares equal to itself. Anything in a switch that
Trunkline would not have written reads back as a FOREIGN action, and so never compares equal.

os-ken writes entries, but does not read them: its parsers never come back from an instruction, an
action or a bucket of length 0, and fail on any kind that they do not know.
"""

from __future__ import annotations

import base64
import struct
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import Any, NamedTuple

from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from trunkline.controller.openflow.recent import Recent
from trunkline.model.tables import (
    Action,
    Bucket,
    Entry,
    Field,
    Group,
    GroupKind,
    Match,
    Meter,
    Rule,
    Verb,
)

#: What os-ken's messages take in place of a connected switch.
PROTOCOL = ofproto_protocol.ProtocolDesc(ofp.OFP_VERSION)

_VLAN = 0x8100
_GROUP_TYPES = {
    GroupKind.ALL: ofp.OFPGT_ALL,
    GroupKind.SELECT: ofp.OFPGT_SELECT,
    GroupKind.INDIRECT: ofp.OFPGT_INDIRECT,
    GroupKind.FAILOVER: ofp.OFPGT_FF,
}
_GROUP_KINDS = {number: kind for kind, number in _GROUP_TYPES.items()}
_FIELD_TYPES = {field.name: field.type for field in ofp.oxm_types}
_FIELD_NAMES = {field.num: field.name for field in ofp.oxm_types}


class Command(Enum):
    """What to do with an entry, as the commands for a rule, a group and a meter."""

    ADD = (ofp.OFPFC_ADD, ofp.OFPGC_ADD, ofp.OFPMC_ADD)
    MODIFY = (ofp.OFPFC_MODIFY_STRICT, ofp.OFPGC_MODIFY, ofp.OFPMC_MODIFY)
    DELETE = (ofp.OFPFC_DELETE_STRICT, ofp.OFPGC_DELETE, ofp.OFPMC_DELETE)


class Counted(NamedTuple):
    """A rule read from a switch, with the bytes that it has matched and its age."""

    rule: Rule
    byte_count: int
    age_s: float


def serialize(message: Any) -> bytes:
    """The bytes of an os-ken message. The connection fills in the transaction id."""
    message.xid = 0
    message.serialize()
    return bytes(message.buf)


def encode(command: Command, entry: Entry) -> bytes:
    """The message that adds, modifies or deletes an entry. Raises ValueError if none can."""
    try:
        return _MESSAGES[command, entry]
    except struct.error:
        raise ValueError("too large for an OpenFlow message") from None


def _encode(change: tuple[Command, Entry]) -> bytes:
    command, entry = change
    for_rule, for_group, for_meter = command.value
    content = command is not Command.DELETE
    if isinstance(entry, Rule):
        message = parser.OFPFlowMod(
            PROTOCOL,
            table_id=entry.table,
            command=for_rule,
            priority=entry.priority,
            out_port=ofp.OFPP_ANY,
            out_group=ofp.OFPG_ANY,
            match=_write_match(entry.match),
            instructions=list(_write_instructions(entry)) if content else [],
        )
    elif isinstance(entry, Group):
        buckets = [_write_bucket(bucket) for bucket in entry.buckets] if content else []
        kind = _GROUP_TYPES[entry.kind]
        message = parser.OFPGroupMod(PROTOCOL, for_group, kind, entry.number, buckets)
    else:
        unit = ofp.OFPMF_PKTPS if entry.per_packet else ofp.OFPMF_KBPS
        bands = [parser.OFPMeterBandDrop(entry.rate, entry.burst)] if content else []
        flags = unit | ofp.OFPMF_BURST | ofp.OFPMF_STATS
        message = parser.OFPMeterMod(PROTOCOL, for_meter, flags, entry.number, bands)
    return serialize(message)


def write_actions(actions: Iterable[Action]) -> list[Any]:
    """Actions as os-ken's objects."""
    return [_write_action(action) for action in actions]


def _write_action(action: Action) -> Any:
    match action.verb:
        case Verb.OUTPUT:
            return parser.OFPActionOutput(action.value, ofp.OFPCML_NO_BUFFER)
        case Verb.GROUP:
            return parser.OFPActionGroup(action.value)
        case Verb.PUSH_VLAN:
            return parser.OFPActionPushVlan(_VLAN)
        case Verb.POP_VLAN:
            return parser.OFPActionPopVlan()
        case Verb.SET_FIELD:
            return parser.OFPActionSetField(**{action.field: _to_user(action.field, action.value)})
        case Verb.SET_QUEUE:
            return parser.OFPActionSetQueue(action.value)
    raise ValueError(f"{action.field} can be read but not written")


def _write_instructions(rule: Rule) -> Iterator[Any]:
    if rule.meter is not None:
        yield parser.OFPInstructionMeter(rule.meter)
    if rule.actions:
        yield parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, write_actions(rule.actions))
    if rule.metadata_mask:
        yield parser.OFPInstructionWriteMetadata(rule.metadata, rule.metadata_mask)
    if rule.goto is not None:
        yield parser.OFPInstructionGotoTable(rule.goto)


def _write_bucket(bucket: Bucket) -> Any:
    watch_port = ofp.OFPP_ANY if bucket.watch_port is None else bucket.watch_port
    return parser.OFPBucket(bucket.weight, watch_port, ofp.OFPG_ANY, write_actions(bucket.actions))


def _write_match(match: Match) -> Any:
    return parser.OFPMatch(
        **{
            name.partition("/")[0]: _to_user(name, value)
            if mask is None
            else (_to_user(name, value), _to_user(name, mask))
            for name, value, mask in match
        }
    )


# os-ken gives a field that it does not know a name such as field_9, and a value in base64. We add
# the width to the name (field_9/4), so that a stray rule on such a field can still be deleted.


def _to_user(name: str, value: int) -> Any:
    if (kind := _FIELD_TYPES.get(name)) is not None:
        return kind.to_user(value.to_bytes(kind.size))
    return base64.b64encode(value.to_bytes(int(name.partition("/")[2]))).decode()


#: The argument of an action or of a meter instruction, and those of a write of metadata.
_NUMBER, _VALUE_AND_MASK = struct.Struct("!4xI"), struct.Struct("!8xQQ")
_FLOW_COUNTERS = struct.Struct("!4xII28xQ")
#: Table, priority, both timeouts, and the length of the match, which has no padding in it.
_FLOW_HEAD = struct.Struct("!2xB9xHI32xH")
_GROUP_HEAD, _BUCKET_HEAD = struct.Struct("!2xBxI"), struct.Struct("!2xHI8x")
_METER_HEAD, _BAND = struct.Struct("!2xHI"), struct.Struct("!4xII")
_FLOW_MATCH = ofp.OFP_FLOW_STATS_0_SIZE
_NUMBERED_VERBS = {
    ofp.OFPAT_OUTPUT: Verb.OUTPUT,
    ofp.OFPAT_GROUP: Verb.GROUP,
    ofp.OFPAT_SET_QUEUE: Verb.SET_QUEUE,
}


def split(body: bytes, length_at: int = 0) -> Iterator[bytes]:
    """The records of a list, each of which gives its own length at this offset."""
    start, size = 0, len(body)
    while start < size:
        end = start + int.from_bytes(body[start + length_at : start + length_at + 2])
        if not start + 8 <= end <= size:
            raise ValueError("a record's length is wrong")
        yield body[start:end]
        start = end


def read_match(match: bytes) -> Match:
    """The fields of a match, given with its header and without its padding."""
    fields, offset = [], 4
    while offset < len(match):
        field, length = _read_field(match, offset)
        fields.append(field)
        offset += length
    return tuple(sorted(fields, key=lambda field: field.name))


def _read_field(data: bytes, offset: int) -> tuple[Field, int]:
    try:
        number, value, mask, length = ofp.oxm_parse(data, offset)
    except AssertionError:
        raise ValueError("a field has no value") from None
    name = _FIELD_NAMES.get(number)
    if name is None and isinstance(number, int):
        name = f"field_{number}/{len(value)}"
    elif name is None or len(value) != _FIELD_TYPES[name].size:
        raise ValueError("a field could not be written back")
    return Field(name, int.from_bytes(value), mask and int.from_bytes(mask)), length


def decode_rule(record: bytes) -> Counted:
    """One record of a reply with flow statistics."""
    seconds, nanoseconds, byte_count = _FLOW_COUNTERS.unpack_from(record)
    timeless = record[:4] + bytes(8) + record[12:32] + bytes(16) + record[48:]
    return Counted(_RULES[timeless], byte_count, seconds + nanoseconds / 1e9)


def _decode_rule(record: bytes) -> Rule:
    table, priority, timeouts, length = _FLOW_HEAD.unpack_from(record)
    if not 4 <= length <= len(record) - _FLOW_MATCH:
        raise ValueError("a match's length is wrong")
    match = read_match(record[_FLOW_MATCH : _FLOW_MATCH + length])
    actions = [Action(Verb.FOREIGN, field="a timeout")] if timeouts else []
    meter, metadata, goto = None, (0, 0), None
    for instruction in split(record[_FLOW_MATCH + (length + 7) // 8 * 8 :], 2):
        match int.from_bytes(instruction[:2]):
            case ofp.OFPIT_METER:
                (meter,) = _NUMBER.unpack_from(instruction)
            case ofp.OFPIT_APPLY_ACTIONS:
                actions += _read_actions(instruction[8:])
            case ofp.OFPIT_WRITE_METADATA:
                metadata = _VALUE_AND_MASK.unpack_from(instruction)
            case ofp.OFPIT_GOTO_TABLE:
                goto = instruction[4]
            case other:
                actions.append(Action(Verb.FOREIGN, field=f"instruction {other}"))
    return Rule(table, priority, match, meter, tuple(actions), *metadata, goto)


def _read_actions(data: bytes) -> Iterator[Action]:
    for action in split(data, 2):
        kind = int.from_bytes(action[:2])
        if kind in _NUMBERED_VERBS:
            yield Action(_NUMBERED_VERBS[kind], *_NUMBER.unpack_from(action))
        elif kind == ofp.OFPAT_PUSH_VLAN and int.from_bytes(action[4:6]) == _VLAN:
            yield Action(Verb.PUSH_VLAN)
        elif kind == ofp.OFPAT_POP_VLAN:
            yield Action(Verb.POP_VLAN)
        elif kind == ofp.OFPAT_SET_FIELD:
            field, _ = _read_field(action, 4)
            yield Action(Verb.SET_FIELD, field.value, field.name)
        else:
            yield Action(Verb.FOREIGN, field=f"action {kind}")


def decode_group(record: bytes) -> Group:
    """One record of a reply with group descriptions."""
    return _GROUPS[record]


def _decode_group(record: bytes) -> Group:
    type_number, number = _GROUP_HEAD.unpack_from(record)
    kind = _GROUP_KINDS.get(type_number, GroupKind.ALL)
    buckets = []
    for bucket in split(record[_GROUP_HEAD.size :]):
        weight, watch_port = _BUCKET_HEAD.unpack_from(bucket)
        buckets.append(
            Bucket(
                tuple(_read_actions(bucket[_BUCKET_HEAD.size :])),
                weight if kind is GroupKind.SELECT else 0,
                None if watch_port == ofp.OFPP_ANY else watch_port,
            )
        )
    return Group(number, kind, tuple(buckets))


def decode_meter(record: bytes) -> Meter:
    """One record of a reply with meter configurations."""
    flags, number = _METER_HEAD.unpack_from(record)
    bands = [_BAND.unpack_from(band) for band in split(record[_METER_HEAD.size :], 2)]
    rate, burst = bands[0] if bands else (0, 0)
    return Meter(number, rate, burst, bool(flags & ofp.OFPMF_PKTPS))


# The same entries go to many switches, and come back at every audit.
_MESSAGES, _RULES, _GROUPS = Recent(_encode), Recent(_decode_rule), Recent(_decode_group)
