"""A process that is busy stays responsive, and does not blame its own stalls on others."""

import asyncio
import time

import pytest

from trunkline.runtime.tasks import fair_timeout, in_turns


def test_long_work_lets_other_tasks_run():
    other_ran = []

    def work():
        deadline_s = time.monotonic() + 20
        while not other_ran and time.monotonic() < deadline_s:
            yield
        return bool(other_ran)

    async def both():
        asyncio.get_running_loop().call_soon(other_ran.append, True)
        return await in_turns(work())

    assert asyncio.run(both())


def test_a_stall_of_our_own_does_not_time_a_request_out():
    async def request():
        async with fair_timeout(0.06):
            await asyncio.sleep(0)
            time.sleep(0.2)  # noqa: ASYNC251
            for _ in range(3):
                await asyncio.sleep(0)
        return "answered"

    assert asyncio.run(request()) == "answered"


def test_a_request_without_an_answer_times_out():
    async def request():
        async with fair_timeout(0.06):
            await asyncio.sleep(20)

    with pytest.raises(TimeoutError):
        asyncio.run(request())
