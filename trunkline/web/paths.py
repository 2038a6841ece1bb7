"""The path between two hosts, from tables that pages may have read only so often."""

from __future__ import annotations

import asyncio
from time import monotonic

from trunkline.dataplane.trace import Trace, TraceHop, trace
from trunkline.model.errors import InputError
from trunkline.model.topology import Port
from trunkline.model.views import Inspection
from trunkline.web.source import Source

#: Tables serve every page for this long, or for ten times as long as they took to read.
MIN_REUSE_S = 3.0
_REUSE_FACTOR = 10
_PATHS_SHOWN = 8


class Paths:
    """Traces one request at a time, away from the event loop."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._turn = asyncio.Lock()
        self._inspection: Inspection | None = None
        self._expires_s = 0.0

    async def between(self, src: str, dst: str) -> dict[str, object]:
        """The ways that a ping takes, as JSON for the page.

        If the tables were read earlier, ``newer_in_s`` says when asking again will read them anew.
        """
        if not src or not dst:
            raise InputError("a path needs two hosts; give each by its IP or MAC address")
        async with self._turn:
            started_s = monotonic()
            newer_in_s = max(self._expires_s - started_s, 0.0)
            if self._inspection is None or not newer_in_s:
                self._inspection = await self._source.inspect()
                took_s = monotonic() - started_s
                self._expires_s = monotonic() + max(MIN_REUSE_S, _REUSE_FACTOR * took_s)
            traced = await asyncio.to_thread(trace, self._inspection, src, dst)
        return _document(traced) | {"newer_in_s": newer_in_s}


def _document(traced: Trace) -> dict[str, object]:
    # A way that drops matters more than one that delivers, however small its share.
    paths = sorted(traced.paths, key=lambda path: (path.delivered, -path.share))
    more = len(paths) - _PATHS_SHOWN
    return {
        "notes": [*traced.notes, *([f"{more} more paths are not shown"] if more > 0 else [])],
        "paths": [
            {
                "share": path.share,
                "hops": [_hop(hop) for hop in path.hops],
                "drop": path.drop and {"switch": str(path.drop.switch), "reason": path.drop.reason},
            }
            for path in paths[:_PATHS_SHOWN]
        ],
    }


def _hop(hop: TraceHop) -> dict[str, object]:
    return {
        "switch": str(hop.switch),
        "in_port": hop.in_port,
        "out_port": hop.out_port,
        "link": hop.peer and hop.out_port and str(Port(hop.switch, hop.out_port)),
        "rule": hop.rule,
        "backup_port": hop.backup_port,
        "on_backup": hop.on_backup,
    }
