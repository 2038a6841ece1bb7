"""Rules, groups and meters to and from OpenFlow, through os-ken's codec.

An entry that is written and read back compares equal to itself. Anything in a switch that
Trunkline would not have written reads back as a FOREIGN action, and so never compares equal.
"""

from __future__ import annotations

import base64
import struct
from collections.abc import Iterable, Iterator
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

from os_ken.ofproto import ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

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
# The same rules go to many switches, and come back at every audit.
_CACHED_ENTRIES = 1 << 16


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


@lru_cache(maxsize=_CACHED_ENTRIES, typed=True)
def encode(command: Command, entry: Entry) -> bytes:
    """The message that adds, modifies or deletes an entry."""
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


def _read_field(name: str, user: Any) -> Field:
    kind = _FIELD_TYPES.get(name)
    parts = user if isinstance(user, tuple) else (user,)
    raw = [base64.b64decode(part) if kind is None else kind.from_user(part) for part in parts]
    return Field(f"{name}/{len(raw[0])}" if kind is None else name, *map(int.from_bytes, raw))


_FLOW_STATS = struct.Struct("!H2xII28xQ")


def split(body: bytes) -> Iterator[bytes]:
    """The records of a multipart reply in which each starts with its length."""
    offset = 0
    while offset < len(body):
        length = int.from_bytes(body[offset : offset + 2])
        if length < 8 or offset + length > len(body):
            raise ValueError("a record's length is wrong")
        yield body[offset : offset + length]
        offset += length


def decode_rule(record: bytes) -> Counted:
    """One record of a reply with flow statistics."""
    _, seconds, nanoseconds, byte_count = _FLOW_STATS.unpack_from(record)
    timeless = record[:4] + bytes(8) + record[12:32] + bytes(16) + record[48:]
    return Counted(_decode_rule(timeless), byte_count, seconds + nanoseconds / 1e9)


@lru_cache(maxsize=_CACHED_ENTRIES)
def _decode_rule(record: bytes) -> Rule:
    stats = parser.OFPFlowStats.parser(record, 0)
    match = tuple(sorted(_read_field(name, user) for name, user in stats.match.items()))
    rule = Rule(stats.table_id, stats.priority, match)
    actions: list[Action] = []
    if stats.idle_timeout or stats.hard_timeout:
        actions.append(Action(Verb.FOREIGN, field="a timeout"))
    for instruction in stats.instructions:
        match instruction.type:
            case ofp.OFPIT_METER:
                rule = rule._replace(meter=instruction.meter_id)
            case ofp.OFPIT_APPLY_ACTIONS:
                actions += map(_read_action, instruction.actions)
            case ofp.OFPIT_WRITE_METADATA:
                value, mask = instruction.metadata, instruction.metadata_mask
                rule = rule._replace(metadata=value, metadata_mask=mask)
            case ofp.OFPIT_GOTO_TABLE:
                rule = rule._replace(goto=instruction.table_id)
            case other:
                actions.append(Action(Verb.FOREIGN, field=f"instruction {other}"))
    return rule._replace(actions=tuple(actions))


def _read_action(action: Any) -> Action:
    match action.type:
        case ofp.OFPAT_OUTPUT:
            return Action(Verb.OUTPUT, action.port)
        case ofp.OFPAT_GROUP:
            return Action(Verb.GROUP, action.group_id)
        case ofp.OFPAT_PUSH_VLAN if action.ethertype == _VLAN:
            return Action(Verb.PUSH_VLAN)
        case ofp.OFPAT_POP_VLAN:
            return Action(Verb.POP_VLAN)
        case ofp.OFPAT_SET_FIELD:
            field = _read_field(action.key, action.value)
            return Action(Verb.SET_FIELD, field.value, field.name)
        case ofp.OFPAT_SET_QUEUE:
            return Action(Verb.SET_QUEUE, action.queue_id)
    return Action(Verb.FOREIGN, field=type(action).__name__)


@lru_cache(maxsize=_CACHED_ENTRIES)
def decode_group(record: bytes) -> Group:
    """One record of a reply with group descriptions."""
    group = parser.OFPGroupDescStats.parser(record, 0)
    kind = _GROUP_KINDS.get(group.type, GroupKind.ALL)
    buckets = tuple(
        Bucket(
            tuple(map(_read_action, bucket.actions)),
            bucket.weight if kind is GroupKind.SELECT else 0,
            None if bucket.watch_port == ofp.OFPP_ANY else bucket.watch_port,
        )
        for bucket in group.buckets
    )
    return Group(group.group_id, kind, buckets)


def decode_meter(record: bytes) -> Meter:
    """One record of a reply with meter configurations."""
    meter = parser.OFPMeterConfigStats.parser(record, 0)
    rate, burst = (meter.bands[0].rate, meter.bands[0].burst_size) if meter.bands else (0, 0)
    return Meter(meter.meter_id, rate, burst, bool(meter.flags & ofp.OFPMF_PKTPS))
