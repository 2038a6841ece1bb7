"""Follows one packet through the tables read back from the switches, and explains each hop."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

from trunkline.dataplane.drops import Cause, Drop, deciding_rule, drops, is_flood
from trunkline.dataplane.fabric import Journey, Visit
from trunkline.dataplane.headers import TAGGED, UNTAGGED, mac_text
from trunkline.dataplane.notation import packet_text, rule_text, usual_address, value_text
from trunkline.dataplane.promises import apart, segment_of
from trunkline.dataplane.specimen import GROUP_BIT, Specimen, specimen
from trunkline.dataplane.survey import Survey
from trunkline.dataplane.switch import Output
from trunkline.model.errors import InputError
from trunkline.model.intent import Between
from trunkline.model.topology import Port
from trunkline.model.views import HostView, Inspection

#: Select groups in a row multiply the ways. Trunkline's own tables have one, at the ingress.
MAX_PATHS = 1024


@dataclass(frozen=True, slots=True)
class TraceHop:
    """A packet's way through one switch. A switch that clones it has a hop for each clone.

    ``rule`` is the one that decided, of all the ``rules`` that matched. ``peer`` is the far end of
    the link at ``out_port``; the label, load, capacity and delay are those of that direction.
    ``backup_port`` takes over if ``out_port`` fails, and ``on_backup`` says that one already has.
    """

    switch: int
    name: str
    domain: str
    in_port: int
    out_port: int | None
    rule: str
    rules: tuple[str, ...] = ()
    peer: Port | None = None
    label: int | None = None
    load_bps: float | None = None
    capacity_bps: float | None = None
    delay_s: float | None = None
    backup_port: int | None = None
    on_backup: bool = False


@dataclass(frozen=True, slots=True)
class TracePath:
    """One way that a packet can go, and the share of flows that take it.

    It has a ``drop`` unless it is ``delivered``. ``exits`` has a port for each copy that leaves.
    """

    share: float
    delivered: bool
    hops: tuple[TraceHop, ...]
    exits: tuple[Port, ...] = ()
    drop: Drop | None = None


@dataclass(frozen=True, slots=True)
class Trace:
    """A packet and its ways. It is ``delivered`` only if it is on every one of them."""

    src: HostView
    dst: HostView | None
    packet: str
    delivered: bool
    flooded: bool
    paths: tuple[TracePath, ...]
    notes: tuple[str, ...] = ()


def trace(
    inspection: Inspection,
    src: str,
    dst: str,
    *,
    protocol: int | str | None = None,
    src_port: int | None = None,
    dst_port: int | None = None,
    dscp: int = 0,
    fields: Mapping[str, str] | None = None,
    failed: Collection[Between] = (),
) -> Trace:
    """Follow a packet from a known host to a MAC or IP address. By default it is a ping.

    ``fields`` set any other headers, by their OpenFlow names. The links in ``failed`` are taken to
    have just gone down, before any controller has reacted.
    """
    survey = Survey(inspection)
    sent = specimen(survey, src, dst, protocol, (src_port, dst_port), dscp, fields)
    down = {end for between in failed for end in _ends(survey, between)}
    return follow(survey, sent, down, usual_address(dst))


def follow(survey: Survey, sent: Specimen, failed: Collection[Port], dst: str) -> Trace:
    """The trace of a packet that is already made. ``dst`` is what to call its destination."""
    down = {*survey.down, *survey.asleep, *failed}
    every = survey.fabric.journeys(sent.sender.port, sent.packet, down)
    journeys = list(islice(every, MAX_PATHS))
    flooded = any(map(is_flood, journeys))
    paths = tuple(_path(survey, sent, journey, dst) for journey in journeys)

    notes = []
    if flooded and sent.receiver is None and not sent.packet["eth_dst"] & GROUP_BIT:
        notes.append(f"no host is known as {dst}, so the packet is flooded")
    elif flooded and sent.receiver is not None:
        notes.append("the ingress has no route to the receiver's switch, so it floods the packet")
    if any(visit.passage.tied for journey in journeys for visit in journey.visits):
        notes.append("rules of one priority overlap, and the switch may choose any of them")
    elif len(paths) > 1:
        notes.append("the flow is not tracked, so the switch's own hash picks one of these paths")
    if next(every, None) is not None:
        notes.append(f"only the first {MAX_PATHS} paths were followed")
    delivered = all(path.delivered for path in paths)
    text = packet_text(sent.packet)
    return Trace(sent.sender, sent.receiver, text, delivered, flooded, paths, tuple(notes))


def _ends(survey: Survey, between: Between) -> list[Port]:
    if ends := [end for end, peer in survey.peers.items() if between.covers(end, peer)]:
        return ends
    raise InputError(f"no link {between} is known; 'trunkline topology' lists the links")


def _path(survey: Survey, sent: Specimen, journey: Journey, dst: str) -> TracePath:
    hops = tuple(
        _hop(survey, visit, output)
        for visit in journey.visits
        for output in visit.passage.outputs or (None,)
    )
    exits = tuple(delivery.port for delivery in journey.deliveries)
    drop = next(_failings(survey, sent, journey, dst), None)
    return TracePath(journey.share, drop is None, hops, exits, drop)


def _failings(survey: Survey, sent: Specimen, journey: Journey, dst: str) -> Iterator[Drop]:
    """Why a journey does not count as a delivery, the best reason first."""
    reached = {port for port, packet in journey.deliveries if packet["vlan_vid"] == UNTAGGED}
    missed = [host for host in _addressees(survey, sent, journey) if host.port not in reached]
    if missed or journey.loop_at or journey.unknown or not journey.deliveries:
        yield from drops(survey, sent, journey, {host.port.switch for host in missed})
    last = journey.visits[-1].port.switch
    for host in missed:
        exits = ", ".join(str(delivery.port) for delivery in journey.deliveries) or "no port"
        if any(delivery.port == host.port for delivery in journey.deliveries):
            yield Drop(
                host.port.switch, Cause.ASTRAY, f"it leaves by {host.port} with its label on"
            )
        reason = f"it leaves by {exits}, and not by {host.port}, where {host.mac} is"
        yield Drop(last, Cause.ASTRAY, reason)
    if sent.receiver is None:
        if not sent.packet["eth_dst"] & GROUP_BIT:
            reason = f"it is flooded to {len(reached)} ports, but no known host is {dst}"
            yield Drop(sent.sender.port.switch, Cause.UNKNOWN_DESTINATION, reason)
        return
    for port, packet in journey.deliveries:
        for name, value in packet.items():
            if name not in ("vlan_vid", "ip_dscp") and value != sent.packet.get(name, 0):
                reason = f"it leaves by {port} with {name} changed to {value_text(name, value)}"
                yield Drop(port.switch, Cause.ASTRAY, reason)


def _addressees(survey: Survey, sent: Specimen, journey: Journey) -> list[HostView]:
    """The known hosts that should get the packet."""
    if sent.receiver is not None:
        return [sent.receiver]
    # The ingress readdresses a question about a known address to its owner.
    for visit in journey.visits[:1]:
        if owner := survey.host(mac_text(visit.passage.packet["eth_dst"])):
            return [owner]
    own = segment_of(survey.intent, sent.sender.port, sent.sender.mac)
    return [
        host
        for host in survey.hosts
        if host.port != sent.sender.port
        and not apart(own, segment_of(survey.intent, host.port, host.mac))
    ]


def _hop(survey: Survey, visit: Visit, output: Output | None) -> TraceHop:
    (dpid, in_port), passage = visit
    switch, groups = survey.switches[dpid], survey.fabric.switches[dpid].groups
    decided = deciding_rule(passage)
    rule = "none" if decided is None else rule_text(decided, groups)
    rules = tuple(rule_text(each, groups) for each in passage.rules)
    place = (dpid, switch.name, switch.domain, in_port)
    if output is None:
        return TraceHop(*place, None, rule, rules)
    out, tag = Port(dpid, output.port), output.packet["vlan_vid"]
    link = survey.links.get(out)
    return TraceHop(
        *(*place, output.port, rule, rules),
        peer=survey.peers.get(out),
        label=None if tag == UNTAGGED else tag & ~TAGGED,
        load_bps=None if link is None else link.forward_bps if out == link.a else link.reverse_bps,
        capacity_bps=None if link is None else link.capacity_bps,
        delay_s=None if link is None else link.delay_s,
        backup_port=output.spare,
        on_backup=output.on_backup,
    )
