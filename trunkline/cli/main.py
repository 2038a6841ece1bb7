"""Assembles the command, and turns errors into one message and an exit status.

Command modules import heavy packages inside their functions, so that each command pays only for
what it uses.
"""

from __future__ import annotations

import sys

import typer

from trunkline.cli import lab
from trunkline.cli.partition import partition
from trunkline.cli.plan.command import plan
from trunkline.model.errors import InputError, TrunklineError

app = typer.Typer(
    help="Several OpenFlow domains as one network that uses every trunk.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(plan)
app.command()(partition)
app.add_typer(lab.app, name="lab")


@app.callback()
def _options() -> None:
    """Several OpenFlow domains as one network that uses every trunk."""


def main() -> None:
    """Run the command line."""
    try:
        app(prog_name="trunkline")
    except TrunklineError as error:
        print(f"trunkline: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
