"""Notices that the other end of a stream has gone quiet."""

from __future__ import annotations

import asyncio

from trunkline.model.control import HEARTBEAT_S, MISSED_HEARTBEATS


class PeerSilentError(Exception):
    """Nothing has come for too long."""


class Watchdog:
    """Counts intervals, not seconds, so that a stall of our own is not blamed on the peer."""

    def __init__(self) -> None:
        self._missed = 0

    def feed(self) -> None:
        """Record that a message came."""
        self._missed = 0

    async def watch(self) -> None:
        """Raise PeerSilentError once too many intervals have passed without a message."""
        while self._missed < MISSED_HEARTBEATS:
            await asyncio.sleep(HEARTBEAT_S)
            self._missed += 1
        raise PeerSilentError
