"""Child processes that do not outlive their parent."""

from __future__ import annotations

import asyncio
import contextlib
import ctypes
import signal

_PR_SET_PDEATHSIG = 1
_LIBC = ctypes.CDLL(None)


def die_with_parent(number: signal.Signals = signal.SIGKILL) -> None:
    """Have Linux send this process a signal when its parent ends, however that ends."""
    _LIBC.prctl(_PR_SET_PDEATHSIG, int(number))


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
