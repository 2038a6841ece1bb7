"""What becomes of whole sets of packets in a network, with or without one more link failed.

The fate of a packet depends on where it is and not on how it got there. Each step is therefore
worked out once, for all senders, and again only for a failure that it can notice.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping
from typing import NamedTuple

from trunkline.dataplane.classifier import Actions, Classifier, Partitions
from trunkline.dataplane.fabric import LOCAL_FIELDS
from trunkline.dataplane.header_space import EVERYTHING, NOTHING, Headers, HeaderSpace
from trunkline.dataplane.headers import UNTAGGED
from trunkline.dataplane.survey import Survey
from trunkline.dataplane.switch import Output
from trunkline.model.topology import Port

#: The fields that switches have set, in order of name. The label is always among them.
Written = tuple[tuple[str, int], ...]
AS_SENT: Written = (("vlan_vid", UNTAGGED),)


class Step(NamedTuple):
    """Packets that have come in by a port, and the actions that its switch gives them."""

    port: Port
    written: Written
    actions: Actions
    headers: Headers


class Outcome(NamedTuple):
    """One thing that can happen to a packet and its clones.

    ``crossed`` are the links taken, by their near ends. The last five fields each name a place,
    if there is one, where a clone was dropped, came round, met an action of unknown effect, used
    something drained, or reached a switch that could not be read.
    """

    exits: tuple[tuple[Port, Written], ...] = ()
    crossed: tuple[Port, ...] = ()
    lost: Port | None = None
    loop: Port | None = None
    opaque: Port | None = None
    drained: Port | None = None
    unread: Port | None = None

    def and_also(self, other: Outcome) -> Outcome:
        """This outcome together with that of another clone."""
        return Outcome(
            self.exits + other.exits,
            self.crossed + other.crossed,
            self.lost or other.lost,
            self.loop or other.loop,
            self.opaque or other.opaque,
            self.drained or other.drained,
            self.unread or other.unread,
        )


class Fate(NamedTuple):
    """The packets that can have each outcome, and a bit for each link that had a say in it."""

    outcomes: Mapping[Outcome, Headers]
    links: int = 0


_Unfolding = Generator[Step, Fate, Fate]


class Fates:
    """The fates of steps. ``failed`` is either end of a link that has just gone down."""

    def __init__(self, survey: Survey, space: HeaderSpace) -> None:
        self._survey, self._space = survey, space
        partitions: Partitions = {}
        self._classifiers = {
            dpid: Classifier(tables, survey.fabric.switches[dpid], space, partitions)
            for dpid, tables in survey.tables.items()
        }
        working = sorted({link.a for link in survey.links.values()} - survey.down - survey.asleep)
        self._bits = {end: 1 << n for n, a in enumerate(working) for end in (a, survey.peers[a])}
        self._arrivals: dict[tuple[Port, Written, Headers], list[Step]] = {}
        self._intact: dict[Step, Fate] = {}
        self._failed_bit = 0
        self._damaged: dict[Step, Fate] = {}
        self._at_link: defaultdict[int, list[Step]] = defaultdict(list)

    def departures(self, port: Port, eth_src: int) -> Iterator[tuple[Step, Headers]]:
        """All untagged packets of a sender, by their first step.

        The step is given for every header, so that what follows it is shared with other senders.
        """
        known = {**dict(AS_SENT), "in_port": port.number, "eth_src": eth_src}
        for actions, headers in self._classifiers[port.switch].classify(known, EVERYTHING).items():
            yield Step(port, AS_SENT, actions, EVERYTHING), headers

    def steps_at(self, link: Port) -> list[Step]:
        """The steps met so far, with nothing failed, that use or watch a link themselves."""
        return list(self._at_link[self._bits[link]])

    def notices(self, step: Step, link: Port) -> bool:
        """Whether the failure of a link can change a step's fate."""
        return bool(self.of(step).links & self._bits[link])

    def of(self, step: Step, failed: Port | None = None) -> Fate:
        """The fate of a step."""
        bit = 0 if failed is None else self._bits[failed]
        if bit and bit != self._failed_bit:
            self._failed_bit, self._damaged = bit, {}
        if (fate := self._recall(step, bit)) is not None:
            return fate
        # A path can be longer than Python's stack is deep, so this keeps a stack of its own.
        unfinished = {step: self._unfold(step, bit)}
        while True:
            step = next(reversed(unfinished))
            try:
                needed = next(unfinished[step]) if fate is None else unfinished[step].send(fate)
            except StopIteration as stop:
                finished: Fate = stop.value
                del unfinished[step]
                fate = (self._damaged if finished.links & bit else self._intact)[step] = finished
                if not unfinished:
                    return finished
                continue
            if needed in unfinished:
                # Sets only shrink along a way, so every packet of this one has come round.
                # Any link may have led to that, which keeps the answer to this one failure.
                fate = Fate({Outcome(loop=needed.port): needed.headers}, -1)
            elif (fate := self._recall(needed, bit)) is None:
                unfinished[needed] = self._unfold(needed, bit)

    def _recall(self, step: Step, failed_bit: int) -> Fate | None:
        fate = self._intact.get(step)
        if fate is not None and not fate.links & failed_bit:
            return fate
        return self._damaged.get(step) if failed_bit else None

    def _unfold(self, step: Step, failed_bit: int) -> _Unfolding:
        """Work out a step's fate. It yields each next step, and is sent that one's fate."""
        dpid, peers, bits = step.port.switch, self._survey.peers, self._bits

        def live(number: int) -> bool:
            port = Port(dpid, number)
            return port not in peers or bool(bits.get(port, 0) & ~failed_bit)

        outcomes: dict[Outcome, Headers] = {}
        own_links: set[int] = set()
        links = 0
        packet = {**dict(step.written), "in_port": step.port.number}
        for passage in self._survey.fabric.switches[dpid].perform(step.actions, packet, live):
            for number in (*passage.watched, *(output.port for output in passage.outputs)):
                own_links.add(bits.get(Port(dpid, number), 0))
            here = Outcome(
                lost=step.port if passage.faults or not step.actions else None,
                opaque=step.port if passage.opaque else None,
            )
            so_far = {here: step.headers}
            for output in passage.outputs:
                clone = yield from self._send(step, output, live(output.port))
                so_far, links = self._joined(so_far, clone.outcomes), links | clone.links
            for outcome, headers in so_far.items():
                self._add(outcomes, outcome, headers)
        if not failed_bit:
            for bit in own_links:
                self._at_link[bit].append(step)
        return Fate(outcomes, links | sum(own_links))

    def _send(self, step: Step, output: Output, live: bool) -> _Unfolding:
        survey, out = self._survey, Port(step.port.switch, output.port)
        written = tuple(sorted(f for f in output.packet.items() if f[0] not in LOCAL_FIELDS))
        if not live:
            return Fate({Outcome(lost=out): step.headers})
        if (peer := survey.peers.get(out)) is None:
            return Fate({Outcome(exits=((out, written),)): step.headers})
        in_transit = step.port in survey.peers and out.switch in survey.intent.drained_switches
        link = Outcome(crossed=(out,), drained=out if in_transit or out in survey.drained else None)
        if peer.switch not in self._classifiers:
            return Fate({link._replace(unread=peer): step.headers})
        outcomes: dict[Outcome, Headers] = {}
        links = 0
        for onward in self._arrive(peer, written, step.headers):
            fate = yield onward
            links |= fate.links
            for outcome, headers in fate.outcomes.items():
                self._add(outcomes, link.and_also(outcome), headers)
        return Fate(outcomes, links)

    def _arrive(self, port: Port, written: Written, headers: Headers) -> list[Step]:
        if (steps := self._arrivals.get((port, written, headers))) is None:
            known = {**dict(written), "in_port": port.number}
            parts = self._classifiers[port.switch].classify(known, headers)
            steps = [Step(port, written, *part) for part in parts.items()]
            self._arrivals[port, written, headers] = steps
        return steps

    def _joined(
        self, ours: Mapping[Outcome, Headers], theirs: Mapping[Outcome, Headers]
    ) -> dict[Outcome, Headers]:
        joined: dict[Outcome, Headers] = {}
        for one, first in ours.items():
            for other, second in theirs.items():
                if shared := self._space.both(first, second):
                    self._add(joined, one.and_also(other), shared)
        return joined

    def _add(self, outcomes: dict[Outcome, Headers], outcome: Outcome, headers: Headers) -> None:
        if outcome.loop is not None:
            # Nothing else matters about a packet that loops, and a storm would fill the memory.
            outcome = Outcome(loop=outcome.loop)
        outcomes[outcome] = self._space.either(outcomes.get(outcome, NOTHING), headers)
