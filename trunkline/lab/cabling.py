"""The links between a lab's switches, as kernel interfaces that can be cut or made to drop."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable, Iterator, Sequence

from trunkline.lab import shaping
from trunkline.lab.blueprint import Cable, interface_name
from trunkline.lab.commands import batch
from trunkline.lab.relay import start_relay
from trunkline.model.topology import Port

_MTU, _LEAST_MTU = 1500, 68
# Changing an interface takes a kernel lock that the switches need in order to see a cut.
_FAILOVER_S = 0.05


class Cabling:
    """Makes the interfaces, and keeps them in the condition asked for.

    A cut link's ends are *dormant* and drop everything. A switch reports that as a lost carrier.
    It would report an interface that was set down as a disabled port, which is how a sleeping
    link looks, and which a controller can undo.
    """

    def __init__(self, links: Sequence[Cable]) -> None:
        self._capacity_bps = {end: link.capacity_bps for link in links for end in link.ends}
        self._queue_s = 0.0
        self._cut: set[Port] = set()
        self._dropping: set[Port] = set()
        self._relays = [
            start_relay(interface_name(link.a), interface_name(link.b), link.delay_s)
            for link in links
            if link.delay_s
        ]
        pairs = [map(interface_name, link.ends) for link in links if not link.delay_s]
        batch("ip", (f"link add {a} type veth peer name {b}" for a, b in pairs))
        batch("ip", _set(self._capacity_bps, "up"))

    def shape(self, queue_s: float) -> None:
        """Limit each link that has a capacity, with queues that hold about this much."""
        self._queue_s = queue_s
        batch("tc", (line for port in self._capacity_bps for line in self._shaping(port)))

    def set_faults(self, cut: Collection[Port], blackholed: Collection[Port]) -> None:
        """Have exactly these ports without carrier, and these drop what they send."""
        cutting, mending = set(cut) - self._cut, self._cut - set(cut)
        dropping = {*cut, *blackholed}
        # Frames stop at once, by their size, and the carrier goes in the same request. Setting an
        # interface down or replacing its queue would leave tens of milliseconds between the two.
        batch("ip", _set(cutting, f"mtu {_LEAST_MTU} mode dormant state dormant"))
        if cutting:
            time.sleep(_FAILOVER_S)
        queues = [shaping.drop_everything(interface_name(p)) for p in dropping - self._dropping]
        for port in self._dropping - dropping:
            queues += list(self._shaping(port)) or [shaping.clear(interface_name(port))]
        batch("tc", queues)
        batch("ip", _set(mending, f"mtu {_MTU} mode default state up"))
        self._cut, self._dropping = set(cut), dropping

    def _shaping(self, port: Port) -> Iterator[str]:
        if capacity_bps := self._capacity_bps[port]:
            yield from shaping.shape(interface_name(port), capacity_bps, self._queue_s)


def _set(ports: Iterable[Port], setting: str) -> list[str]:
    return [f"link set {interface_name(port)} {setting}" for port in ports]
