"""Learns the hosts behind one switch, and forgets them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

from trunkline.controller import metrics
from trunkline.controller.frames import Sighting
from trunkline.controller.openflow.entries import Counted
from trunkline.dataplane.headers import mac_text
from trunkline.dataplane.pipeline import Table
from trunkline.model.config import Limits
from trunkline.model.directory import Directory
from trunkline.model.topology import Host, Port

#: An owner that does not answer a question within this time has lost the address. It is less
#: than the second after which hosts ask again, so that the next question is flooded.
ANSWER_S = 0.6


class Learner:
    """Changes to the directory go through ``found`` and ``lost``, which tell everybody."""

    def __init__(
        self,
        dpid: int,
        directory: Directory,
        found: Callable[[Host], None],
        lost: Callable[[Host], None],
    ) -> None:
        self._dpid = dpid
        self._directory = directory
        self._found, self._lost = found, lost
        self._asked_s: dict[str, float] = {}
        self._claimed_s: dict[str, float] = {}
        self._activity: dict[str, tuple[int | None, float]] = {}

    @property
    def waiting(self) -> bool:
        """Whether ``expire_addresses`` has anything to look at."""
        return bool(self._asked_s or self._claimed_s)

    def sight(self, number: int, sighting: Sighting, limits: Limits, now_s: float) -> bool:
        """Take in a frame from an edge port. Returns False if the port has too many hosts."""
        port = Port(self._dpid, number)
        known = self._directory.get(sighting.src_mac)
        arrives = known is None or known.port != port
        if arrives and len(self._directory.on_port(port)) >= limits.hosts_per_port:
            return False
        addresses = known.addresses if known else ()
        if sighting.address is not None:
            self._claimed_s[sighting.address] = now_s
            self._asked_s.pop(sighting.address, None)
            if sighting.address not in addresses:
                if len(addresses) >= limits.addresses_per_host:
                    metrics.LIMITED.labels("addresses_per_host").inc()
                addresses = (*addresses, sighting.address)[-limits.addresses_per_host :]
        if (host := Host(sighting.src_mac, port, addresses)) != known:
            self._found(host)
        return True

    def overhear(self, sighting: Sighting, now_s: float) -> None:
        """Take in a frame that may have asked one of our hosts about its address."""
        address = sighting.asks_for
        owner = None if address is None else self._directory.find(address)
        if address is None or owner is None or owner.port.switch != self._dpid:
            return
        # The copy of an answer can overtake the copy of its question.
        if sighting.dst_mac == owner.mac != sighting.src_mac and address not in self._claimed_s:
            self._asked_s.setdefault(address, now_s)

    def expire_addresses(self, now_s: float) -> None:
        """Take from their owners the addresses that they did not answer for."""
        self._claimed_s = {
            a: at_s for a, at_s in self._claimed_s.items() if now_s - at_s < ANSWER_S
        }
        for address in [a for a, at_s in self._asked_s.items() if now_s - at_s > ANSWER_S]:
            del self._asked_s[address]
            owner = self._directory.find(address)
            if owner is not None and owner.port.switch == self._dpid:
                kept = tuple(other for other in owner.addresses if other != address)
                self._found(replace(owner, addresses=kept))

    def keep_only(self, ports: Collection[int]) -> None:
        """Forget the hosts behind every other port."""
        for host in self._directory.on_switch(self._dpid):
            if host.port.number not in ports:
                self._lost(host)

    def age(
        self, rules: Iterable[Counted], idle_s: float, exempt: Collection[str], now_s: float
    ) -> None:
        """Forget the hosts whose counters have stood still for ``idle_s``.

        The controller ages hosts, and the switch does not, so that none is lost while it is away.
        """
        counts = {
            mac_text(field.value): byte_count
            for rule, byte_count, _ in rules
            if rule.table == Table.SOURCE
            for field in rule.match
            if field.name == "eth_src"
        }
        before, self._activity = self._activity, {}
        for host in self._directory.on_switch(self._dpid):
            count = counts.get(host.mac)
            last_count, since_s = before.get(host.mac, (count, now_s))
            if count != last_count or host.mac in exempt:
                since_s = now_s
            if now_s - since_s >= idle_s:
                self._lost(host)
            else:
                self._activity[host.mac] = (count, since_s)
