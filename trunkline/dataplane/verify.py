"""Proves from the switches' tables that every packet of every known host goes where it should.

``fates`` works out what the tables do with all packets at once, ``judge`` says what should be
done with them, and this module compares the two: as the network is, and under each link failure.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, combinations
from typing import NamedTuple, Protocol

from trunkline.dataplane.classifier import header_matches
from trunkline.dataplane.examples import violation
from trunkline.dataplane.fates import Fate, Fates, Step
from trunkline.dataplane.header_space import NOTHING, Headers, HeaderSpace
from trunkline.dataplane.judge import Finding, Judge, Reach, Sender, promised_matches
from trunkline.dataplane.survey import Survey
from trunkline.dataplane.verdict import Disconnected, Kind, Unprotected, Verdict, Violation
from trunkline.model.errors import InputError
from trunkline.model.topology import Port
from trunkline.model.views import Inspection

#: A violation that is another one at each of this many readings is reported all the same.
MAX_READINGS = 4


class Progress(Protocol):
    """Is told how far a verification has come."""

    def start(self, step: str, total: int = 0) -> None:
        """Begin a step, which has ``total`` parts if that is known."""

    def advance(self) -> None:
        """Count one part of the step as done."""


class _Unwatched:
    def start(self, step: str, total: int = 0) -> None:
        pass

    def advance(self) -> None:
        pass


def verify(inspection: Inspection, failures: int = 0, progress: Progress | None = None) -> Verdict:
    """Check the network as it is and, with ``failures=1``, just after each link's failure."""
    if failures not in (0, 1):
        raise InputError(f"cannot verify {failures} failures at once; give 0 or 1")
    progress = progress or _Unwatched()
    progress.start("indexing the tables")
    survey = Survey(inspection)
    proof = _Proof(survey)
    violations = proof.as_it_is(progress)

    links = [k.a for k in inspection.topology.links if failures and k.a not in proof.out_of_order]
    unprotected: list[Unprotected] = []
    progress.start("failing each link", len(links))
    for link in links:
        found = proof.after_failure(link)
        violations += found
        unprotected += proof.exposure(link, found)
        progress.advance()

    unreadable = tuple(sorted(survey.switches.keys() - survey.tables.keys()))
    hosts = len(survey.hosts)
    return Verdict(
        passed=not violations and not unreadable,
        complete=not unreadable,
        switches=len(survey.tables),
        hosts=hosts,
        pairs=hosts * (hosts - 1),
        violations=tuple(violations),
        unreadable=unreadable,
        disconnected=tuple(proof.disconnected()),
        broken_pins=proof.judge.broken_pins,
        failures_tried=len(links),
        unprotected=tuple(unprotected),
        notes=() if hosts else ("no host is known yet, so there was no packet to follow",),
    )


def verify_live(
    inspect: Callable[[], Inspection],
    failures: int = 0,
    progress: Progress | None = None,
    pause_s: float = 1.0,
) -> Verdict:
    """Verify a running network, and report violations only if one of them lasts.

    The switches are not read at one instant, so a rollout can show what no packet ever met.
    """
    progress = progress or _Unwatched()
    before: set[object] = set()
    for reading in range(1, MAX_READINGS + 1):
        progress.start("reading the switches" + (" again" if before else ""))
        time.sleep(pause_s if before else 0)
        verdict = verify(inspect(), failures, progress)
        now: set[object] = {(v.kind, v.switch, v.example.failed) for v in verdict.violations}
        if now & before or (not now and reading == 1):
            return verdict
        if not now:
            note = "an earlier reading showed violations, which had gone by the next"
            break
        before = now
    else:
        note = f"the network is changing: each of {MAX_READINGS} readings showed other violations"
    return replace(verdict, notes=(*verdict.notes, note))


class _Departure(NamedTuple):
    sender: Sender
    step: Step
    headers: Headers


class _Proof:
    """One network's fates and promises. ``as_it_is`` comes first, and failures build on it."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        matches = chain(header_matches(survey.tables.values()), promised_matches(survey))
        self._space = HeaderSpace(matches)
        self._fates = Fates(survey, self._space)
        self.judge = Judge(survey, self._space)
        self.out_of_order = survey.down | survey.asleep
        #: The packets that go right while nothing more has failed.
        self._sound: list[_Departure] = []

    def as_it_is(self, progress: Progress) -> list[Violation]:
        """The violations in the network as it is."""
        survey, space = self._survey, self._space
        # A sleeping link counts, because a plan may not cut a host off to save power.
        reach = self._usable(survey.down)
        hosts = [host for host in survey.hosts if host.port.switch in survey.tables]
        progress.start("following every host's packets", len(hosts))
        found: list[tuple[Sender, Finding]] = []
        for host in hosts:
            sender = Sender(host, survey, self.judge)
            for step, headers in self._fates.departures(host.port, sender.eth_src):
                wrong = list(self._findings(_Departure(sender, step, headers), reach, None))
                found += ((sender, finding) for finding in wrong)
                if right := space.without(headers, space.union(f.headers for f in wrong)):
                    self._sound.append(_Departure(sender, step, right))
            progress.advance()
        return self._violations(found, None)

    def after_failure(self, link: Port) -> list[Violation]:
        """The further violations between a link's failure and a controller's reaction."""
        gone = {*self.out_of_order, link, self._survey.peers[link]}
        joined = self._survey.reach(gone)
        # If the steps at the link deliver as before, so do all that lead to them.
        if all(
            self._gist(self._fates.of(step, link), self._survey.switches)
            == self._gist(self._fates.of(step), joined[step.port.switch])
            for step in self._fates.steps_at(link)
        ):
            return []
        reach = self._usable(gone)
        found = (
            (departure.sender, finding)
            for departure in self._sound
            if self._fates.notices(departure.step, link)
            for finding in self._findings(departure, reach, link)
        )
        return self._violations(found, link)

    def exposure(self, link: Port, violations: list[Violation]) -> Iterator[Unprotected]:
        """The link, if it is unprotected."""
        survey, far = self._survey, self._survey.peers[link]
        if violations:
            kinds = ", ".join(dict.fromkeys(each.kind.value for each in violations))
            yield Unprotected(link, far, True, f"its failure gives violations: {kinds}")
        elif link in survey.drained:
            return
        elif far.switch not in survey.reach({*survey.down, link, far})[link.switch]:
            yield Unprotected(link, far, False, "there is no other way between its switches")
        elif far.switch not in self._usable({*self.out_of_order, link, far})[link.switch]:
            yield Unprotected(link, far, False, "every other way is drained or asleep")

    def disconnected(self) -> Iterator[Disconnected]:
        """The pairs of hosts that no route could join."""
        wired, usable = self._survey.reach(self._survey.down), self._usable(self._survey.down)
        for a, b in combinations(self._survey.hosts, 2):
            if b.port.switch not in usable[a.port.switch]:
                yield Disconnected(a.mac, b.mac, b.port.switch in wired[a.port.switch])

    def _usable(self, without: Collection[Port]) -> Reach:
        survey = self._survey
        return survey.reach({*without, *survey.drained}, survey.intent.drained_switches)

    def _findings(
        self, departure: _Departure, reach: Reach, failed: Port | None
    ) -> Iterator[Finding]:
        sender, step, sent = departure
        for outcome, headers in self._fates.of(step, failed).outcomes.items():
            if part := self._space.both(sent, self._space.sent_by(headers, sender.eth_src)):
                # A backup may leave a pin's path: that is what it is for.
                yield from self.judge.findings(sender, part, outcome, reach, pins=failed is None)

    def _gist(self, fate: Fate, switches: Collection[int]) -> dict[object, Headers]:
        """A fate without the ways taken, and with only the deliveries at these switches."""
        gist: dict[object, Headers] = {}
        for outcome, headers in fate.outcomes.items():
            exits = tuple(sorted(each for each in outcome.exits if each[0].switch in switches))
            key = (exits, outcome.loop, outcome.opaque, outcome.drained, outcome.unread)
            gist[key] = self._space.either(gist.get(key, NOTHING), headers)
        return gist

    def _violations(
        self, found: Iterable[tuple[Sender, Finding]], failed: Port | None
    ) -> list[Violation]:
        alike: dict[tuple[Kind, int], list[tuple[Sender, Finding]]] = {}
        for sender, finding in found:
            alike.setdefault((finding.kind, finding.switch), []).append((sender, finding))
        violations = []
        for key in sorted(alike, key=lambda key: (list(Kind).index(key[0]), key[1])):
            pairs = {(s.host.mac, f.destination.host) for s, f in alike[key]}
            sender, finding = min(alike[key], key=lambda each: _plainness(*each))
            violations.append(
                violation(self._survey, self._space, sender.host, finding, len(pairs), failed)
            )
        return violations


def _plainness(sender: Sender, finding: Finding) -> tuple[bool, bool, Port, Port]:
    """A unicast makes the clearest example, and the order of ports keeps the choice the same."""
    host, flooded = finding.destination
    return flooded, host is None, sender.host.port, (host or sender.host).port
