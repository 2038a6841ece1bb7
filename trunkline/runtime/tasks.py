"""Running coroutines side by side, and until the process is told to stop."""

from __future__ import annotations

import asyncio
import contextlib
import signal
from collections.abc import Callable, Coroutine
from typing import Any


async def run_together(*coroutines: Coroutine[Any, Any, object]) -> None:
    """Run these until the first ends, and stop the others. Raises what that one raised."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in tasks:
        if task in done and not task.cancelled():
            task.result()


async def wait_for(event: asyncio.Event, timeout_s: float) -> None:
    """Wait until an event is set, but no longer than this."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()


async def until(condition: Callable[[], bool], timeout_s: float) -> bool:
    """Wait until a condition over several pieces of state holds. Returns whether it does."""
    loop = asyncio.get_running_loop()
    deadline_s = loop.time() + timeout_s
    while not (holds := condition()) and loop.time() < deadline_s:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    return holds


def run_until_signalled(main: Callable[[], Coroutine[Any, Any, object]]) -> None:
    """Run a process's main coroutine. SIGTERM, SIGINT or SIGHUP cancels it, and it cleans up."""

    async def supervised() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN or number is signal.SIGTERM:
                asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await run_together(main(), stop.wait())

    asyncio.run(supervised())
