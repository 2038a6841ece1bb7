"""The actions that the sections have in common."""

from __future__ import annotations

from trunkline.dataplane.pipeline import Bits, Table
from trunkline.model.tables import CONTROLLER, Action, Match, Rule, Verb

PUSH = Action(Verb.PUSH_VLAN)
POP = Action(Verb.POP_VLAN)
TO_CONTROLLER = Action(Verb.OUTPUT, CONTROLLER)


def output(port: int) -> Action:
    """Send the packet out of a port."""
    return Action(Verb.OUTPUT, port)


def to_group(number: int) -> Action:
    """Hand the packet to a group."""
    return Action(Verb.GROUP, number)


def set_field(name: str, value: int) -> Action:
    """Overwrite a header field."""
    return Action(Verb.SET_FIELD, value, name)


def onward(table: Table, priority: int, match: Match, write: Bits | None = None) -> Rule:
    """A rule that at most writes metadata, and goes on to the next table."""
    value, mask = write or Bits()
    return Rule(table, priority, match, metadata=value, metadata_mask=mask, goto=table + 1)
