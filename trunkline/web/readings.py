"""One reading for all open pages, so that viewers cannot slow the coordinator down."""

from __future__ import annotations

import asyncio
import logging
import time

from trunkline.web.loads import LoadHistory
from trunkline.web.source import Reading, Source

log = logging.getLogger(__name__)

#: A little under the page's interval, so that a lone page always gets a new reading.
MIN_PAUSE_S = 0.9
#: With no page open, the history is only kept coarsely.
_IDLE_PAUSE_S = 3.0
#: Where a reading is costly, pause for longer, so that readings take no more of the time than this.
_MAX_SHARE = 0.05


class Readings:
    """The latest reading, and the history of the trunks' loads."""

    def __init__(self, source: Source) -> None:
        self.history = LoadHistory()
        self._source = source
        self._latest: Reading | None = None
        self._due_s = 0.0

    def current(self) -> Reading:
        """A new reading if one is due, and otherwise the last."""
        if self._latest is None or time.monotonic() >= self._due_s:
            used_s = time.thread_time()
            self._latest = self._source.read()
            self.history.add(self._latest, time.time())
            cost_s = time.thread_time() - used_s
            self._due_s = time.monotonic() + max(MIN_PAUSE_S, cost_s / _MAX_SHARE)
        return self._latest

    async def keep_history(self) -> None:
        """Go on reading, so that a page has a past to show as soon as it opens."""
        while True:
            try:
                self.current()
            except Exception:
                # A fault in showing the network must not end the process that runs it.
                log.exception("the dashboard could not read the network")
            await asyncio.sleep(_IDLE_PAUSE_S)
