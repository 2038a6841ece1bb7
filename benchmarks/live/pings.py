"""What a stream of pings shows: which link it crosses, and what a fault does to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from trunkline.lab import Lab
from trunkline.lab.blueprint import Cable
from trunkline.lab.ping import PingResult
from trunkline.lab.traffic import Pair
from trunkline.model.errors import TrunklineError

#: How long traffic or the control plane may take to recover before a run is given up.
PATIENCE_S = 60.0
_MARKER_PINGS = 100
# At 500 pings a second, this keeps watching for half a second after the recovery.
_REPLIES_AFTER = 250


def busiest(lab: Lab, pair: Pair, links: Sequence[Cable]) -> Cable:
    """The one of these links that carries most of a pair's pings."""
    start = lab.network.counters()
    lab.traffic.ping(*pair, _MARKER_PINGS, interval_s=0.002)
    sent = {p: c.tx_packets - start[p].tx_packets for p, c in lab.network.counters().items()}
    frames = {link: sent[link.a] + sent[link.b] for link in links}
    # Cutting a link that carries only probes would cost nothing, and prove nothing.
    if max(frames.values(), default=0) < _MARKER_PINGS:
        raise TrunklineError(f"pings from {pair[0]} to {pair[1]} cross none of the links to be cut")
    return max(frames, key=frames.__getitem__)


def ping_through(lab: Lab, pair: Pair, fault: Callable[[], object]) -> PingResult:
    """Ping 500 times a second, from before a fault until replies flow again after it."""
    with lab.traffic.start_ping(*pair) as pinger:
        pinger.wait_for_replies(20)
        fault()
        pinger.wait_for_replies(_REPLIES_AFTER, PATIENCE_S)
        return pinger.stop()
