"""The tasks that keep one connected switch and its master's knowledge of it in step."""

from __future__ import annotations

import asyncio
import itertools
import math
import random
from collections import Counter
from time import monotonic

from trunkline.controller import metrics, probes
from trunkline.controller.discovery import HURRY_S
from trunkline.controller.openflow.connection import Connection, Notice
from trunkline.controller.openflow.entries import Counted
from trunkline.controller.openflow.messages import PacketIn, PortDescription
from trunkline.controller.reconciler import GROUP_LINGER_S
from trunkline.controller.switch import MasteredSwitch
from trunkline.dataplane.pipeline import QUESTION_METER, Table, class_numbers
from trunkline.model.control import PortState
from trunkline.model.forwarding import SwitchPlan
from trunkline.model.intent import Membership
from trunkline.runtime.tasks import next_beat, run_together, wait_for

#: The most that one controller reads back in routine audits.
AUDITED_ENTRIES_PER_S = 2000
#: A new flow is told at once, but with all the others, so a switch with many tells less often.
_TOLD_FLOWS_PER_S = 200
_COUNT_DROPS_S = 2.0
_LONGEST_NAP_S = 1.0


class Driver:
    """Drives a switch from the claim of mastership until that, or the connection, is lost."""

    def __init__(self, switch: MasteredSwitch, connection: Connection) -> None:
        self._switch = switch
        self._connection = connection
        self._around = switch.around
        self._audited_s = 0.0
        self._stagger = random.uniform(0.5, 1.5)
        #: The ports whose rules the switch has confirmed. Only there can a probe be answered.
        self._admitted: set[int] = set()

    @property
    def _audit_due_s(self) -> float:
        """Large tables are read less often, and not all of a controller's at the same moment."""
        interval_s = self._around.network.timers.audit_interval_s
        paced_s = self._around.entries / AUDITED_ENTRIES_PER_S * self._stagger
        return self._audited_s + max(interval_s, paced_s)

    async def run(self) -> None:
        """Read the switch, adopt what it holds, and only then begin to write."""
        switch, connection = self._switch, self._connection
        switch.metered = await connection.has_meters()
        if not switch.metered:
            self._around.outbox.warn(
                "switch",
                f"switch {switch.dpid} has no meters; its copies are limited in the controller, "
                "and classes' rate limits do not hold on it",
            )
        try:
            await self._read_ports()
            rules = await self._read_back(expected=False)
            network = self._around.network
            classes = class_numbers(network.intent)
            switch.tracker.adopt(rules, network.domain_by_switch(), classes, monotonic())
            switch.stale.set()
            await run_together(
                self._reconcile(), self._probe(), self._measure(), self._count_drops()
            )
        finally:
            connection.on_notice = None
            switch.publish(connected=False, version=None)
            self._around.links_changed()

    async def _read_ports(self) -> None:
        # News that overtakes the list is applied after it, so that none is lost.
        overtaking: list[Notice] = []
        self._connection.on_notice = overtaking.append
        self._switch.describe(await self._connection.ports(), monotonic())
        self._connection.on_notice = self._notice
        for notice in overtaking:
            self._notice(notice)

    async def _set_power(self, plan: SwitchPlan) -> None:
        switch, changed = self._switch, False
        for number in (plan.asleep | plan.waking) & switch.descriptions.keys():
            switch.ports[number].forgive()
            if (port := switch.descriptions[number]).powered != (number in plan.waking):
                self._connection.set_power(port, on=number in plan.waking)
                changed = True
        if changed:
            # OpenFlow 1.3 does not tell a controller of the changes that it makes itself.
            await self._read_ports()

    def _notice(self, notice: Notice) -> None:
        switch = self._switch
        if isinstance(notice, PacketIn):
            if (answer := switch.receive(notice, monotonic())) is not None:
                self._connection.send_frame(notice.in_port, answer)
            return
        ports = dict(switch.descriptions)
        if isinstance(notice, PortDescription):
            ports[notice.number] = notice
        else:
            ports.pop(notice.number, None)
        switch.describe(ports.values(), monotonic())

    async def _read_back(self, expected: bool) -> list[Counted]:
        switch = self._switch
        tables, rules = await self._connection.tables(switch.metered)
        drifted = switch.reconciler.adopt(tables)
        self._audited_s = monotonic()
        if drifted and expected:
            metrics.DRIFT.inc(drifted)
            message = (
                f"switch {switch.dpid}: {drifted} entries were changed from outside; repairing"
            )
            self._around.outbox.warn("audit", message)
        return rules

    async def _reconcile(self) -> None:
        """The only task that writes to the tables, so an audit never sees half a change."""
        switch = self._switch
        while True:
            lingering_s = (at_s + GROUP_LINGER_S for at_s in switch.reconciler.lingering_s.values())
            await wait_for(switch.stale, min([self._audit_due_s, *lingering_s]) - monotonic())
            if monotonic() >= self._audit_due_s:
                rules = await self._read_back(expected=True)
                network = self._around.network
                # A segment's member is never forgotten, or its port would get others' floods.
                members = Membership(network.intent.segments).macs
                switch.learner.age(rules, network.timers.host_idle_s, members, monotonic())
            async with self._around.compiling:
                await asyncio.sleep(0)
                switch.stale.clear()
                plan, ports = switch.plan, set(switch.ports)
                switch.compile()
                stages = switch.reconciler.stages(monotonic())
            try:
                refused = await self._connection.write(stages)
            except BaseException:
                switch.reconciler.interrupt(stages)
                raise
            switch.reconciler.confirm(stages, refused)
            for command, count in Counter(w.command for stage in stages for w in stage).items():
                metrics.WRITES.labels(command.name.lower()).inc(count)
            metrics.REFUSALS.inc(len(refused))

            await self._set_power(plan)
            if self._admitted != ports:
                self._admitted = ports
                switch.stirred.set()
            was_connected = switch.report.connected
            switch.confirm(plan)
            if not was_connected:
                self._around.links_changed()

    async def _probe(self) -> None:
        switch, connection = self._switch, self._connection
        told, tell_s = switch.tracker.flows, 0.0
        while True:
            due_s = [port.due_s for n, port in switch.ports.items() if n in self._admitted]
            due_s.append(monotonic() + (HURRY_S if switch.learner.waiting else _LONGEST_NAP_S))
            if switch.tracker.flows is not told:
                due_s.append(tell_s)
            await wait_for(switch.stirred, min(due_s) - monotonic())
            switch.stirred.clear()
            connection.check_mastership()
            now_s = monotonic()
            if switch.tracker.flows is not told and now_s >= tell_s:
                told = switch.tracker.flows
                tell_s = now_s + max(HURRY_S, len(told) / _TOLD_FLOWS_PER_S)
                self._around.outbox.load(switch.dpid, switch.load(now_s), urgent=True)
            switch.learner.expire_addresses(now_s)

            interval_s = self._around.network.timers.probe_interval_s
            sent = False
            for number, port in switch.ports.items():
                was_silent = port.report.state is PortState.SILENT
                for probe in port.probes_due(now_s, interval_s) if number in self._admitted else ():
                    connection.send_frame(number, probes.encode(probe, self._around.probe_key))
                    sent = True
                if port.report.state is PortState.SILENT and not was_silent:
                    # The fault may be in our own tables.
                    self._audited_s = -math.inf
            switch.review_ports(now_s)
            if sent:
                # The next round waits for this, so a switch that stalls misses no probe.
                await connection.echo()
                switch.telemetry.add_echo(now_s, monotonic() - now_s)

    async def _measure(self) -> None:
        switch, connection = self._switch, self._connection
        for sample in itertools.count():
            timers = self._around.network.timers
            switch.telemetry.add_ports(await connection.port_counters(), monotonic())
            if switch.has_edge or switch.tracker.flows:
                flow_rules = await connection.rules(Table.FLOW)
                switch.telemetry.add_rules([*flow_rules, *await connection.rules(Table.ROUTE)])
                before = switch.tracker.flows
                switch.tracker.measure(
                    {counted.rule.match: counted for counted in flow_rules},
                    class_numbers(self._around.network.intent),
                    timers.flow_idle_s,
                    monotonic(),
                )
                if switch.tracker.flows is not before:
                    switch.stale.set()
            # One sample gives no rate, and the last master's figures are better than zeros.
            if sample:
                self._around.outbox.load(switch.dpid, switch.load(monotonic()))
            # All switches are read at the same moments, so that their rates can be compared.
            await next_beat(timers.stats_interval_s)

    async def _count_drops(self) -> None:
        """Count the copies that the switch's meters have kept from us."""
        switch, connection = self._switch, self._connection
        before = await connection.meter_drops() if switch.metered else {}
        while True:
            await next_beat(_COUNT_DROPS_S)
            if switch.metered and switch.has_edge:
                drops = await connection.meter_drops()
                new = (n - before.get(m, 0) for m, n in drops.items() if m >= QUESTION_METER)
                metrics.LIMITED.labels("meters").inc(sum(max(0, count) for count in new))
                before = drops
