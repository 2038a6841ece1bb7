"""Child processes that do not outlive their parent."""

from __future__ import annotations

import asyncio
import contextlib
import os
import signal
import sys
from pathlib import Path

_TETHER = Path(__file__).with_name("tether.py")


def tethered(*command: object, ending: signal.Signals = signal.SIGKILL) -> list[str]:
    """A command whose process gets this signal when we end, however we end.

    A ``preexec_fn`` cannot do it. That takes a full fork, in which gRPC starts its threads again,
    and they sometimes crash the child before it has become the program.
    """
    return list(map(str, (sys.executable, "-IS", _TETHER, os.getpid(), int(ending), *command)))


async def stop(child: asyncio.subprocess.Process, patience_s: float) -> None:
    """End a child: by asking, and after that time by force."""
    with contextlib.suppress(ProcessLookupError):
        child.terminate()
        try:
            async with asyncio.timeout(patience_s):
                await child.wait()
        except TimeoutError:
            child.kill()
    await child.wait()
