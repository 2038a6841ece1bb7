"""The commands that move traffic off links and switches, and back."""

from __future__ import annotations

from typing import Annotated

import typer

from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.intent.arguments import Switches
from trunkline.cli.operate import DryRunOption, report
from trunkline.cli.output import JsonOption
from trunkline.model.intent import Intent
from trunkline.model.views import Removal

drain = typer.Typer(help="Move traffic off a link or a switch.", no_args_is_help=True)
undrain = typer.Typer(help="Let a drained link or switch carry traffic.", no_args_is_help=True)

End = Annotated[str, typer.Argument(help="A switch, or SWITCH:PORT for one of parallel links.")]
Switch = Annotated[str, typer.Argument(help="A datapath id or a configured name.")]
ForceOption = Annotated[
    bool, typer.Option("--force", help="Drain even if that cuts hosts off or overloads a link.")
]


@drain.command("link")
def drain_link(
    a: End,
    b: End,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    force: ForceOption = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Move all traffic off the links between A and B, and return once it has left."""
    client = connect(config, coordinator)
    between = Switches(client).between(a, b)
    outcome = client.change(Intent(drained_links=(between,)), dry_run=dry_run, force=force)
    report(outcome, f"Link {between} is drained.", as_json)


@drain.command("switch")
def drain_switch(
    switch: Switch,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    force: ForceOption = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Move all but its own hosts' traffic off a switch, and return once it has left."""
    client = connect(config, coordinator)
    dpid = Switches(client).switch(switch)
    outcome = client.change(Intent(drained_switches=(dpid,)), dry_run=dry_run, force=force)
    report(outcome, f"Switch {dpid} is drained.", as_json)


@undrain.command("link")
def undrain_link(
    a: End,
    b: End,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Take back a link's drain. Give its ends as they were drained."""
    client = connect(config, coordinator)
    between = Switches(client).between(a, b)
    outcome = client.change(remove=Removal(drained_links=(between,)), dry_run=dry_run)
    report(outcome, f"Link {between} is undrained.", as_json)


@undrain.command("switch")
def undrain_switch(
    switch: Switch,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Take back a switch's drain."""
    client = connect(config, coordinator)
    dpid = Switches(client).switch(switch)
    outcome = client.change(remove=Removal(drained_switches=(dpid,)), dry_run=dry_run)
    report(outcome, f"Switch {dpid} is undrained.", as_json)
