"""Waiting for a condition, with a deadline."""

import time

from trunkline.model.errors import TrunklineError


def eventually(condition, what, timeout_s=20.0, poll_s=0.05):
    """Return the first true value of a condition. A process that is away counts as false."""
    deadline_s, last = time.monotonic() + timeout_s, None
    while True:
        try:
            if last := condition():
                return last
        except (TrunklineError, OSError) as error:
            last = error
        assert time.monotonic() < deadline_s, (
            f"waited {timeout_s:g} s for {what}; last saw {last!r}"
        )
        time.sleep(poll_s)


def at_once(work):
    """The result of work that could be paused."""
    try:
        while True:
            next(work)
    except StopIteration as stop:
        return stop.value
