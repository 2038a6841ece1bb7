"""Notices that the other end of a session is gone.

gRPC's own threads answer pings however busy a process is, so pings decide quickly that a peer is
frozen or cut off. Heartbeats come from its event loop, and decide slowly that the loop is stuck.
If they decided both, a busy peer would lose its session, and be busier still with the next one.
"""

from __future__ import annotations

import asyncio

#: Each side sends a message at least this often.
HEARTBEAT_S = 0.25
#: gRPC's options to ping after a missed heartbeat, and to hang up after 1.5 s of silence in all.
QUICK_PINGS = {
    "grpc.keepalive_time_ms": 400,
    "grpc.keepalive_timeout_ms": 1100,
    "grpc.http2.ping_timeout_ms": 1100,
    # These other pings are sent during a large message, and their answers would wait behind it.
    "grpc.http2.bdp_probe": 0,
}
_MISSED_IF_QUIET, _MISSED_IF_STUCK = 4, 60


class PeerSilentError(Exception):
    """Nothing has come for too long."""


class Watchdog:
    """Counts intervals, not seconds, so that a stall of our own is not blamed on the peer."""

    def __init__(self) -> None:
        self._missed = 0

    @property
    def is_quiet(self) -> bool:
        """Whether a session that ends now has timed out, and was not hung up."""
        return self._missed >= _MISSED_IF_QUIET

    def feed(self) -> None:
        """Record that a message came."""
        self._missed = 0

    async def watch(self) -> None:
        """Raise PeerSilentError once too many intervals have passed without a message."""
        while self._missed < _MISSED_IF_STUCK:
            await asyncio.sleep(HEARTBEAT_S)
            self._missed += 1
        raise PeerSilentError
