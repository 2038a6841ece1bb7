"""How admin commands find the coordinators."""

from __future__ import annotations

import os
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
        help="Any coordinator's address, or several with commas. It outranks the file's. "
        "For TLS, set TRUNKLINE_TLS_DIR to the folder of certificates.",
        show_default=False,
    ),
]


def connect(config: Path | None, coordinator: str | None) -> Client:
    """A client for the coordinators that the options name."""
    from trunkline.client import Client

    if coordinator:
        tls_dir: str | Path | None = os.environ.get("TRUNKLINE_TLS_DIR") or None
        if tls_dir is None and config is not None:
            from trunkline.files.config import load_config

            tls_dir = load_config(config).tls_dir
        return Client(coordinator.split(","), tls_dir=tls_dir)
    if path := config or config_of_running_lab():
        return Client.from_config(path)
    raise InputError(
        "no network to ask; give --config FILE or --coordinator HOST:PORT, "
        "or start one with 'trunkline lab up'"
    )
