"""Running coroutines side by side, and until the process is told to stop."""

from __future__ import annotations

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from time import monotonic
from typing import Any, TypeVar

_T = TypeVar("_T")
#: Long work that yields wherever it may be paused, and returns its result.
Pausing = Generator[None, None, _T]

_TURN_S = 0.005
_PARTS_OF_TIMEOUT = 6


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


async def in_turns(work: Pausing[_T]) -> _T:
    """Do long work on the event loop, and let everything else have its turns.

    A thread would be worse: the loop would have to win the interpreter back after each system call.
    """
    turn_ends_s = monotonic() + _TURN_S
    while True:
        try:
            next(work)
        except StopIteration as stop:
            result: _T = stop.value
            return result
        if monotonic() >= turn_ends_s:
            await asyncio.sleep(0)
            turn_ends_s = monotonic() + _TURN_S


@contextlib.asynccontextmanager
async def fair_timeout(timeout_s: float) -> AsyncIterator[None]:
    """A timeout that is counted in parts, so that a stall of our own uses up only one of them."""
    loop = asyncio.get_running_loop()
    timer: asyncio.Handle

    def count(parts_left: int) -> None:
        nonlocal timer
        if parts_left:
            timer = loop.call_later(timeout_s / _PARTS_OF_TIMEOUT, count, parts_left - 1)
        else:
            timeout.reschedule(loop.time())

    async with asyncio.timeout(None) as timeout:
        timer = loop.call_soon(count, _PARTS_OF_TIMEOUT)
        try:
            yield
        finally:
            timer.cancel()


async def wait_for(event: asyncio.Event, timeout_s: float) -> None:
    """Wait until an event is set, but no longer than this."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()


async def next_beat(interval_s: float) -> None:
    """Sleep for about an interval, and wake together with all others that use the same."""
    now_s = asyncio.get_running_loop().time()
    await asyncio.sleep(interval_s * 1.5 - (now_s + interval_s / 2) % interval_s)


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
