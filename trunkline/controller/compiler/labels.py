"""The section of one label: all that a transit switch needs."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from trunkline.controller.compiler.actions import POP, output, set_field, to_group
from trunkline.dataplane.headers import TAGGED, match
from trunkline.dataplane.pipeline import Table, edge_group, failover_group
from trunkline.model.forwarding import Branch, Hop, Label, Purpose
from trunkline.model.tables import IN_PORT, Action, Bucket, Entry, Group, GroupKind, Rule


def label_entries(number: int, label: Label, dead: Collection[int]) -> Iterator[Entry]:
    """The rules and groups of a label, on a switch whose links at ``dead`` do not work."""
    vid = TAGGED | number
    yield Rule(Table.LABEL, 10, match(vlan_vid=vid), actions=label_actions(number, label))
    # A packet that must leave by the port that it came in on needs actions of its own. That
    # befalls a backup, and any branch of a flood that has arrived by a detour.
    if label.purpose is Purpose.FLOOD:
        returning = {hop.port for hop in label.hops()}
    else:
        returning = {branch.backup.port for branch in label.branches if branch.backup}
    for port in sorted(returning):
        actions = label_actions(number, label, port)
        yield Rule(Table.LABEL, 20, match(in_port=port, vlan_vid=vid), actions=actions)
    for index, branch in enumerate(label.branches):
        if branch.backup is not None:
            for in_port in (None, *returning & {branch.primary.port, branch.backup.port}):
                yield _failover(_group(number, index, branch, in_port), branch, dead, in_port)


def label_actions(number: int, label: Label, in_port: int | None = None) -> tuple[Action, ...]:
    """The actions that send a tagged packet on its way as the label says."""
    actions: list[Action] = []
    for index, branch in enumerate(label.branches):
        if branch.backup is None:
            actions += _hop(branch.primary, in_port)
        else:
            actions.append(to_group(_group(number, index, branch, in_port)))
    if label.purpose is Purpose.FLOOD:
        actions += (POP, to_group(edge_group(label.segment)))
    return tuple(actions)


def _group(number: int, index: int, branch: Branch, in_port: int | None) -> int:
    returning = (n for n, hop in enumerate(branch, 1) if hop and hop.port == in_port)
    return failover_group(number, index, next(returning, 0))


def _failover(number: int, branch: Branch, dead: Collection[int], in_port: int | None) -> Group:
    assert branch.backup is not None
    hops = [branch.primary, branch.backup]
    if branch.primary.port in dead and branch.backup.port not in dead:
        # The switch cannot see that a link is silent or damped. The primary stays as the last
        # resort, in case the controller is gone by the time that the backup fails.
        hops.reverse()
    buckets = tuple(Bucket(_hop(hop, in_port), watch_port=hop.port) for hop in hops)
    return Group(number, GroupKind.FAILOVER, buckets)


def _hop(hop: Hop, in_port: int | None) -> tuple[Action, ...]:
    return (
        set_field("vlan_vid", TAGGED | hop.label),
        output(IN_PORT if hop.port == in_port else hop.port),
    )
