"""Where each host is and who owns each address. The latest claim wins."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from trunkline.model.topology import Host, Port


class Directory:
    """An index of hosts, kept alike by the coordinator and by every controller.

    Each change returns the MAC addresses whose entries it changed, so that the work that follows
    is in proportion to the change.
    """

    def __init__(self, hosts: Iterable[Host] = ()) -> None:
        self._by_mac: dict[str, Host] = {}
        self._by_address: dict[str, str] = {}
        self._by_switch: defaultdict[int, set[str]] = defaultdict(set)
        for host in hosts:
            self.put(host)

    def __iter__(self) -> Iterator[Host]:
        return iter(self._by_mac.values())

    def __len__(self) -> int:
        return len(self._by_mac)

    def get(self, mac: str) -> Host | None:
        """The host with this MAC address."""
        return self._by_mac.get(mac)

    def find(self, address: str) -> Host | None:
        """The host with this MAC or IP address."""
        return self._by_mac.get(self._by_address.get(address, address))

    def on_switch(self, dpid: int) -> list[Host]:
        """The hosts behind a switch."""
        return [self._by_mac[mac] for mac in self._by_switch.get(dpid, ())]

    def on_port(self, port: Port) -> list[Host]:
        """The hosts behind a port."""
        return [host for host in self.on_switch(port.switch) if host.port == port]

    def put(self, host: Host) -> set[str]:
        """Add or replace a host, taking its addresses from whoever had them."""
        old = self._by_mac.get(host.mac)
        if old == host:
            return set()
        if old is not None:
            self.remove(old)
        changed = {host.mac}
        for address in host.addresses:
            if (loser := self.find(address)) is not None:
                kept = tuple(other for other in loser.addresses if other != address)
                self._by_mac[loser.mac] = replace(loser, addresses=kept)
                changed.add(loser.mac)
            self._by_address[address] = host.mac
        self._by_mac[host.mac] = host
        self._by_switch[host.port.switch].add(host.mac)
        return changed

    def remove(self, host: Host) -> set[str]:
        """Forget a host, unless it has since been seen on another port."""
        known = self._by_mac.get(host.mac)
        if known is None or known.port != host.port:
            return set()
        del self._by_mac[host.mac]
        self._by_switch[known.port.switch].discard(host.mac)
        for address in known.addresses:
            self._by_address.pop(address, None)
        return {host.mac}
