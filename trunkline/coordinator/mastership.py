"""Decides which controller is master of each domain. It only decides; the leader acts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from trunkline.model.config import Domain
from trunkline.model.control import Term

#: A new leader waits this long for a master that it has not yet heard from.
GRACE_S = 3.0
#: A master keeps its term this long after losing switches that a standby still has. For switches
#: that it never had, it must outlast Open vSwitch's longest pause between attempts to connect.
CUT_OFF_S, NEVER_CONNECTED_S = 2.0, 12.0
#: OpenFlow compares epochs round a circle of 64 bits, so one beyond this cannot be outbid safely.
MAX_EPOCH = 1 << 62


@dataclass
class Candidate:
    """A controller in session: the epochs that it holds, and its switches' highest epochs."""

    holds: set[int] = field(default_factory=set)
    switches: Mapping[int, int] = field(default_factory=dict)
    ever_connected: set[int] = field(default_factory=set)


class Grant(NamedTuple):
    """A new term, and the reason for it."""

    term: Term
    reason: str


class Mastership:
    """The terms, and the controllers that could hold them."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms = {term.domain: term for term in terms}
        self.candidates: dict[str, Candidate] = {}
        #: Planned handovers: by domain, the controller that is to have it.
        self.requests: dict[str, str] = {}
        self._heard_from: set[str] = set()
        self._doubted_s: dict[str, float] = {}

    def join(self, controller: str, claimed: Iterable[Term]) -> Candidate:
        """A controller has opened a session. It keeps those of its terms that still stand."""
        holds = {term.epoch for term in claimed if self.terms.get(term.domain) == term}
        self._heard_from.add(controller)
        self.candidates[controller] = candidate = Candidate(holds)
        return candidate

    def master(self, domain: str) -> str | None:
        """The controller that is in session and holds the domain's term."""
        term = self.terms.get(domain)
        candidate = term and self.candidates.get(term.controller)
        return term.controller if term and candidate and term.epoch in candidate.holds else None

    def terms_of(self, controller: str) -> tuple[Term, ...]:
        """The terms that a controller holds."""
        return tuple(term for term in self.terms.values() if self.master(term.domain) == controller)

    def decide(self, domains: Mapping[str, Domain], now_s: float) -> list[Grant]:
        """The terms to begin now. They count once they are stored and passed to ``begin``."""
        chosen = {name: self._choose(name, domain, now_s) for name, domain in domains.items()}
        if not any(chosen.values()):
            return []
        # One count serves all domains, so a switch that changes its domain still sees it grow.
        seen = (
            self.candidates[choice[0]].switches.get(dpid, 0)
            for name, choice in chosen.items()
            if choice is not None
            for dpid in domains[name].switches
        )
        granted = (term.epoch for term in self.terms.values())
        highest = max([0, *granted, *(epoch for epoch in seen if epoch < MAX_EPOCH)])
        grants: list[Grant] = []
        for name, choice in chosen.items():
            if choice is not None:
                term = Term(name, choice[0], highest + len(grants) + 1, domains[name].switches)
                grants.append(Grant(term, choice[1]))
        return grants

    def begin(self, term: Term) -> None:
        """Put a stored term in force."""
        self.terms[term.domain] = term
        self._doubted_s.pop(term.domain, None)
        if term.controller in self.candidates:
            self.candidates[term.controller].holds.add(term.epoch)

    def _choose(self, name: str, domain: Domain, now_s: float) -> tuple[str, str] | None:
        present = [each for each in domain.controllers if each in self.candidates]
        term, master = self.terms.get(name), self.master(name)
        if (requested := self.requests.pop(name, None)) in present and requested != master:
            return requested, "a planned handover"
        if not present:
            return None
        reach = {c: self.candidates[c].switches.keys() & set(domain.switches) for c in present}
        best = max(present, key=lambda controller: len(reach[controller]))

        def doubted_for_s() -> float:
            return now_s - self._doubted_s.setdefault(name, now_s)

        if term is None or master not in present:
            expected = domain.controllers[0] if term is None else term.controller
            if expected in present:
                return expected, "its first master" if term is None else "the master restarted"
            if expected not in domain.controllers:
                return best, f"{expected} is no longer one of its controllers"
            if expected in self._heard_from or doubted_for_s() >= GRACE_S:
                return best, f"{expected} is gone"
            return None

        assert master is not None
        candidate = self.candidates[master]
        if set(term.switches) != set(domain.switches):
            return master, "its switches changed"
        if any(term.epoch < candidate.switches[dpid] < MAX_EPOCH for dpid in reach[master]):
            return master, "a switch has seen a higher epoch"
        if reach[best] > reach[master]:
            lost = not candidate.ever_connected.isdisjoint(reach[best] - reach[master])
            if doubted_for_s() >= (CUT_OFF_S if lost else NEVER_CONNECTED_S):
                return best, f"{master} cannot reach all of its switches"
        else:
            self._doubted_s.pop(name, None)
        return None
