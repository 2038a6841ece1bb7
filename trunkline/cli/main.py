"""Assembles the command, and turns errors into one message and an exit status.

Command modules import heavy packages inside their functions, so that each command pays only for
what it uses.
"""

from __future__ import annotations

import io
import sys

import typer

from trunkline.cli import deployment, explain, intent, lab, operate, processes, show
from trunkline.cli.demo import demo
from trunkline.cli.partition import partition
from trunkline.cli.plan.command import plan
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.text import printable
from trunkline.runtime.memory import collect_garbage_seldom

app = typer.Typer(
    help="Several OpenFlow domains as one network that uses every trunk.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_EXPERIMENT = "Plan and experiment"
_planning = typer.Typer()
_planning.command(rich_help_panel=_EXPERIMENT)(demo)
_planning.command(rich_help_panel=_EXPERIMENT)(plan)
_planning.command(rich_help_panel=_EXPERIMENT)(partition)

app.add_typer(processes.app)
app.add_typer(deployment.app)
app.add_typer(show.app)
app.add_typer(explain.app)
app.add_typer(operate.app)
app.add_typer(intent.app)
app.add_typer(_planning)
app.add_typer(lab.app, name="lab", rich_help_panel=_EXPERIMENT)


@app.callback()
def _options() -> None:
    """Several OpenFlow domains as one network that uses every trunk."""


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Not every locale can write every name.
        sys.stdout.reconfigure(errors="replace")
    collect_garbage_seldom()
    try:
        app(prog_name="trunkline")
    except TrunklineError as error:
        print(f"trunkline: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
