"""The commands that run the control plane, and the one that checks its configuration."""

from __future__ import annotations

import os
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from trunkline.cli.output import JsonOption, print_json, say
from trunkline.model.config import Config
from trunkline.model.errors import InputError, TrunklineError

app = typer.Typer()
_PANEL = "Run the control plane"


class LogFormat(StrEnum):
    """How a process writes its log."""

    TEXT = "text"
    JSON = "json"


FileOption = Annotated[
    Path,
    typer.Option("--config", "-c", envvar="TRUNKLINE_CONFIG", help="The configuration file."),
]
NameOption = Annotated[
    str | None, typer.Option(help="Which of the file's to be. Needless if it has only one.")
]
LogOption = Annotated[
    LogFormat, typer.Option(envvar="TRUNKLINE_LOG_FORMAT", help="Readable lines, or JSON objects.")
]


@app.command(rich_help_panel=_PANEL)
def up(config: FileOption, log_format: LogOption = LogFormat.TEXT) -> None:
    """Run every process of the file on this machine, and restart any that crashes."""
    from trunkline.cli.supervisor import supervise
    from trunkline.runtime.tasks import run_until_signalled

    loaded = _load(config)
    _start("up", log_format)
    run_until_signalled(lambda: supervise(loaded, log_format))


@app.command(rich_help_panel=_PANEL)
def coordinator(
    config: FileOption, name: NameOption = None, log_format: LogOption = LogFormat.TEXT
) -> None:
    """Run one coordinator, with a private etcd if the file names none."""
    loaded = _load(config)
    chosen = _choose("coordinator", name, loaded.coordinators)
    _start(chosen, log_format)
    from trunkline.coordinator.process import run_coordinator
    from trunkline.runtime.tasks import run_until_signalled

    run_until_signalled(lambda: run_coordinator(loaded, chosen))


@app.command(rich_help_panel=_PANEL)
def controller(
    config: FileOption, name: NameOption = None, log_format: LogOption = LogFormat.TEXT
) -> None:
    """Run one controller. Point each switch at every controller of its domain."""
    loaded = _load(config)
    chosen = _choose("controller", name, loaded.controllers)
    _start(chosen, log_format)
    from trunkline.controller.process import run_controller
    from trunkline.runtime.tasks import run_until_signalled

    run_until_signalled(lambda: run_controller(loaded, chosen))


@app.command(rich_help_panel=_PANEL)
def check(config: FileOption, as_json: JsonOption = False) -> None:
    """Validate a configuration file, its policies and its plug-ins, without starting anything."""
    from trunkline.policies.registry import Registry

    loaded = _load(config)
    network = loaded.network
    try:
        registry = Registry(loaded.plugins)
        for choice in network.policies():
            registry.check(choice)
    except TrunklineError as error:
        raise InputError(f"{config}: {error}") from None
    counts = {
        "coordinators": len(loaded.coordinators),
        "controllers": len(loaded.controllers),
        "domains": len(network.domains),
        "switches": len(network.domain_by_switch()),
    }
    policy = network.policies()[0].name
    if as_json:
        print_json({"valid": True, **counts, "policy": policy, "network": network})
    else:
        summary = ", ".join(f"{kind} {count}" for kind, count in counts.items())
        say(f"{config} is valid: {summary}, policy {policy}")


def _load(path: Path) -> Config:
    from trunkline.files.config import load_config

    return load_config(path)


def _choose(role: str, name: str | None, listed: Mapping[str, object]) -> str:
    if name is None and len(listed) == 1:
        return next(iter(listed))
    if name is None or name not in listed:
        cause = f"the file has no {role} {name}" if name else f"the file has several {role}s"
        raise InputError(f"{cause}; give --name with one of {', '.join(listed)}")
    return name


def _start(name: str, log_format: LogFormat) -> None:
    from trunkline.runtime.logs import start_logging

    os.umask(0o077)
    start_logging(name, as_json=log_format is LogFormat.JSON)
