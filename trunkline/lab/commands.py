"""Running a tool, and waiting for a condition."""

from __future__ import annotations

import subprocess
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from trunkline.model.errors import TrunklineError

T = TypeVar("T")


def run(*argv: str, stdin: str = "") -> str:
    """Run a tool and return what it printed."""
    done = subprocess.run(argv, input=stdin, capture_output=True, text=True, check=False)
    if done.returncode:
        raise TrunklineError(f"`{' '.join(argv)[:120]}` failed in the lab: {done.stderr.strip()}")
    return done.stdout


def batch(tool: str, lines: Iterable[str]) -> None:
    """Run many ``ip`` or ``tc`` commands in one process."""
    if script := "".join(f"{line}\n" for line in lines):
        run(tool, "-batch", "-", stdin=script)


def wait_for(
    condition: Callable[[], T | None], what: str, timeout_s: float = 10.0, poll_s: float = 0.005
) -> T:
    """Return the condition's first true value. ``what`` completes "waited 10 s for"."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TrunklineError(f"waited {timeout_s:g} s for {what}")
        time.sleep(poll_s)
    return value
