"""An emulated switch's rules, groups and meters, kept as the bytes that read them back.

Thousands of switches hold the same rules, so a change is worked out once, and they share the bytes.
"""

from __future__ import annotations

import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from time import monotonic

from os_ken.ofproto import ofproto_v1_3 as ofp

from trunkline.dataplane.pipeline import Table

#: An OpenFlow error's type and code.
Error = tuple[int, int]
#: The bytes that a rule has matched, from its table, its match and its age.
ByteCount = Callable[[int, bytes, float], int]

_FLOW_MOD = struct.Struct("!Q8xBBHHH12xH2x2xH")
_FLOW_RECORD = struct.Struct("!HBx8xHHHH4xQ16x")
_AGE, _COUNTS = struct.Struct("!II"), struct.Struct("!QQ")
_MATCH_AT = _FLOW_MOD.size - 4
#: The tables whose counters the controller reads. Rules elsewhere have no age and count nothing.
_COUNTED = frozenset({Table.SOURCE, Table.FLOW, Table.ROUTE})
_FRAME_BYTES = 1000


class RawTables:
    """``room`` is how many rules a table can hold, where that is limited.

    ``added`` is how many rules each table has ever been given.
    """

    def __init__(self, byte_count: ByteCount) -> None:
        self.rules: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)
        self.groups: dict[bytes, bytes] = {}
        self.meters: dict[bytes, bytes] = {}
        self.added: Counter[int] = Counter()
        self.room: dict[int, int] = {}
        self._byte_count = byte_count
        self._added_s: dict[tuple[int, bytes], float] = {}

    def count(self, table: int | None = None) -> int:
        """How many rules one table holds, or all. Any thread may ask."""
        tables = list(self.rules.items())
        return sum(len(rules) for number, rules in tables if table in (None, number))

    def change_rule(self, body: bytes) -> Error | None:
        """Carry out a flow-mod, given without its header."""
        table, command, key, record = _rule_change(body)
        rules = self.rules[table]
        if command == ofp.OFPFC_ADD:
            if table in self.room and key not in rules and len(rules) >= self.room[table]:
                return ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL
            rules[key] = record
            self.added[table] += 1
            if table in _COUNTED:
                self._added_s[table, key] = monotonic()
        elif command == ofp.OFPFC_MODIFY_STRICT:
            if key in rules:
                rules[key] = record
        elif command == ofp.OFPFC_DELETE_STRICT:
            rules.pop(key, None)
            self._added_s.pop((table, key), None)
        else:
            return ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_BAD_COMMAND
        return None

    def change_group(self, body: bytes) -> Error | None:
        """Carry out a group-mod, given without its header."""
        exists = ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_GROUP_EXISTS
        unknown = ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_UNKNOWN_GROUP
        return _change_numbered(self.groups, body, exists, unknown)

    def change_meter(self, body: bytes) -> Error | None:
        """Carry out a meter-mod, given without its header."""
        exists = ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_METER_EXISTS
        unknown = ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_UNKNOWN_METER
        return _change_numbered(self.meters, body, exists, unknown)

    def rule_records(self, wanted: int) -> list[bytes]:
        """The flow statistics of one table, or of all."""
        records: list[bytes] = []
        for table, rules in self.rules.items():
            if wanted in (table, ofp.OFPTT_ALL):
                records += self._counted(table) if table in _COUNTED else rules.values()
        return records

    def _counted(self, table: int) -> Iterable[bytes]:
        now_s = monotonic()
        for key, record in self.rules[table].items():
            age_s = now_s - self._added_s[table, key]
            count = self._byte_count(table, key[2:], age_s)
            age = _AGE.pack(int(age_s), int(age_s % 1 * 1e9))
            counts = _COUNTS.pack(count // _FRAME_BYTES, count)
            yield record[:4] + age + record[12:32] + counts + record[48:]


def rule_key(flow_mod: bytes) -> bytes:
    """What a table knows the rule of a flow-mod by: its priority, then its match."""
    return _rule_change(flow_mod[ofp.OFP_HEADER_SIZE :])[2]


@lru_cache(maxsize=1 << 17)
def _rule_change(body: bytes) -> tuple[int, int, bytes, bytes]:
    cookie, table, command, idle_s, hard_s, priority, flags, length = _FLOW_MOD.unpack_from(body)
    tail = body[_MATCH_AT:]
    size = _FLOW_RECORD.size + len(tail)
    head = _FLOW_RECORD.pack(size, table, priority, idle_s, hard_s, flags, cookie)
    return table, command, priority.to_bytes(2) + tail[:length], head + tail


def _change_numbered(
    held: dict[bytes, bytes], body: bytes, exists: Error, unknown: Error
) -> Error | None:
    # Groups and meters have the same commands, and a record is the change with its length first.
    command, number = int.from_bytes(body[:2]), body[4:8]
    if command == ofp.OFPGC_DELETE:
        held.pop(number, None)
    elif (command == ofp.OFPGC_ADD) == (number in held):
        return exists if number in held else unknown
    else:
        held[number] = len(body).to_bytes(2) + body[2:]
    return None
