"""Where and why a packet's journey ends without a delivery."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import StrEnum

from trunkline.dataplane import pipeline
from trunkline.dataplane.fabric import Journey, Visit
from trunkline.dataplane.notation import rule_text, table_name
from trunkline.dataplane.pipeline import Table
from trunkline.dataplane.promises import denying_rule
from trunkline.dataplane.specimen import Specimen
from trunkline.dataplane.survey import Survey
from trunkline.dataplane.switch import Passage
from trunkline.model.tables import CONTROLLER, Rule, Verb
from trunkline.model.topology import Port


class Cause(StrEnum):
    """Why a packet is not delivered."""

    ACCESS = "access"
    SEGMENT = "segment"
    LINK_DOWN = "link-down"
    NO_RULE = "no-rule"
    #: A rule drops the packet, and no intent asks for that.
    RULE = "rule"
    LOOP = "loop"
    #: The packet leaves the network, but not by its receiver's port or not as it was sent.
    ASTRAY = "astray"
    SAME_PORT = "same-port"
    UNKNOWN_DESTINATION = "unknown-destination"
    UNREADABLE = "unreadable"


@dataclass(frozen=True, slots=True)
class Drop:
    """The switch at which a packet's way ends, and why."""

    switch: int
    cause: Cause
    reason: str


def deciding_rule(passage: Passage) -> Rule | None:
    """The rule that sent the packet on, or else the last one that could have."""
    for rule in reversed(passage.rules):
        for verb, value, _ in rule.actions:
            if verb is Verb.GROUP or (verb is Verb.OUTPUT and value != CONTROLLER):
                return rule
    if passage.missed not in (None, Table.COPY):
        return None
    return next((rule for rule in reversed(passage.rules) if rule.table != Table.COPY), None)


def is_flood(journey: Journey) -> bool:
    """Whether the ingress sent the packet on by a rule that is for no egress in particular."""
    egress_bits = pipeline.EGRESS(0).mask
    return any(
        rule.table == Table.ROUTE
        and rule.actions
        and all(
            name == "metadata" and mask and not mask & egress_bits for name, _, mask in rule.match
        )
        for visit in journey.visits[:1]
        for rule in visit.passage.rules
    )


def drops(
    survey: Survey, sent: Specimen, journey: Journey, awaited: Collection[int]
) -> Iterator[Drop]:
    """Each place at which a clone of the packet ends inside the network, the gravest first.

    A flood ends at every leaf of its tree, which counts only at a switch where it is ``awaited``.
    """
    flooded = is_flood(journey)
    if flooded and sent.receiver is not None and journey.loop_at is None:
        ingress = sent.sender.port.switch
        yield Drop(ingress, *_no_route(survey, ingress, sent.receiver.port.switch))
    if (port := journey.loop_at) is not None:
        reason = f"it loops, and comes back to port {port} as it was before"
        yield Drop(port.switch, Cause.LOOP, reason)
    for port in journey.unknown:
        reason = f"the tables of switch {port.switch} cannot be read, so the rest is unknown"
        yield Drop(port.switch, Cause.UNREADABLE, reason)
    for port in journey.lost_at:
        yield Drop(port.switch, Cause.LINK_DOWN, f"{_dead(survey, port)}, and there is no backup")
    for visit in journey.visits:
        passage, rule = visit.passage, deciding_rule(visit.passage)
        leaf = flooded and rule is not None and rule.actions and visit.port.switch not in awaited
        if passage.faults or not (passage.outputs or leaf):
            yield Drop(visit.port.switch, *_dead_end(survey, sent, visit))


def _dead(survey: Survey, port: Port) -> str:
    return f"link {survey.link_name(port)} is {'asleep' if port in survey.asleep else 'down'}"


def _dead_end(survey: Survey, sent: Specimen, visit: Visit) -> tuple[Cause, str]:
    (dpid, in_port), passage = visit
    if passage.faults:
        watched = [Port(dpid, number) for number in sorted(passage.watched)]
        if watched and not (passage.opaque or passage.outputs):
            links = (_dead(survey, port) for port in watched if port in survey.links)
            return Cause.LINK_DOWN, " and ".join(links) or passage.faults[0]
        return Cause.RULE, passage.faults[0]
    rule = deciding_rule(passage)
    if rule is None:
        return Cause.NO_RULE, f"no rule matches in table {table_name(passage.missed or 0)}"

    denial = denying_rule(survey.intent, sent.sender.port, sent.packet)
    if rule.table == Table.ACCESS and denial is not None:
        return Cause.ACCESS, f"access rule {denial.name} denies it"
    metadata = passage.packet["metadata"]
    names = {segment.number: segment.name for segment in survey.intent.segments}
    near = names.get(pipeline.SRC_SEGMENT.read(metadata))
    far = names.get(pipeline.DST_SEGMENT.read(metadata))
    if rule.table == Table.ISOLATE and near and far and near != far:
        return Cause.SEGMENT, f"the sender is in segment {near} and the receiver in segment {far}"
    if rule.table == Table.ROUTE and not rule.match and not rule.actions:
        egress = pipeline.EGRESS.read(metadata)
        places = {pipeline.egress_number(each): each for each in survey.switches}
        if egress in places:
            return _no_route(survey, dpid, places[egress])
    if sent.receiver is not None and sent.receiver.port == sent.sender.port == (dpid, in_port):
        return Cause.SAME_PORT, "the receiver is behind the port that the packet came in by"
    text = rule_text(rule, survey.fabric.switches[dpid].groups)
    return Cause.RULE, f"the rule {text} sends it nowhere"


def _no_route(survey: Survey, ingress: int, egress: int) -> tuple[Cause, str]:
    reason = f"there is no route to switch {egress}"
    if egress not in survey.reach(survey.down)[ingress]:
        return Cause.LINK_DOWN, f"{reason}: no chain of working links leads there"
    if (
        egress
        not in survey.reach(survey.down | survey.drained, survey.intent.drained_switches)[ingress]
    ):
        return Cause.NO_RULE, f"{reason}: every way there is drained"
    return Cause.NO_RULE, reason
