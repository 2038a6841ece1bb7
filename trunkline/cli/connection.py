"""How admin commands find the coordinators."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trunkline.lab.running import config_of_running_lab
from trunkline.model.errors import InputError

if TYPE_CHECKING:
    from trunkline.client import Client

ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config",
        "-c",
        envvar="TRUNKLINE_CONFIG",
        help="The configuration file, which names the coordinators. By default the running lab's.",
        show_default=False,
    ),
]
CoordinatorOption = Annotated[
    str | None,
    typer.Option(
        envvar="TRUNKLINE_COORDINATOR",
        metavar="HOST:PORT",
        help="Any coordinator's address, or several with commas. It outranks the file's.",
        show_default=False,
    ),
]


def connect(config: Path | None, coordinator: str | None) -> Client:
    """A client for the coordinators that the options name."""
    from trunkline.client import Client

    if coordinator:
        return Client(coordinator.split(","))
    if path := config or config_of_running_lab():
        return Client.from_config(path)
    raise InputError(
        "no network to ask; give --config FILE or --coordinator HOST:PORT, "
        "or start one with 'trunkline lab up'"
    )
