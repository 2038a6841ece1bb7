"""The sections that follow from what each port leads to."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping

from trunkline.controller import probes
from trunkline.controller.compiler.actions import (
    POP,
    TO_CONTROLLER,
    onward,
    output,
    set_field,
    to_group,
)
from trunkline.dataplane import headers
from trunkline.dataplane.headers import TAGGED, UNTAGGED, match
from trunkline.dataplane.pipeline import (
    EGRESS,
    LEARN,
    QUESTION,
    QUESTION_METER,
    UNTRACKED,
    CopyKind,
    Table,
    copy_meter,
    edge_group,
    egress_number,
)
from trunkline.model.control import PortKind, PortReport, PortState
from trunkline.model.forwarding import ARRIVED, NO_SEGMENT
from trunkline.model.tables import IN_PORT, Bucket, Entry, Group, GroupKind, Match, Meter, Rule
from trunkline.model.traffic import PROTOCOLS

#: Twice what a port sees while both of its ends are probing; anything more is noise.
PROBES_PPS = 100


def port_entries(port: PortReport, copies_pps: int, metered: bool) -> Iterator[Entry]:
    """What one port admits. Only a link may carry a label, so no host can inject one."""
    number = port.number

    def copy(table: Table, priority: int, wanted: Match, kind: CopyKind) -> Iterator[Entry]:
        rate_pps = PROBES_PPS if kind is CopyKind.PROBE else copies_pps
        return _copy(table, priority, wanted, copy_meter(number, kind), rate_pps, metered)

    untagged = {"in_port": number, "vlan_vid": UNTAGGED}
    lldp = {**untagged, "eth_type": headers.LLDP}
    yield from copy(Table.PORT, 30, match(**lldp), CopyKind.PROBE)

    if port.kind is PortKind.LINK:
        # The switch itself returns these, so a link proves alive without the far controller.
        back = (set_field("eth_dst", probes.TO_CONTROLLER), output(IN_PORT))
        yield Rule(Table.PORT, 40, match(**lldp, eth_dst=probes.TO_REFLECTOR), actions=back)
        labelled = match(in_port=number, vlan_vid=(TAGGED, TAGGED))
        yield Rule(Table.PORT, 10, labelled, goto=Table.LABEL)

    if is_open_edge(port):
        yield Rule(Table.PORT, 10, match(**untagged), goto=Table.SOURCE)
        yield from copy(Table.COPY, 20, match(LEARN(1), in_port=number), CopyKind.LEARN)
        yield from copy(Table.COPY, 10, match(UNTRACKED(1), in_port=number), CopyKind.FLOW)
    elif port.kind is not PortKind.LINK or port.state is PortState.SILENT:
        # Nothing is forwarded from here yet, but a host that speaks is noticed.
        yield from copy(Table.PORT, 10, match(**untagged), CopyKind.LEARN)


def is_open_edge(port: PortReport) -> bool:
    """Whether hosts' traffic enters and leaves by this port now."""
    return port.kind is PortKind.EDGE and port.state is PortState.UP


def edge_groups(
    segments: Iterable[int], residents: Mapping[int, Collection[int]]
) -> Iterator[Group]:
    """Where each segment's floods leave the network.

    ``residents`` holds, for each open edge port, the segments of the hosts behind it. A port with
    no known host gets every flood, which is how a host that never spoke is found.
    """
    for segment in segments:
        ports = [
            port
            for port, present in sorted(residents.items())
            if segment == NO_SEGMENT or not present or NO_SEGMENT in present or segment in present
        ]
        yield Group(edge_group(segment), GroupKind.ALL, tuple(Bucket((output(p),)) for p in ports))


def edge_entries(dpid: int, copies_pps: int, metered: bool) -> Iterator[Entry]:
    """The fixed rules of a switch that has edge ports."""
    everything = match()
    # 01:80:c2:00:00:0x is for the neighbour alone: IEEE 802.1D forbids a bridge to forward it.
    link_local = match(eth_dst=(0x0180_C200_0000, 0xFFFF_FFFF_FFF0))
    yield Rule(Table.SOURCE, 20, link_local)
    yield onward(Table.SOURCE, 0, everything, LEARN(1))
    for table in (Table.ACCESS, Table.SEGMENT, Table.CLASS, Table.RESOLVE, Table.DESTINATION):
        yield onward(table, 0, everything)
    yield onward(Table.ISOLATE, 0, everything)

    yield onward(Table.RESOLVE, 10, match(eth_type=headers.ARP), LEARN(1))
    for kind in (headers.NEIGHBOUR_SOLICITATION, headers.NEIGHBOUR_ADVERTISEMENT):
        discovery = match(eth_type=headers.IPV6, ip_proto=PROTOCOLS["icmpv6"], icmpv6_type=kind)
        yield onward(Table.RESOLVE, 10, discovery, LEARN(1))

    yield Rule(Table.FLOW, 50, match(EGRESS(egress_number(dpid))), goto=Table.DELIVER)
    yield onward(Table.FLOW, 50, match(EGRESS(0)))
    for family in (headers.IPV4, headers.IPV6):
        for protocol in ("tcp", "udp"):
            flows = match(eth_type=family, ip_proto=PROTOCOLS[protocol])
            yield onward(Table.FLOW, 10, flows, UNTRACKED(1))
    yield onward(Table.FLOW, 0, everything)
    yield Rule(Table.ROUTE, 0, everything, goto=Table.COPY)

    arrived = Rule(
        Table.LABEL, 10, match(vlan_vid=TAGGED | ARRIVED), None, (POP,), goto=Table.DELIVER
    )
    yield arrived
    value, mask = QUESTION(1)
    for question in (headers.ARP_QUESTION, headers.NEIGHBOUR_QUESTION):
        wanted = match(**question, vlan_vid=TAGGED | ARRIVED)
        yield arrived._replace(priority=20, match=wanted, metadata=value, metadata_mask=mask)
    yield from _copy(Table.COPY, 5, match(QUESTION(1)), QUESTION_METER, copies_pps, metered)


def _copy(
    table: Table, priority: int, wanted: Match, meter: int, rate_pps: int, metered: bool
) -> Iterator[Entry]:
    if metered:
        yield Meter(meter, rate_pps, rate_pps, per_packet=True)
    yield Rule(table, priority, wanted, meter if metered else None, (TO_CONTROLLER,))


def unknown_receiver(segmented: bool) -> Iterator[Rule]:
    """What an egress does for a host that it has forgotten, and other switches have not.

    The label does not say which segment the sender is in, so with segments it can only drop.
    """
    if not segmented:
        yield Rule(Table.DELIVER, 0, match(), actions=(to_group(edge_group(NO_SEGMENT)),))
