"""Rates from counters."""

from __future__ import annotations

from collections import deque

#: A rate spans this many intervals. Switches update their counters late, so one is too noisy.
INTERVALS = 2


class Rate:
    """How fast one counter has grown lately."""

    __slots__ = ("_samples",)

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque(maxlen=INTERVALS + 1)

    def add(self, at_s: float, count: int) -> None:
        """Take a sample. A counter or a clock that goes back has been reset."""
        if self._samples and (at_s <= self._samples[-1][0] or count < self._samples[-1][1]):
            self._samples.clear()
        self._samples.append((at_s, count))

    @property
    def count(self) -> int:
        """The latest sample."""
        return self._samples[-1][1] if self._samples else 0

    @property
    def per_s(self) -> float:
        """The growth per second."""
        if len(self._samples) < 2:
            return 0.0
        (first_s, first), (last_s, last) = self._samples[0], self._samples[-1]
        return (last - first) / (last_s - first_s)
