"""Rules, groups and meters to and from OpenFlow.

An entry that is written and read back compares equal to itself. Anything in a switch that
Trunkline would not have written reads back as a FOREIGN action, and so never compares equal.

The layouts are packed here, with os-ken's numbers and its table of fields. Its parsers never come
back from an instruction, an action or a bucket of length 0, and fail on any kind that they do not
know. Its writers take ten times as long, which a large plan turns into missed heartbeats.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from os_ken.ofproto import ofproto_v1_3 as ofp

from trunkline.controller.recent import Recent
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

_VLAN = 0x8100
_GROUP_TYPES = {
    GroupKind.ALL: ofp.OFPGT_ALL,
    GroupKind.SELECT: ofp.OFPGT_SELECT,
    GroupKind.INDIRECT: ofp.OFPGT_INDIRECT,
    GroupKind.FAILOVER: ofp.OFPGT_FF,
}
_GROUP_KINDS = {number: kind for kind, number in _GROUP_TYPES.items()}
_FIELDS = {field.name: field for field in ofp.oxm_types}
_FIELD_NAMES = {field.num: field.name for field in ofp.oxm_types}
_FLOW_MOD = struct.Struct("!16xBB4xHIII4x")
_NO_BUFFER_OR_FILTER = (ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY)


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


def encode(command: Command, entry: Entry) -> bytes:
    """The message that adds, modifies or deletes an entry. Raises ValueError if none can."""
    try:
        return _MESSAGES[command, entry]
    except (struct.error, OverflowError):
        raise ValueError("too large for an OpenFlow message") from None


def _encode(change: tuple[Command, Entry]) -> bytes:
    command, entry = change
    for_rule, for_group, for_meter = command.value
    content = command is not Command.DELETE
    if isinstance(entry, Rule):
        kind = ofp.OFPT_FLOW_MOD
        body = _FLOW_MOD.pack(entry.table, for_rule, entry.priority, *_NO_BUFFER_OR_FILTER)
        body += _write_match(entry.match) + (_write_instructions(entry) if content else b"")
    elif isinstance(entry, Group):
        kind = ofp.OFPT_GROUP_MOD
        body = struct.pack("!HBxI", for_group, _GROUP_TYPES[entry.kind], entry.number)
        body += b"".join(map(_write_bucket, entry.buckets if content else ()))
    else:
        kind, unit = ofp.OFPT_METER_MOD, ofp.OFPMF_PKTPS if entry.per_packet else ofp.OFPMF_KBPS
        flags = unit | ofp.OFPMF_BURST | ofp.OFPMF_STATS
        band = _item(ofp.OFPMBT_DROP, struct.pack("!II", entry.rate, entry.burst))
        body = struct.pack("!HHI", for_meter, flags, entry.number) + (band if content else b"")
    return struct.pack("!BBH4x", ofp.OFP_VERSION, kind, ofp.OFP_HEADER_SIZE + len(body)) + body


def _item(kind: int, content: bytes = b"") -> bytes:
    """An instruction, an action or a band: its type, its length, and its content, padded."""
    content += bytes(-(4 + len(content)) % 8)
    return struct.pack("!HH", kind, 4 + len(content)) + content


def _write_action(action: Action) -> bytes:
    match action.verb:
        case Verb.OUTPUT:
            return _item(ofp.OFPAT_OUTPUT, struct.pack("!IH", action.value, ofp.OFPCML_NO_BUFFER))
        case Verb.GROUP:
            return _item(ofp.OFPAT_GROUP, action.value.to_bytes(4))
        case Verb.PUSH_VLAN:
            return _item(ofp.OFPAT_PUSH_VLAN, _VLAN.to_bytes(2))
        case Verb.POP_VLAN:
            return _item(ofp.OFPAT_POP_VLAN)
        case Verb.SET_FIELD:
            return _item(ofp.OFPAT_SET_FIELD, _write_field(action.field, action.value, None)[1])
        case Verb.SET_QUEUE:
            return _item(ofp.OFPAT_SET_QUEUE, action.value.to_bytes(4))
    raise ValueError(f"{action.field} can be read but not written")


def _write_instructions(rule: Rule) -> bytes:
    data = b""
    if rule.meter is not None:
        data += _item(ofp.OFPIT_METER, rule.meter.to_bytes(4))
    if rule.actions:
        actions = b"".join(map(_write_action, rule.actions))
        data += _item(ofp.OFPIT_APPLY_ACTIONS, bytes(4) + actions)
    if rule.metadata_mask:
        written = struct.pack("!4xQQ", rule.metadata, rule.metadata_mask)
        data += _item(ofp.OFPIT_WRITE_METADATA, written)
    if rule.goto is not None:
        data += _item(ofp.OFPIT_GOTO_TABLE, rule.goto.to_bytes(1))
    return data


def _write_bucket(bucket: Bucket) -> bytes:
    actions = b"".join(map(_write_action, bucket.actions))
    watch_port = ofp.OFPP_ANY if bucket.watch_port is None else bucket.watch_port
    length = ofp.OFP_BUCKET_SIZE + len(actions)
    return struct.pack("!HHII4x", length, bucket.weight, watch_port, ofp.OFPG_ANY) + actions


def _write_match(match: Match) -> bytes:
    # In the order of their numbers, each field comes after those that it depends on.
    fields = b"".join(data for _, data in sorted(_write_field(*field) for field in match))
    length = 4 + len(fields)
    return struct.pack("!HH", ofp.OFPMT_OXM, length) + fields + bytes(-length % 8)


def _write_field(name: str, value: int, mask: int | None) -> tuple[int, bytes]:
    rank, header, size = _field_layout(name, mask is not None)
    if mask is None:
        return rank, header + value.to_bytes(size)
    return rank, header + (value & mask).to_bytes(size) + mask.to_bytes(size)


@lru_cache(maxsize=1024)
def _field_layout(name: str, masked: bool) -> tuple[int, bytes, int]:
    """A field's place among others, its header, and the size of its value in bytes."""
    if (known := _FIELDS.get(name)) is not None:
        number, size = known.num, known.type.size
    else:
        number, size = map(int, name.removeprefix("field_").split("/"))
    data = bytearray()
    ofp.oxm_serialize(number, bytes(size), bytes(size) if masked else None, data, 0)
    return int.from_bytes(data[:4]), bytes(data[: -size * (1 + masked)]), size


#: By its header, each standard field's name and size, and whether it has a mask.
_USUAL_FIELDS = {
    _field_layout(field.name, masked)[1]: (field.name, field.type.size, masked)
    for field in ofp.oxm_types
    if isinstance(field.num, int)
    for masked in (False, True)
}
#: The argument of an action or of a meter instruction, and those of a write of metadata.
_NUMBER, _VALUE_AND_MASK = struct.Struct("!4xI"), struct.Struct("!8xQQ")
_LENGTH = struct.Struct("!H")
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
        end = start + _LENGTH.unpack_from(body, start + length_at)[0]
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
    start = offset + 4
    if (usual := _USUAL_FIELDS.get(data[offset:start])) is not None:
        name, size, masked = usual
        if (end := start + size * (1 + masked)) <= len(data):
            mask = int.from_bytes(data[start + size : end]) if masked else None
            return Field(name, int.from_bytes(data[start : start + size]), mask), end - offset
    return _parse_field(data, offset)


def _parse_field(data: bytes, offset: int) -> tuple[Field, int]:
    try:
        number, value, mask, length = ofp.oxm_parse(data, offset)
    except AssertionError:
        raise ValueError("a field has no value") from None
    name = _FIELD_NAMES.get(number)
    if name is None and isinstance(number, int):
        # Named by its number and size, so that a stray rule on it can still be deleted.
        name = f"field_{number}/{len(value)}"
    elif name is None or len(value) != _FIELDS[name].type.size:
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
