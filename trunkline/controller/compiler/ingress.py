"""The sections that give packets their labels: routes, floods, pins and tracked flows."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import NamedTuple

from trunkline.controller.compiler.actions import PUSH, to_group
from trunkline.controller.compiler.labels import label_actions
from trunkline.dataplane.headers import expand, flow_fields, match
from trunkline.dataplane.pipeline import (
    CLASS,
    EGRESS,
    SRC_SEGMENT,
    Priority,
    Table,
    egress_number,
    select_group,
)
from trunkline.model.forwarding import PinPlacement, Share, SwitchPlan, Target
from trunkline.model.tables import Action, Bucket, Entry, Group, GroupKind, Match, Rule
from trunkline.model.traffic import BEST_EFFORT, FlowKey


class TrackedFlow(NamedTuple):
    """A flow that has a rule of its own. The rule lapses when its receiver moves."""

    key: FlowKey
    in_port: int
    target: Target


def route_entries(plan: SwitchPlan, classes: Mapping[str, int]) -> Iterator[Entry]:
    """One rule for each egress and class, one for each segment's floods, and the pins."""
    for target, split in plan.routes.items():
        if target.traffic_class not in classes:
            continue
        if len(split.shares) == 1:
            actions = pushing(plan, split.shares[0].label)
        else:
            # The push is inside the bucket, because a switch hashes the packet as it finds it.
            buckets = tuple(Bucket(pushing(plan, label), weight) for label, weight in split.shares)
            lowest = min(split.shares).label
            number = select_group(lowest, classes[target.traffic_class], split.since)
            yield Group(number, GroupKind.SELECT, buckets)
            actions = (to_group(number),)
        priority, wanted = route_key(target, classes)
        yield Rule(Table.ROUTE, priority, wanted, actions=actions, goto=Table.COPY)

    for segment, label in plan.floods.items():
        wanted = match(SRC_SEGMENT(segment))
        yield Rule(Table.ROUTE, 1, wanted, actions=pushing(plan, label), goto=Table.COPY)

    for pin in plan.pins.values():
        for priority, wanted in pin_keys(pin):
            actions = pushing(plan, pin.label)
            yield Rule(Table.FLOW, priority, wanted, actions=actions, goto=Table.COPY)


def route_key(target: Target, classes: Mapping[str, int]) -> tuple[int, Match]:
    """The priority and match of a target's rule. Best effort's serves any class without one."""
    egress = EGRESS(egress_number(target.egress))
    if target.traffic_class == BEST_EFFORT:
        return Priority.DEFAULT_ROUTE, match(egress)
    return Priority.CLASS_ROUTE, match(egress | CLASS(classes[target.traffic_class]))


def pin_keys(pin: PinPlacement) -> list[tuple[int, Match]]:
    """The priorities and matches of a pin's rules. The more specific of two pins wins."""
    priority = Priority.PIN + sum(field is not None for field in astuple(pin.match))
    return [(priority, each) for each in expand(pin.match, EGRESS(egress_number(pin.egress)))]


def flow_rule(flow: TrackedFlow, plan: SwitchPlan, classes: Mapping[str, int]) -> Rule:
    """The rule that counts a flow and keeps it to one route. A move changes only its actions."""
    rule = Rule(Table.FLOW, Priority.TRACKED_FLOW, flow_match(flow, classes), goto=Table.ROUTE)
    if (label := flow_label(flow, plan)) is None:
        return rule
    return rule._replace(actions=pushing(plan, label), goto=Table.COPY)


def flow_match(flow: TrackedFlow, classes: Mapping[str, int]) -> Match:
    """What a tracked flow's rule matches."""
    egress, traffic_class = flow.target
    metadata = EGRESS(egress_number(egress)) | CLASS(classes[traffic_class])
    return match(metadata, in_port=flow.in_port, **flow_fields(flow.key))


def flow_label(flow: TrackedFlow, plan: SwitchPlan) -> int | None:
    """A flow's route: the one that it was placed on, or else one of its target's.

    The choice is a weighted rendezvous hash. Every master chooses alike, and a change of weights
    moves no more flows than it must.
    """
    placement = plan.flows.get(flow.key)
    if placement is not None and placement.egress == flow.target.egress:
        return placement.label
    split = plan.routes.get(flow.target) or plan.routes.get(Target(flow.target.egress))
    if split is None:
        return None

    def score(share: Share) -> float:
        digest = hashlib.blake2b(f"{flow.key} {share.label}".encode(), digest_size=6).digest()
        return share.weight / -math.log((int.from_bytes(digest) + 0.5) / 2**48)

    return max(split.shares, key=score).label


def pushing(plan: SwitchPlan, label: int) -> tuple[Action, ...]:
    """The actions that put a host's packet on the path of one of this switch's labels."""
    return (PUSH, *label_actions(label, plan.labels[label]))
