"""Who should get each packet, by the hosts and the intent alone, and whether an outcome agrees."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

from trunkline.dataplane import headers as ether
from trunkline.dataplane import promises
from trunkline.dataplane.fates import AS_SENT, Outcome, Written
from trunkline.dataplane.header_space import EVERYTHING, NOTHING, Headers, HeaderSpace
from trunkline.dataplane.headers import ip_number, ip_version, mac_number, match
from trunkline.dataplane.notation import usual_address, value_text
from trunkline.dataplane.specimen import GROUP_BIT
from trunkline.dataplane.survey import Survey
from trunkline.dataplane.verdict import Kind
from trunkline.model.intent import AccessRule, Pin
from trunkline.model.tables import Match
from trunkline.model.topology import Port
from trunkline.model.views import HostView

#: What no bridge forwards: LLDP, and the addresses of IEEE 802.1D for a neighbour alone.
_NEVER_FORWARDED = (match(eth_type=ether.LLDP), match(eth_dst=(0x0180_C200_0000, 0xFFFF_FFFF_FFF0)))

#: The switches that each switch can reach.
Reach = Mapping[int, Collection[int]]


class Destination(NamedTuple):
    """A class of packets. One to a ``host`` may not be ``flooded``, a question about it may.

    Without a host, a flooded packet is for everybody and any other for nobody.
    """

    host: HostView | None
    flooded: bool


class Finding(NamedTuple):
    """Packets of one sender that break a promise at a switch."""

    kind: Kind
    switch: int
    detail: str
    destination: Destination
    headers: Headers


class Sender:
    """A host, and the promises about what it sends. Its sets of headers leave out ``eth_src``."""

    def __init__(self, host: HostView, survey: Survey, judge: Judge) -> None:
        self.host, self.eth_src = host, mac_number(host.mac)
        self._survey, self._judge = survey, judge
        self.segment = judge.segments[host.mac]
        self.denied = judge.denied(host)

    @cached_property
    def audience(self) -> set[Port]:
        """The ports of the known hosts that its floods are for."""
        segments = self._judge.segments
        hosts = (h for h in self._survey.hosts if not promises.apart(self.segment, segments[h.mac]))
        return {host.port for host in hosts} - {self.host.port}


def promised_matches(survey: Survey) -> Iterator[Match]:
    """Every test that a judge makes on headers."""
    yield from _NEVER_FORWARDED
    for host in survey.hosts:
        yield match(eth_dst=mac_number(host.mac))
        for address in host.addresses:
            yield from _questions(address)
    for _, matches in promises.access_list(survey.intent):
        yield from matches
    for pin in survey.intent.pins:
        yield from promises.readings(promises.pinned_match(pin))


def _questions(address: str) -> tuple[Match, ...]:
    """The packets that ask all hosts who has an address, and then any exceptions to that."""
    target = ip_number(address)
    if ip_version(address) == 6:
        group = (GROUP_BIT, GROUP_BIT)
        return (match(**ether.NEIGHBOUR_QUESTION, eth_dst=group, ipv6_nd_target=target),)
    request = match(**ether.ARP_QUESTION, eth_dst=ether.BROADCAST, arp_tpa=target)
    return request, match(arp_spa=target)


class Judge:
    """The promises of one network, over a space that was made with its ``promised_matches``."""

    def __init__(self, survey: Survey, space: HeaderSpace) -> None:
        self._survey, self._space = survey, space
        intent = survey.intent
        self.segments = {h.mac: promises.segment_of(intent, h.port, h.mac) for h in survey.hosts}
        self._occupied = {host.port for host in survey.hosts}
        self._access = [
            (rule, space.union(map(space.matching, matches)))
            for rule, matches in promises.access_list(intent)
        ]
        self._destinations = dict(self._all_destinations())
        self._parts: dict[Headers, list[tuple[Destination, Headers]]] = {}
        self.broken_pins = dict(survey.broken_pins)
        self._pins: defaultdict[tuple[int, int], list[tuple[Pin, Headers]]] = defaultdict(list)
        for pin in intent.pins:
            src, dst = (survey.host(usual_address(end)) for end in (pin.src, pin.dst))
            if src is None or dst is None:
                self.broken_pins.setdefault(
                    pin.name, f"host {pin.dst if src else pin.src} is not known"
                )
            elif pin.name not in self.broken_pins:
                pinned = map(space.matching, promises.readings(promises.pinned_match(pin)))
                self._pins[src.port.switch, dst.port.switch].append((pin, space.union(pinned)))

    def _all_destinations(self) -> Iterator[tuple[Destination, Headers]]:
        space = self._space
        never = space.union(map(space.matching, _NEVER_FORWARDED))
        yield Destination(None, False), never
        left = space.without(EVERYTHING, never)
        for host in self._survey.hosts:
            asked = space.union(
                space.without(space.matching(asking), space.union(map(space.matching, but)))
                for asking, *but in map(_questions, host.addresses)
            )
            addressed = space.matching(match(eth_dst=mac_number(host.mac)))
            for flooded, wanted in ((False, addressed), (True, asked)):
                yield Destination(host, flooded), space.both(left, wanted)
                left = space.without(left, wanted)
        yield Destination(None, True), left

    def _access_of(self, host: HostView) -> Iterator[tuple[AccessRule, Headers]]:
        for rule, covered in self._access:
            if rule.match.in_port in (None, host.port):
                yield rule, self._space.sent_by(covered, mac_number(host.mac))

    def denied(self, host: HostView) -> Headers:
        """The packets of a host that the access rules deny."""
        ranks = [{rule.allow: covered} for rule, covered in self._access_of(host)]
        return self._space.first_match(ranks).get(False, NOTHING)

    def findings(
        self, sender: Sender, sent: Headers, outcome: Outcome, reach: Reach, *, pins: bool
    ) -> Iterator[Finding]:
        """What is wrong with this outcome for these packets."""
        space, ingress = self._space, sender.host.port.switch

        def for_all(kind: Kind, switch: int, detail: str, part: Headers) -> Iterator[Finding]:
            return (Finding(kind, switch, detail, *each) for each in self._by_destination(part))

        if port := outcome.loop:
            yield from for_all(Kind.LOOP, port.switch, f"loops through port {port}", sent)
            return
        if port := outcome.opaque:
            detail = f"meets an action of unknown effect at switch {port.switch}"
            yield from for_all(Kind.UNKNOWN_ACTION, port.switch, detail, sent)
            return
        if port := outcome.drained:
            what = f"switch {port.switch}"
            if port in self._survey.drained:
                what = f"link {self._survey.link_name(port)}"
            yield from for_all(Kind.DRAIN, port.switch, f"crosses {what}, which is drained", sent)
        if outcome.exits and (leaked := space.both(sent, sender.denied)):
            for rule, covered in self._access_of(sender.host):
                if part := space.both(leaked, covered):
                    exit_port = outcome.exits[0][0]
                    detail = f"leaves by {exit_port}, although access rule {rule.name} denies it"
                    yield from for_all(Kind.ACCESS, ingress, detail, part)
                    leaked = space.without(leaked, part)
        for destination, part in self._by_destination(space.without(sent, sender.denied)):
            wrongs = list(self._deliveries(sender, destination, outcome, reach[ingress]))
            yield from (Finding(*wrong, destination, part) for wrong in wrongs)
            if pins and outcome.exits and not wrongs:
                yield from self._off_pins(sender, destination, part, outcome)

    def _by_destination(self, sent: Headers) -> list[tuple[Destination, Headers]]:
        if sent not in self._parts:
            parts = ((d, self._space.both(sent, each)) for d, each in self._destinations.items())
            self._parts[sent] = [(destination, part) for destination, part in parts if part]
        return self._parts[sent]

    def _deliveries(
        self, sender: Sender, destination: Destination, outcome: Outcome, reach: Collection[int]
    ) -> Iterator[tuple[Kind, int, str]]:
        host, flooded = destination
        # An ingress without a route floods, like a bridge that has forgotten the address.
        flooded |= host is not None and host.port.switch not in reach
        closed = host is not None and promises.apart(sender.segment, self.segments[host.mac])
        if host is None:
            wanted = sender.audience if flooded else set()
        else:
            wanted = set() if closed or host.port == sender.host.port else {host.port}

        copies = Counter(port for port, _ in outcome.exits)
        for port, written in outcome.exits:
            if written != AS_SENT and (change := next(_changes(written, host), None)):
                yield Kind.WRONG_DELIVERY, port.switch, f"leaves by {port} with {change}"
        for port, count in copies.items():
            if port in wanted or (flooded and self._open_to(sender, port)):
                if count > 1:
                    yield Kind.DUPLICATE, port.switch, f"leaves by {port} {count} times"
            elif (closed and host and port == host.port) or (flooded and port != sender.host.port):
                detail = f"leaves by {port}, which is closed to segment {sender.segment}"
                yield Kind.SEGMENT, sender.host.port.switch, detail
            else:
                yield Kind.WRONG_DELIVERY, port.switch, f"leaves by {port}, which it is not for"

        missed = [port for port in wanted if port not in copies and port.switch in reach]
        if missed and outcome.unread is None:
            last = self._survey.peers[outcome.crossed[-1]] if outcome.crossed else sender.host.port
            place = outcome.lost or (min(missed) if host is None else last)
            yield Kind.BLACK_HOLE, place.switch, f"does not reach port {min(missed)}"

    def _open_to(self, sender: Sender, port: Port) -> bool:
        """Whether a flood may leave by a port. A host that never spoke may be behind any."""
        if port in self._occupied:
            return port in sender.audience
        return not promises.apart(sender.segment, promises.segment_of(self._survey.intent, port))

    def _off_pins(
        self, sender: Sender, destination: Destination, sent: Headers, outcome: Outcome
    ) -> Iterator[Finding]:
        if destination.host is None or destination.flooded:
            return
        space, ingress = self._space, sender.host.port.switch
        if not (pins := self._pins.get((ingress, destination.host.port.switch))):
            return
        links = [(port, self._survey.peers[port]) for port in outcome.crossed]
        # The more specific pin decides. Of equals, it is enough to keep to one.
        ranked = sorted(
            pins, key=lambda p: (-_specificity(p[0]), not promises.keeps_to(p[0], links))
        )
        for pin, pinned in ranked:
            part = space.both(sent, space.sent_by(pinned, sender.eth_src))
            sent = space.without(sent, part)
            if part != NOTHING and not promises.keeps_to(pin, links):
                way = "-".join(map(str, (ingress, *(far.switch for _, far in links))))
                detail = f"goes by {way}, and not as pin {pin.name} says"
                yield Finding(Kind.PIN, ingress, detail, destination, part)


def _specificity(pin: Pin) -> int:
    return sum(each is not None for each in (pin.protocol, pin.src_port, pin.dst_port))


def _changes(written: Written, receiver: HostView | None) -> Iterator[str]:
    """How a packet differs from what was sent. It may be remarked, or readdressed to its host."""
    for name, value in written:
        if name == "vlan_vid":
            if value != ether.UNTAGGED:
                yield "its label on"
        elif name != "ip_dscp" and not (
            name == "eth_dst" and receiver and value == mac_number(receiver.mac)
        ):
            yield f"{name} changed to {value_text(name, value)}"
