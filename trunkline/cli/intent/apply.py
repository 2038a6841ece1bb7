"""The command that puts an edited configuration in force."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from trunkline.cli.connection import CoordinatorOption, connect
from trunkline.cli.operate import DryRunOption, report
from trunkline.cli.output import JsonOption
from trunkline.lab.running import config_of_running_lab
from trunkline.model.errors import InputError

_RESTART = "a change of listen addresses, etcd, TLS or plug-ins takes a restart of the processes"


def apply(
    config: Annotated[
        Path | None,
        typer.Option(
            "--config",
            "-c",
            envvar="TRUNKLINE_CONFIG",
            help="The edited file. By default the running lab's.",
            show_default=False,
        ),
    ] = None,
    coordinator: CoordinatorOption = None,
    force: Annotated[
        bool, typer.Option("--force", help="Accept drains and pins that would be refused.")
    ] = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Put an edited configuration in force. Intent that was set at run time stays."""
    from trunkline.files.config import load_config

    if (path := config or config_of_running_lab()) is None:
        raise InputError("no file to apply; give --config FILE")
    network = load_config(path).network
    outcome = connect(path, coordinator).apply(network, dry_run=dry_run, force=force)
    report(replace(outcome, notes=(*outcome.notes, _RESTART)), f"{path} is in force.", as_json)
