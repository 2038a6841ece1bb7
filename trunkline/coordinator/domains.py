"""The leader's dealings with the domains: it grants terms, hears masters and directs them."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from time import monotonic

from trunkline.coordinator import metrics
from trunkline.coordinator.mastership import Mastership
from trunkline.coordinator.sessions import Session
from trunkline.coordinator.state import State
from trunkline.model.control import Assignment, Directive, Hello, Readback, Report, Term
from trunkline.model.errors import InputError
from trunkline.model.forwarding import SwitchPlan
from trunkline.model.tables import Tables
from trunkline.rpc.convert import to_proto
from trunkline.rpc.v1 import control_pb2, forwarding_pb2
from trunkline.runtime.tasks import wait_for

_REVIEW_S = 0.25
_READBACK_TIMEOUT_S = 60.0


class Domains:
    """The sessions of one leader."""

    def __init__(self, state: State, terms: Iterable[Term], controllers: Collection[str]) -> None:
        self.mastership = Mastership(terms)
        #: Set when every controller has gone quiet: the leader itself may be the one cut off.
        self.deserted = asyncio.Event()
        self._state = state
        self._controllers = controllers
        self._sessions: dict[str, Session] = {}
        self._review = asyncio.Event()
        self._requests = itertools.count(1)
        self._readbacks: dict[tuple[Session, int], asyncio.Future[Readback]] = {}

    def join(self, hello: Hello) -> Session:
        """Open a session, which replaces any other of the same controller."""
        name, state = hello.controller, self._state
        listed = (name in domain.controllers for domain in state.config.domains.values())
        if name not in self._controllers and not any(listed):
            raise InputError(
                f"the running configuration has no controller {name}; run 'trunkline apply'"
            )
        if (old := self._sessions.get(name)) is not None:
            self.leave(old)
        self._sessions[name] = session = Session(name, state.identity.store_id, state.epoch)
        self.mastership.join(name, hello.terms)
        state.history.add("controller", f"controller {name} joined")
        self._assign(name)
        return session

    def leave(self, session: Session) -> None:
        """End a session. Its switches are out of touch now, but not therefore down."""
        session.ended.set()
        name = session.controller
        if self._sessions.get(name) is not session:
            return
        self._state.lose_touch(self._switches_of(name))
        del self._sessions[name], self.mastership.candidates[name]
        how = "stopped answering" if session.timed_out else "left"
        self._state.history.add("controller", f"controller {name} {how}", warning=True)
        if session.timed_out and not self._sessions:
            self.deserted.set()
        self._review.set()

    def hear(self, session: Session, report: Report) -> None:
        """Take in a report. A controller speaks only for the switches that it is master of."""
        state, own = self._state, self._switches_of(session.controller)
        if report.attachment is not None:
            candidate = self.mastership.candidates[session.controller]
            candidate.switches = report.attachment.epochs
            candidate.ever_connected |= own & candidate.switches.keys()
            self._review.set()
        for event in report.events:
            state.history.add(event.kind, f"{session.controller}: {event.message}", event.warning)
        state.observe(each for each in report.switches if each.dpid in own)
        state.measure({dpid: load for dpid, load in report.loads.items() if dpid in own})

        found = [host for host in report.hosts if host.port.switch in own]
        lost = [host for host in report.lost_hosts if host.port.switch in own]
        macs = {host.mac for host in found}
        for dpid in report.all_hosts_of & own:
            lost += (host for host in state.view.hosts.on_switch(dpid) if host.mac not in macs)
        if news := state.locate(found, lost):
            self._tell_masters(news)
        for readback in report.readbacks:
            waiting = self._readbacks.get((session, readback.request))
            if waiting is not None and not waiting.done():
                tables = {dpid: held for dpid, held in readback.tables.items() if dpid in own}
                waiting.set_result(replace(readback, tables=tables))

    async def run(self) -> None:
        """Keep every domain mastered."""
        state, mastership = self._state, self.mastership
        try:
            while True:
                await wait_for(self._review, _REVIEW_S)
                self._review.clear()
                grants = mastership.decide(state.config.domains, monotonic())
                ended = mastership.terms.keys() - state.config.domains.keys()
                terms = dict.fromkeys(ended) | {term.domain: term for term, _ in grants}
                if not terms:
                    continue
                await state.store.save_terms(terms)
                concerned = {mastership.terms[d].controller for d in terms if d in mastership.terms}
                for domain in ended:
                    del mastership.terms[domain]
                for term, reason in grants:
                    state.lose_touch(term.switches)
                    mastership.begin(term)
                    concerned.add(term.controller)
                    metrics.TERMS.labels(term.domain).inc()
                    state.history.add(
                        "mastership",
                        f"{term.controller} is master of {term.domain}, "
                        f"epoch {term.epoch}: {reason}",
                    )
                for controller in concerned & self._sessions.keys():
                    self._assign(controller)
        finally:
            for session in self._sessions.values():
                session.ended.set()
            self._sessions.clear()

    def hand_over(self, domain: str, controller: str) -> None:
        """Give a domain to another of its controllers."""
        self.mastership.requests[domain] = controller
        self._review.set()

    def send_config(self, forgotten: Directive | None) -> None:
        """Tell every controller the configuration and intent now in force."""
        directive = to_proto(Directive(network=self._state.config), control_pb2.Directive)
        for session in self._sessions.values():
            session.send(directive)
        if forgotten is not None:
            self._tell_masters(forgotten)
        self._review.set()

    def send_step(self, changes: Mapping[int, forwarding_pb2.PlanChange]) -> None:
        """Give each master its switches' part of a step."""
        for name, session in self._sessions.items():
            if own := {dpid: changes[dpid] for dpid in self._switches_of(name) if dpid in changes}:
                session.send(control_pb2.Directive(plan_changes=own))

    async def read_tables(self) -> dict[int, Tables]:
        """What the switches hold now. One that cannot be read is left out."""
        request = next(self._requests)

        async def ask(session: Session) -> Mapping[int, Tables]:
            answer = self._readbacks[session, request] = asyncio.get_running_loop().create_future()
            ended = asyncio.ensure_future(session.ended.wait())
            session.send(Directive(readback_request=request))
            try:
                await asyncio.wait(
                    (answer, ended),
                    timeout=_READBACK_TIMEOUT_S,
                    return_when=asyncio.FIRST_COMPLETED,
                )
            finally:
                ended.cancel()
                del self._readbacks[session, request]
            return answer.result().tables if answer.done() else {}

        parts = await asyncio.gather(*map(ask, self._masters()))
        return {dpid: tables for part in parts for dpid, tables in part.items()}

    def _switches_of(self, controller: str) -> set[int]:
        listed = self._state.domain_by_switch
        terms = self.mastership.terms_of(controller)
        return {dpid for term in terms for dpid in term.switches if listed.get(dpid) == term.domain}

    def _masters(self) -> list[Session]:
        masters = set(map(self.mastership.master, self.mastership.terms))
        return [session for name, session in self._sessions.items() if name in masters]

    def _tell_masters(self, news: Directive) -> None:
        directive = to_proto(news, control_pb2.Directive)
        for session in self._masters():
            session.send(directive)

    def _assign(self, controller: str) -> None:
        state, own = self._state, self._switches_of(controller)
        assignment = Assignment(
            self.mastership.terms_of(controller),
            state.identity.probe_key,
            tuple(report for dpid, report in state.view.reports.items() if dpid in own),
            tuple(state.view.hosts) if own else (),
        )
        plans = {dpid: state.rollout.plans.get(dpid, SwitchPlan()) for dpid in own}
        self._sessions[controller].send(
            Directive(network=state.config, assignment=assignment, plans=plans)
        )
        self._review.set()
