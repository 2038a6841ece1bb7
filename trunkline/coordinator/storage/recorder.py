"""Writes the last known switches, hosts and events behind the leader's back, in batches."""

from __future__ import annotations

import asyncio

from trunkline.coordinator.storage.store import Store
from trunkline.model.control import Event, SwitchReport
from trunkline.model.topology import Host

#: However much changes, etcd gets one batch in this time.
_PAUSE_S = 0.1


class Recorder:
    """The records that are not yet stored. None stands for one to remove."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._switches: dict[int, SwitchReport | None] = {}
        self._hosts: dict[str, Host | None] = {}
        self._events: dict[int, Event | None] = {}
        self._pending = asyncio.Event()
        self._saving_switches = False

    @property
    def has_topology(self) -> bool:
        """Whether a successor would start from the present topology."""
        return not self._switches and not self._saving_switches

    def switch(self, dpid: int, report: SwitchReport | None) -> None:
        """Remember a switch's ports."""
        self._switches[dpid] = report and SwitchReport(dpid, ports=report.ports)
        self._pending.set()

    def host(self, mac: str, host: Host | None) -> None:
        """Remember a host."""
        self._hosts[mac] = host
        self._pending.set()

    def event(self, number: int, event: Event | None) -> None:
        """Remember an event."""
        self._events[number] = event
        self._pending.set()

    async def run(self) -> None:
        """Keep writing."""
        while True:
            await self._pending.wait()
            self._pending.clear()
            batch = self._switches, self._hosts, self._events
            self._switches, self._hosts, self._events = {}, {}, {}
            self._saving_switches = bool(batch[0])
            await self._store.save_observations(*batch)
            self._saving_switches = False
            await asyncio.sleep(_PAUSE_S)
