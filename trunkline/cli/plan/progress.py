"""Tells on standard error what a long run is doing. A short run says nothing."""

from __future__ import annotations

import sys
import threading
import time

from trunkline.model.text import printable

_TERMINAL_INTERVAL_S = 1.0
_LOG_INTERVAL_S = 10.0
_ERASE_LINE = "\r\x1b[K"


class Progress:
    """One line that is rewritten on a terminal, and repeated now and then in a log."""

    def __init__(self, interval_s: float | None = None) -> None:
        self._on_terminal = sys.stderr.isatty()
        usual_s = _TERMINAL_INTERVAL_S if self._on_terminal else _LOG_INTERVAL_S
        self._interval_s = interval_s or usual_s
        self._stopping = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self.start("starting")

    def __enter__(self) -> Progress:
        self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, step: str, total: int = 0) -> None:
        """Begin a step, which has ``total`` parts if that is known."""
        self._step, self._total, self._done, self._started = step, total, 0, time.monotonic()

    def advance(self) -> None:
        """Count one part of the step as done."""
        self._done += 1

    def stop(self) -> None:
        """Clear the line, so that results can be printed."""
        self._stopping.set()
        self._ticker.join()

    def _line(self) -> str:
        elapsed_s, done, total = time.monotonic() - self._started, self._done, self._total
        line = f"{printable(self._step)}: {elapsed_s:.0f} s"
        if done and total:
            line += f", {done} of {total}, about {elapsed_s / done * (total - done):.0f} s left"
        return line

    def _tick(self) -> None:
        before, after = (_ERASE_LINE, "") if self._on_terminal else ("", "\n")
        shown = False
        while not self._stopping.wait(self._interval_s):
            print(before + self._line(), end=after, file=sys.stderr, flush=True)
            shown = True
        if shown:
            print(before, end="", file=sys.stderr, flush=True)
