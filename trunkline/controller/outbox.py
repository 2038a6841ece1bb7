"""What a controller has yet to tell the coordinator. New state replaces old, so it is bounded."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque

from trunkline.model.control import Attachment, Event, Readback, Report, SwitchLoad, SwitchReport
from trunkline.model.topology import Host

log = logging.getLogger(__name__)

#: The same event is told at most once in this time, and at most this many in all.
_REPEAT_S, _MAX_EVENTS = 60.0, 100


class Outbox:
    """Collects changes, and hands them over as one report."""

    def __init__(self) -> None:
        self.ready = asyncio.Event()
        self._events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._told_s: dict[str, float] = {}
        self.clear()

    def clear(self) -> None:
        """Drop all but the events."""
        self._attachment: Attachment | None = None
        self._switches: dict[int, SwitchReport] = {}
        self._hosts: dict[str, tuple[Host, bool]] = {}
        self._all_hosts_of: set[int] = set()
        self._loads: dict[int, SwitchLoad] = {}
        self._readbacks: list[Readback] = []

    def attachment(self, attachment: Attachment) -> None:
        """Tell which switches are connected."""
        self._attachment = attachment
        self.ready.set()

    def switch(self, report: SwitchReport) -> None:
        """Tell the state of a switch."""
        self._switches[report.dpid] = report
        self.ready.set()

    def host(self, host: Host, present: bool) -> None:
        """Tell that a host was found or lost."""
        self._hosts.pop(host.mac, None)
        self._hosts[host.mac] = (host, present)
        self.ready.set()

    def all_hosts(self, dpid: int, hosts: list[Host]) -> None:
        """Tell every host of a switch."""
        self._all_hosts_of.add(dpid)
        for host in hosts:
            self.host(host, present=True)

    def load(self, dpid: int, load: SwitchLoad, urgent: bool = False) -> None:
        """Tell the load at a switch: with the next heartbeat, or at once."""
        self._loads[dpid] = load
        if urgent:
            self.ready.set()

    def readback(self, readback: Readback) -> None:
        """Answer a request for tables."""
        self._readbacks.append(readback)
        self.ready.set()

    def warn(self, kind: str, message: str) -> None:
        """Log a warning and make an event of it, unless that was done lately."""
        now_s = time.monotonic()
        self._told_s = {m: at_s for m, at_s in self._told_s.items() if now_s - at_s < _REPEAT_S}
        if message not in self._told_s and len(self._told_s) < _MAX_EVENTS:
            self._told_s[message] = now_s
            log.warning("%s", message)
            self._events.append(Event(kind, message, warning=True))
            self.ready.set()

    def take(self) -> Report:
        """Everything collected since the last call."""
        report = Report(
            attachment=self._attachment,
            switches=tuple(self._switches.values()),
            hosts=tuple(host for host, present in self._hosts.values() if present),
            lost_hosts=tuple(host for host, present in self._hosts.values() if not present),
            all_hosts_of=frozenset(self._all_hosts_of),
            loads=self._loads,
            events=tuple(self._events),
            readbacks=tuple(self._readbacks),
        )
        self.clear()
        self._events.clear()
        self.ready.clear()
        return report
