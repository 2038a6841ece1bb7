"""Runs all the processes of a configuration as children, for ``trunkline up``."""

from __future__ import annotations

import asyncio
import logging
import signal
import sys
from time import monotonic

import typer

from trunkline.model.config import Config
from trunkline.runtime.children import stop, tethered
from trunkline.runtime.ports import check_free
from trunkline.runtime.tasks import run_together

log = logging.getLogger(__name__)

#: A child that gives up this soon after the start has said why, and would only say it again.
_STARTING_S = 20.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 10.0
_STOP_PATIENCE_S = 5.0


async def supervise(config: Config, log_format: str) -> None:
    """Run until cancelled, or until a process cannot start."""
    roles = {"coordinator": config.coordinators, "controller": config.controllers}
    for role, processes in roles.items():
        for name, process in processes.items():
            check_free(process.listen, f"{role}s.{name}.listen")
    await run_together(
        *(
            _keep_running(name, role, "--config", str(config.path), "--log-format", log_format)
            for role, processes in roles.items()
            for name in processes
        )
    )


async def _keep_running(name: str, *arguments: str) -> None:
    command = sys.executable, "-P", "-m", "trunkline", *arguments, "--name", name
    first_s, pause_s = monotonic(), _FIRST_PAUSE_S
    while True:
        started_s = monotonic()
        child = await asyncio.create_subprocess_exec(
            *tethered(*command, ending=signal.SIGTERM),
            stdin=asyncio.subprocess.DEVNULL,
            # Ctrl-C reaches us alone, and we pass it on.
            start_new_session=True,
        )
        try:
            status = await child.wait()
        finally:
            await stop(child, _STOP_PATIENCE_S)
        if status > 0 and monotonic() - first_s < _STARTING_S:
            raise typer.Exit(status)
        if monotonic() - started_s > _LONGEST_PAUSE_S:
            pause_s = _FIRST_PAUSE_S
        log.warning("%s ended with status %d; starting it again in %g s", name, status, pause_s)
        await asyncio.sleep(pause_s)
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
