"""The bounded history of events."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable

from trunkline.model.control import Event

log = logging.getLogger(__name__)

MAX_EVENTS = 2000
_MAX_MESSAGE = 500


class History:
    """Events in order. ``changed`` is told each number that was added or has dropped out."""

    def __init__(
        self, stored: Iterable[Event], changed: Callable[[int, Event | None], None]
    ) -> None:
        self._events = deque(stored)
        self._changed = changed
        self._news = asyncio.Event()

    def add(self, kind: str, message: str, warning: bool = False) -> None:
        """Record and log an event."""
        number = self._events[-1].number + 1 if self._events else 1
        event = Event(kind[:32], message[:_MAX_MESSAGE], warning, number, time.time())
        log.log(logging.WARNING if warning else logging.INFO, "%s", event.message)
        self._events.append(event)
        self._changed(number, event)
        while len(self._events) > MAX_EVENTS:
            self._changed(self._events.popleft().number, None)
        self._news.set()
        self._news = asyncio.Event()

    def since(self, number: int) -> tuple[Event, ...]:
        """The events with a higher number."""
        return tuple(event for event in self._events if event.number > number)

    @property
    def news(self) -> asyncio.Event:
        """What is set at the next event."""
        return self._news
