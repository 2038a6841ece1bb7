"""Giving a worker up never holds the planning loop up."""

import asyncio
import sys

import pytest

from trunkline.coordinator.routing.workers import Workers, framed
from trunkline.model.errors import TrunklineError

#: Says that it is ready, and then sends an answer that has no end.
ENDLESS = f"""
import sys
sys.stdout.buffer.write({framed(None)!r} + (1 << 40).to_bytes(8))
while True:
    sys.stdout.buffer.write(bytes(1 << 16))
"""


def test_a_worker_that_times_out_in_the_middle_of_a_large_answer_is_stopped():
    class Endless(Workers):
        async def _start(self):
            pipe = asyncio.subprocess.PIPE
            return await asyncio.create_subprocess_exec(
                sys.executable, "-c", ENDLESS, stdin=pipe, stdout=pipe, start_new_session=True
            )

    async def ask():
        async with asyncio.timeout(10):
            await Endless(()).describe(0.1)

    with pytest.raises(TrunklineError, match=r"took more than 0\.1 s"):
        asyncio.run(ask())
