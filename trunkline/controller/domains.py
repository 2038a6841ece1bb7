"""The switches of all the domains that a controller is master of, and what they share."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from time import monotonic

from trunkline.controller.outbox import Outbox
from trunkline.controller.repair import Repairs
from trunkline.controller.switch import MasteredSwitch
from trunkline.model.config import NetworkConfig
from trunkline.model.control import Assignment, Directive, PortKind, PortState, SwitchReport, Term
from trunkline.model.directory import Directory
from trunkline.model.topology import Host, Port

#: New hosts are gathered for this long. Floods reach them meanwhile, and writing to a software
#: switch in the middle of a host's first exchange would only hold that exchange up.
_GATHER_S = 0.03


class OutOfStepError(Exception):
    """A directive does not follow from the last. A new session sends everything afresh."""


class Domains:
    """The one owner of a controller's knowledge. Directives and switches' news come in here."""

    def __init__(self, network: NetworkConfig, outbox: Outbox) -> None:
        self.network = network
        self.outbox = outbox
        self.directory = Directory()
        self.probe_key = b""
        self.entries = 0
        self.compiling = asyncio.Lock()
        self.terms: tuple[Term, ...] = ()
        self.switches: dict[int, MasteredSwitch] = {}
        #: Whether there is no coordinator to replan, so that repairs are up to us.
        self.orphaned = True
        self._repairs = Repairs()
        self._newcomers: set[str] = set()

    def obey(self, directive: Directive) -> None:
        """Take in what the leader has decided."""
        if directive.network is not None and directive.network != self.network:
            self.network = directive.network
            for switch in self.switches.values():
                if switch.descriptions:
                    switch.describe(switch.descriptions.values(), monotonic())
                switch.stale.set()
        if directive.assignment is not None:
            self._assign(directive.assignment)
        self._update_hosts(directive.lost_hosts, directive.hosts)
        for dpid, plan in directive.plans.items():
            if dpid in self.switches:
                self.switches[dpid].given = plan
        for dpid, change in directive.plan_changes.items():
            if (mastered := self.switches.get(dpid)) is None:
                continue
            if mastered.given.version != change.base:
                raise OutOfStepError(f"a change to the plan of switch {dpid} was missed")
            mastered.given = change.applied_to(mastered.given)
        if directive.plans or directive.plan_changes or directive.assignment is not None:
            self.links_changed()

    def found(self, host: Host) -> None:
        """One of our switches has seen a host. We act now; the coordinator has the last word."""
        is_new = self.directory.get(host.mac) is None
        changed = self.directory.put(host)
        if is_new and changed == {host.mac}:
            if not self._newcomers:
                asyncio.get_running_loop().call_later(_GATHER_S, self._announce_newcomers)
            self._newcomers.add(host.mac)
        else:
            self._hosts_changed(changed)
            self.outbox.host(host, present=True)

    def lost(self, host: Host) -> None:
        """A host of ours is gone."""
        self._update_hosts([host], ())
        self.outbox.host(host, present=False)

    def tick(self) -> None:
        """Take stock, and carry repairs a step further if there are or should be any."""
        self.entries = sum(switch.reconciler.size for switch in self.switches.values())
        if self.orphaned or self._repairs:
            self.links_changed()

    def links_changed(self) -> None:
        """Work out again which links are dead, and which plan is in force at each switch."""
        dead: dict[int, set[int]] = {dpid: set() for dpid in self.switches}
        peers: dict[Port, Port] = {}
        for dpid, switch in self.switches.items():
            for port in switch.report.ports:
                if port.kind is not PortKind.LINK or port.peer is None:
                    continue
                peers[Port(dpid, port.number)] = port.peer
                # What a disconnected switch last said counts for itself alone.
                if port.state is not PortState.UP:
                    dead[dpid].add(port.number)
                    if switch.report.connected and port.peer.switch in dead:
                        dead[port.peer.switch].add(port.peer.number)

        plans = {dpid: switch.given for dpid, switch in self.switches.items()}
        if self.orphaned or self._repairs:
            reachable = {dpid for dpid, switch in self.switches.items() if switch.report.connected}
            links = {
                port: peer
                for port, peer in peers.items()
                if {port.switch, peer.switch} <= reachable
                and port.number not in dead[port.switch]
                and peers.get(peer) == port
            }
            plans = self._repairs.apply(
                plans,
                links,
                dead,
                [dpid for dpid in sorted(reachable) if self.switches[dpid].has_edge],
                lambda dpid, label: self.switches[dpid].holds_label(label),
                monotonic(),
            )
        for dpid, switch in self.switches.items():
            changed = switch.plan is not plans[dpid] and switch.plan != plans[dpid]
            if changed or switch.dead != dead[dpid]:
                switch.plan, switch.dead = plans[dpid], frozenset(dead[dpid])
                switch.stale.set()

    def _assign(self, assignment: Assignment) -> None:
        self.terms, self.probe_key = assignment.terms, assignment.probe_key
        epochs = {dpid: term.epoch for term in assignment.terms for dpid in term.switches}
        known = {report.dpid: report for report in assignment.switches}
        kept = {dpid: switch for dpid, switch in self.switches.items() if dpid in epochs}

        # We know best about the switches that stay ours, and the coordinator about all others.
        own = [host for dpid in kept for host in self.directory.on_switch(dpid)]
        merged = Directory([*(h for h in assignment.hosts if h.port.switch not in kept), *own])
        self.switches = {
            dpid: kept.get(dpid) or MasteredSwitch(known.get(dpid, SwitchReport(dpid)), epoch, self)
            for dpid, epoch in epochs.items()
        }
        self._update_hosts([h for h in self.directory if merged.get(h.mac) is None], merged)

        for dpid, switch in kept.items():
            switch.epoch = epochs[dpid]
            self.outbox.switch(switch.report)
            self.outbox.load(dpid, switch.load(monotonic()))
            self.outbox.all_hosts(dpid, self.directory.on_switch(dpid))

    def _update_hosts(self, lost: Iterable[Host], found: Iterable[Host]) -> None:
        changes = [*map(self.directory.remove, lost), *map(self.directory.put, found)]
        self._hosts_changed(set[str]().union(*changes))

    def _announce_newcomers(self) -> None:
        macs, self._newcomers = self._newcomers, set()
        self._hosts_changed(macs)
        for host in filter(None, map(self.directory.get, macs)):
            if host.port.switch in self.switches:
                self.outbox.host(host, present=True)

    def _hosts_changed(self, macs: set[str]) -> None:
        for switch in self.switches.values() if macs else ():
            if switch.has_edge:
                switch.changed_macs |= macs
                switch.stale.set()
