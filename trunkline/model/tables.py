"""The contents of a switch: OpenFlow 1.3 rules, groups and meters, as comparable values."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

#: Reserved OpenFlow port numbers.
MAX_PORT = 0xFFFFFF00
IN_PORT = 0xFFFFFFF8
CONTROLLER = 0xFFFFFFFD


class Field(NamedTuple):
    """A header field, by its OXM name, and the value that it must have under ``mask``."""

    name: str
    value: int
    mask: int | None = None


#: Fields in order of name, so that equal matches compare equal.
Match = tuple[Field, ...]


class Verb(StrEnum):
    """What an action does."""

    OUTPUT = "output"
    GROUP = "group"
    PUSH_VLAN = "push_vlan"
    POP_VLAN = "pop_vlan"
    SET_FIELD = "set_field"
    SET_QUEUE = "set_queue"
    #: Something read from a switch that Trunkline never writes; ``field`` says what.
    FOREIGN = "foreign"


class Action(NamedTuple):
    """A verb and its argument."""

    verb: Verb
    value: int = 0
    field: str = ""


class Rule(NamedTuple):
    """A flow entry. Its instructions run in the order of these fields."""

    table: int
    priority: int
    match: Match
    meter: int | None = None
    actions: tuple[Action, ...] = ()
    metadata: int = 0
    metadata_mask: int = 0
    goto: int | None = None

    @property
    def key(self) -> tuple[int, int, Match]:
        """What a switch identifies the rule by."""
        return self.table, self.priority, self.match


class GroupKind(StrEnum):
    """Which of a group's buckets run."""

    ALL = "all"
    SELECT = "select"
    INDIRECT = "indirect"
    FAILOVER = "failover"


class Bucket(NamedTuple):
    """One alternative of a group."""

    actions: tuple[Action, ...]
    weight: int = 0
    watch_port: int | None = None


class Group(NamedTuple):
    """A group entry."""

    number: int
    kind: GroupKind
    buckets: tuple[Bucket, ...]

    @property
    def key(self) -> tuple[str, int]:
        """What a switch identifies the group by."""
        return "group", self.number


class Meter(NamedTuple):
    """A meter that drops what exceeds ``rate``: packets per second, or else kbit/s."""

    number: int
    rate: int
    burst: int
    per_packet: bool

    @property
    def key(self) -> tuple[str, int]:
        """What a switch identifies the meter by."""
        return "meter", self.number


Entry = Rule | Group | Meter
EntryKey = tuple[int, int, Match] | tuple[str, int]


@dataclass(frozen=True, slots=True)
class Tables:
    """All that one switch holds."""

    rules: tuple[Rule, ...] = ()
    groups: tuple[Group, ...] = ()
    meters: tuple[Meter, ...] = ()

    def entries(self) -> tuple[Entry, ...]:
        """The rules, groups and meters together."""
        return (*self.rules, *self.groups, *self.meters)
