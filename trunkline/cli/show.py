"""The commands that show a running network."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from typing import Annotated, TypeVar

import typer
from rich.console import RenderableType
from rich.live import Live
from rich.text import Text

from trunkline.cli import screens
from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.output import JsonOption, console, print_json, say
from trunkline.model.errors import TrunklineError
from trunkline.model.plain import plain
from trunkline.model.text import printable

app = typer.Typer()
PANEL = "See the network"

WatchOption = Annotated[
    bool, typer.Option("--watch", "-w", help="Refresh each second until Ctrl-C.")
]
_T = TypeVar("_T")


@app.command(rich_help_panel=PANEL)
def status(
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
    watch: WatchOption = False,
) -> None:
    """Show whether the network has converged, who controls it, and what is wrong.

    Exits with 1 if no coordinator leads.
    """
    shown = _show(connect(config, coordinator).status, screens.status, as_json, watch)
    if not shown.leader_epoch:
        raise typer.Exit(1)


@app.command(rich_help_panel=PANEL)
def topology(
    config: ConfigOption = None, coordinator: CoordinatorOption = None, as_json: JsonOption = False
) -> None:
    """Show every switch and link, with its state."""
    _show(connect(config, coordinator).topology, screens.topology, as_json)


@app.command(rich_help_panel=PANEL)
def trunks(
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
    watch: WatchOption = False,
) -> None:
    """Show the links between domains, with their load."""
    client = connect(config, coordinator)
    _show(lambda: [k for k in client.topology().links if k.trunk], screens.trunks, as_json, watch)


@app.command(rich_help_panel=PANEL)
def hosts(
    config: ConfigOption = None, coordinator: CoordinatorOption = None, as_json: JsonOption = False
) -> None:
    """Show the known hosts, their ports and their addresses."""
    _show(connect(config, coordinator).hosts, screens.hosts, as_json)


@app.command(rich_help_panel=PANEL)
def flows(
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
    watch: WatchOption = False,
) -> None:
    """Show the TCP and UDP flows between switches, the heaviest first, with their paths."""
    _show(connect(config, coordinator).flows, screens.flows, as_json, watch)


@app.command(rich_help_panel=PANEL)
def events(
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
    follow: Annotated[
        bool,
        typer.Option("--follow", "-f", help="Go on until Ctrl-C. JSON is then one object a line."),
    ] = False,
    last: Annotated[int, typer.Option(min=0, help="How many past events to show.")] = 100,
) -> None:
    """Show what has happened: links, takeovers, plans and changes of intent."""
    client = connect(config, coordinator)
    past = client.events()
    shown = past[-last:] if last else ()
    if as_json and not follow:
        print_json(shown)
        return
    for source in (shown, client.follow_events(past[-1].number if past else 0) if follow else ()):
        for event in source:
            if as_json:
                print(json.dumps(plain(event)), flush=True)
            else:
                say(screens.event(event), "yellow" if event.warning else "")


def _show(
    fetch: Callable[[], _T],
    draw: Callable[[_T], RenderableType],
    as_json: bool,
    watch: bool = False,
) -> _T:
    if not watch:
        value = fetch()
        print_json(value) if as_json else console.print(draw(value))
        return value
    with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
        while True:
            try:
                value = fetch()
                line, screen = plain(value), draw(value)
            except TrunklineError as error:
                line, screen = {"error": str(error)}, Text(printable(str(error)), "red")
            if as_json:
                print(json.dumps(line), flush=True)
            elif console.is_terminal:
                live.update(screen, refresh=True)
            else:
                console.print(screen, "")
            time.sleep(1)
