"""Worker processes for policies. One that hangs is killed, and costs the coordinator nothing."""

from __future__ import annotations

import asyncio
import contextlib
import os
import pickle
import signal
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from trunkline.coordinator.routing.goal import NO_GOAL, GoalChange
from trunkline.model.errors import TrunklineError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Plan, Situation
from trunkline.model.views import Outcome, PolicyView
from trunkline.runtime.children import tethered

#: One for the planning loop and one for the admin service, so that neither waits for the other.
_MAX_WORKERS = 2
#: Loading the solvers on a busy machine is not held against a policy's time.
_START_TIMEOUT_S = 120.0
LENGTH_BYTES = 8


@dataclass(frozen=True)
class Job:
    """A request for a plan. With no ``choice``, the previous plan is only patched.

    ``previous`` is a pickled plan, since only a worker can load a plug-in's memory; ``forget``
    drops that memory. ``relabel`` asks for a goal even if the paths stay the same. ``base`` is
    the serial of the goal that the caller has.
    """

    situation: Situation
    choice: PolicyChoice | None
    previous: bytes = b""
    forget: bool = False
    avoid: frozenset[int] = frozenset()
    relabel: bool = True
    dry_run: bool = False
    base: int = NO_GOAL


@dataclass(frozen=True)
class Solution:
    """A plan. ``summary`` lacks its bulk, and ``goal`` is None if the last one still stands."""

    pickled: bytes
    summary: Plan
    goal: GoalChange | None
    outcome: Outcome
    cut_off: tuple[tuple[int, int], ...]
    follows_load: bool
    follows_new_flows: bool


class Workers:
    """A small pool. Each call raises TrunklineError if its job fails or takes too long."""

    def __init__(self, plugins: Sequence[Path]) -> None:
        self._plugins = plugins
        self._idle: list[asyncio.subprocess.Process] = []
        self._slots = asyncio.Semaphore(_MAX_WORKERS)

    async def solve(self, job: Job, timeout_s: float) -> Solution:
        """Make a plan."""
        name = "the fallback" if job.choice is None else f"policy {job.choice.name}"
        solution: Solution = await self._call(name, timeout_s, "solve", job)
        return solution

    async def check(self, choices: Iterable[PolicyChoice], timeout_s: float) -> None:
        """Raise InputError unless each policy exists and accepts its options."""
        await self._call("loading the policy", timeout_s, "check", tuple(choices))

    async def describe(self, timeout_s: float) -> tuple[PolicyView, ...]:
        """Every policy."""
        policies: tuple[PolicyView, ...] = await self._call(
            "loading the policies", timeout_s, "describe"
        )
        return policies

    async def close(self) -> None:
        """End the idle workers. A busy one ends when its call is cancelled."""
        while self._idle:
            await _kill(self._idle.pop())

    async def _call(self, what: str, timeout_s: float, *request: object) -> Any:
        async with self._slots:
            self._idle = [worker for worker in self._idle if worker.returncode is None]
            fresh = not self._idle
            worker = await self._start() if fresh else self._idle.pop()
            try:
                if fresh and isinstance(
                    error := await _receive(worker, _START_TIMEOUT_S), Exception
                ):
                    raise error
                assert worker.stdin is not None
                worker.stdin.write(framed(request))
                answer = await _receive(worker, timeout_s)
            except BaseException as error:
                await _kill(worker)
                if isinstance(error, TimeoutError):
                    raise TrunklineError(
                        f"{what} took more than {timeout_s:g} s and was stopped; "
                        "if it needs longer, raise timers.plan_timeout"
                    ) from None
                if isinstance(error, EOFError | OSError):
                    raise TrunklineError(f"{what} crashed its process") from None
                raise
            self._idle.append(worker)
        if isinstance(answer, TrunklineError):
            raise answer
        return answer

    async def _start(self) -> asyncio.subprocess.Process:
        return await asyncio.create_subprocess_exec(
            *tethered(sys.executable, "-P", "-m", f"{__package__}.jobs", *self._plugins),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            # BLAS threads spin between calls, and would take the cores from the switches.
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
            start_new_session=True,
        )


def framed(value: object) -> bytes:
    """A request or an answer, as it crosses a worker's pipe."""
    data = pickle.dumps(value)
    return len(data).to_bytes(LENGTH_BYTES) + data


async def _receive(worker: asyncio.subprocess.Process, timeout_s: float) -> Any:
    assert worker.stdout is not None
    async with asyncio.timeout(timeout_s):
        length = int.from_bytes(await worker.stdout.readexactly(LENGTH_BYTES))
        return pickle.loads(await worker.stdout.readexactly(length))


async def _kill(worker: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        # The whole group: a plug-in's own children would keep the pipes open.
        os.killpg(worker.pid, signal.SIGKILL)
    # Waiting ends only with the pipes, and one that is full of an unread answer never would.
    await worker.communicate()
