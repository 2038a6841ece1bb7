"""All that a leader knows, and what each piece of news makes stale."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import monotonic

from trunkline.coordinator.history import History
from trunkline.coordinator.routing.rollout import Rollout
from trunkline.coordinator.settings import in_force
from trunkline.coordinator.storage.recorder import Recorder
from trunkline.coordinator.storage.store import Identity, Settings, Store, Stored
from trunkline.coordinator.view import GlobalView, Wiring, pinned_hosts, wire
from trunkline.model.config import NetworkConfig
from trunkline.model.control import Directive, SwitchLoad, SwitchReport
from trunkline.model.directory import Directory
from trunkline.model.plan import Situation
from trunkline.model.topology import Host

#: A switch that has refused labels carries no transit for this long, and is then tried again.
AVOID_S = 60.0
_MAX_TRIGGERS = 4


class State:
    """The one owner of a leader's knowledge.

    ``revision`` grows whenever the last plan has gone out of date, and ``triggers`` say why.
    """

    def __init__(
        self, store: Store, stored: Stored, identity: Identity, settings: Settings
    ) -> None:
        self.store, self.epoch, self.identity = store, store.epoch, identity
        self.recorder = Recorder(store)
        self.history = History(stored.events, self.recorder.event)
        self.view = GlobalView(stored.switches, Directory(stored.hosts))
        self.rollout = Rollout(stored.plans, stored.step)
        self.revision = 0
        self.triggers: list[str] = []
        self.replan = asyncio.Event()
        self.new_flows = False
        #: Set when the rollout may be able to take a step.
        self.progress = asyncio.Event()
        self.settings = settings
        self._avoided_s: dict[int, float] = {}
        self._moved_s = self._rewire_took_s = 0.0
        #: Whether there are reports that the wiring does not show yet.
        self.rewiring = False
        self.view.wiring = wire(self.view.reports, self.rollout.plans)
        self.configure(settings, "a new leader")

    def configure(self, settings: Settings, trigger: str) -> Directive | None:
        """Put stored settings in force. Returns the news of hosts that went with their switches."""
        self.settings = settings
        self.config: NetworkConfig = in_force(settings)
        self.domain_by_switch = self.config.domain_by_switch()
        self._pinned = pinned_hosts(self.view.hosts, self.config.intent)
        for dpid in self.view.reports.keys() - self.domain_by_switch.keys():
            self.view.forget(dpid)
            self.recorder.switch(dpid, None)
        self.invalidate(trigger)
        self.rewire()
        return self.locate(
            (), [h for h in self.view.hosts if h.port.switch not in self.domain_by_switch]
        )

    def invalidate(self, trigger: str) -> None:
        """Ask for a new plan."""
        self.revision += 1
        if trigger not in self.triggers:
            self.triggers.append(trigger if len(self.triggers) < _MAX_TRIGGERS else "and more")
            del self.triggers[_MAX_TRIGGERS + 1 :]
        self.replan.set()

    def situation(self, config: NetworkConfig | None = None) -> Situation:
        """What a policy would plan from now, under the configuration in force or another."""
        return self.view.situation(config or self.config, self.rollout.plans, monotonic())

    def observe(self, reports: Iterable[SwitchReport]) -> None:
        """Take in what masters say of their switches."""
        rewired = False
        for report in reports:
            dpid = report.dpid
            old = self.view.reports.get(dpid, SwitchReport(dpid))
            self.view.reports[dpid] = report
            if report.ports != old.ports:
                self.recorder.switch(dpid, report)
            rewired |= (report.ports, report.connected) != (old.ports, old.connected)
            if old.connected and not report.connected:
                self.history.add("switch", f"switch {dpid} disconnected", warning=True)
            if self.rollout.confirm(dpid, report.version, report.refused_labels):
                self.progress.set()
            if report.refused_labels and dpid not in self._avoided_s:
                self._avoided_s[dpid] = monotonic()
                self.invalidate(f"switch {dpid} refuses labels")
        if rewired:
            self._rewire_soon()

    def lose_touch(self, dpids: Iterable[int]) -> None:
        """Take in that these switches have no master for the moment."""
        for dpid in self.view.reports.keys() & set(dpids):
            self.view.reports[dpid] = replace(
                self.view.reports[dpid], connected=False, version=None
            )
        self.rewire()

    def measure(self, loads: Mapping[int, SwitchLoad]) -> None:
        """Take in switches' loads."""
        for dpid, load in loads.items():
            if self.view.measure(dpid, load, monotonic()):
                self.new_flows = True
                self.replan.set()

    def locate(self, found: Iterable[Host], lost: Iterable[Host]) -> Directive | None:
        """Take in hosts that have come and gone. Returns the news for all masters, if any."""
        hosts, changed = self.view.hosts, set[str]()
        gone = [host for host in lost if hosts.remove(host)]
        for host in found:
            before = hosts.get(host.mac)
            if before is not None and before.port != host.port:
                self._note_move(before, host)
            changed |= hosts.put(host)
        if not gone and not changed:
            return None
        for mac in changed.union(host.mac for host in gone):
            self.recorder.host(mac, hosts.get(mac))
        if (pinned := pinned_hosts(hosts, self.config.intent)) != self._pinned:
            self._pinned = pinned
            self.invalidate("a pinned host changed")
        return Directive(hosts=tuple(filter(None, map(hosts.get, changed))), lost_hosts=tuple(gone))

    def avoided(self) -> frozenset[int]:
        """The switches that have lately refused labels."""
        now_s = monotonic()
        for dpid in [d for d, since_s in self._avoided_s.items() if now_s - since_s > AVOID_S]:
            del self._avoided_s[dpid]
            self.invalidate(f"switch {dpid} is tried again")
        return frozenset(self._avoided_s)

    def rewire(self) -> None:
        """Join the reports again, and ask for a plan if the network's shape has changed."""
        started_s, self.rewiring = monotonic(), False
        old, new = self.view.wiring, wire(self.view.reports, self.rollout.plans)
        self._rewire_took_s = monotonic() - started_s
        self.view.wiring = new
        self.progress.set()
        if old.shape != new.shape:
            for trigger in self._announce(old, new) or ["the switches or their edge ports changed"]:
                self.invalidate(trigger)

    def _rewire_soon(self) -> None:
        """Joining takes time in proportion to the network, so a burst of reports is joined once."""
        if not self.rewiring:
            self.rewiring = True
            asyncio.get_running_loop().call_later(3 * self._rewire_took_s, self.rewire)

    def _announce(self, old: Wiring, new: Wiring) -> list[str]:
        messages = []
        for port in sorted(old.available ^ new.available):
            up = port in new.available
            if port < (peer := (new if up else old).peers[port]):
                messages.append(f"link {port}-{peer} is {'up' if up else 'down'}")
                self.history.add("link", messages[-1], warning=not up)
        for dpid in sorted(old.switches ^ new.switches):
            up = dpid in new.switches
            messages.append(f"switch {dpid} is {'up' if up else 'down'}")
            self.history.add("switch", messages[-1], warning=not up)
        return messages

    def _note_move(self, before: Host, host: Host) -> None:
        # A host can move as often as it likes, and must not push all else out of the history.
        if monotonic() - self._moved_s >= 1.0:
            self._moved_s = monotonic()
            self.history.add("host", f"host {host.mac} moved from {before.port} to {host.port}")
