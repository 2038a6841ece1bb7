"""The sections that enforce intent: access rules, segments and classes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from trunkline.controller.compiler.actions import onward, set_field
from trunkline.dataplane.headers import TAGGED, expand, mac_number, match
from trunkline.dataplane.pipeline import (
    CLASS,
    DST_SEGMENT,
    SRC_SEGMENT,
    Table,
    class_meter,
    class_numbers,
)
from trunkline.model.forwarding import NO_SEGMENT
from trunkline.model.intent import (
    MAX_CLASSES,
    MAX_ORDER,
    MAX_PRIORITY,
    AccessRule,
    HeaderMatch,
    Intent,
    TrafficClass,
)
from trunkline.model.tables import Action, Entry, Meter, Rule, Verb

#: A limited class may burst for this long, so that TCP can reach the limit.
_BURST_S = 0.2


def intent_entries(dpid: int, intent: Intent, metered: bool) -> Iterator[Entry]:
    """The entries that intent needs on a switch with edge ports."""
    for rule in intent.access:
        if _applies(rule.match, dpid):
            yield from _access(rule)
    yield from _segments(dpid, intent)
    numbers = class_numbers(intent)
    for traffic_class in intent.classes:
        yield from _class(dpid, traffic_class, numbers[traffic_class.name], metered)


def queue_rules(links: Iterable[int], intent: Intent) -> Iterator[Rule]:
    """Queue what arrives over these links by its code point, as its ingress has left that."""
    queues: dict[int, int] = {}
    for each in sorted(intent.classes, key=lambda each: each.priority):
        if each.queue is not None:
            marks = [m.dscp for m in each.matches if m == HeaderMatch(dscp=m.dscp)]
            for dscp in marks if each.remark_dscp is None else [each.remark_dscp]:
                if dscp is not None:
                    queues[dscp] = each.queue
    for number in links:
        labelled = match(in_port=number, vlan_vid=(TAGGED, TAGGED))
        for dscp, queue in queues.items():
            for marked in expand(HeaderMatch(dscp=dscp)):
                wanted, enqueue = tuple(sorted(labelled + marked)), Action(Verb.SET_QUEUE, queue)
                yield Rule(Table.PORT, 15, wanted, actions=(enqueue,), goto=Table.LABEL)


def _applies(wanted: HeaderMatch, dpid: int) -> bool:
    return wanted.in_port is None or wanted.in_port.switch == dpid


def _access(rule: AccessRule) -> Iterator[Rule]:
    # The priority depends on this rule alone, so that an edit leaves the others untouched.
    # Of two rules with the same order, the one that denies wins.
    priority = 1 + 2 * (MAX_ORDER - rule.order) + (not rule.allow)
    wanted = [rule.match]
    if not rule.allow and (rule.match.src_port, rule.match.dst_port) != (None, None):
        # A switch reads the ports of a fragment or a truncated header as 0. Such a packet could
        # be one of those denied, so it is denied too.
        wanted.append(replace(rule.match, src_port=0, dst_port=0))
    frame = HeaderMatch(rule.match.in_port, rule.match.src_mac, rule.match.dst_mac)
    if not rule.allow and rule.match != frame:
        # The same goes for a packet whose IP header is broken. It reads as protocol 0, which no
        # sound packet does.
        wanted.append(replace(frame, protocol=0))
    for header_match in wanted:
        for each in expand(header_match):
            yield Rule(Table.ACCESS, priority, each, goto=Table.SEGMENT if rule.allow else None)


def _segments(dpid: int, intent: Intent) -> Iterator[Rule]:
    for segment in intent.segments:
        sender = SRC_SEGMENT(segment.number)
        # A port outranks a MAC address, which a host can choose for itself.
        for port in segment.ports:
            if port.switch == dpid:
                yield onward(Table.SEGMENT, 20, match(in_port=port.number), sender)
        for mac in segment.macs:
            yield onward(Table.SEGMENT, 10, match(eth_src=mac_number(mac)), sender)
            # Below the host's own rule. Without this, while a member is unknown, as in the middle
            # of a move, other segments' packets for it would be flooded, and reach it.
            unknown = match(eth_dst=mac_number(mac))
            yield onward(Table.DESTINATION, 5, unknown, DST_SEGMENT(segment.number))
        for receiver in (segment.number, NO_SEGMENT):
            yield onward(Table.ISOLATE, 20, match(sender | DST_SEGMENT(receiver)))
        yield Rule(Table.ISOLATE, 10, match(sender), goto=Table.COPY)


def _class(dpid: int, traffic_class: TrafficClass, number: int, metered: bool) -> Iterator[Entry]:
    meter = None
    if traffic_class.rate_limit_bps is not None and metered:
        meter = class_meter(number)
        kbps = max(1, round(traffic_class.rate_limit_bps / 1000))
        # The burst must hold a few full frames, whatever the rate.
        yield Meter(meter, kbps, max(48, round(kbps * _BURST_S)), per_packet=False)
    actions: list[Action] = []
    if traffic_class.remark_dscp is not None:
        actions.append(set_field("ip_dscp", traffic_class.remark_dscp))
    if traffic_class.queue is not None:
        actions.append(Action(Verb.SET_QUEUE, traffic_class.queue))
    # Between overlapping rules of one priority a switch chooses as it likes, so the number breaks
    # the tie: every switch then puts a packet in the same class.
    priority = (1 + MAX_PRIORITY + traffic_class.priority) * (MAX_CLASSES + 1) - number
    for wanted in traffic_class.matches:
        if _applies(wanted, dpid):
            for each in expand(wanted, ip_only=True):
                rule = onward(Table.CLASS, priority, each, CLASS(number))
                yield rule._replace(meter=meter, actions=tuple(actions))
