"""Assembles the command, and turns errors into one message and an exit status.

Only the module of the command given is loaded, and it imports heavy packages inside its functions,
so that each command pays only for what it uses.
"""

from __future__ import annotations

import io
import sys
from importlib import import_module

import typer

from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.text import printable
from trunkline.runtime.memory import collect_garbage_seldom

#: The modules in the order of the help, and the commands that the ``app`` of each holds.
COMMANDS = {
    "processes": ("up", "coordinator", "controller", "check"),
    "deployment": ("certs", "backup", "restore", "wait"),
    "show": ("status", "topology", "trunks", "hosts", "flows", "events"),
    "explain": ("trace", "verify"),
    "operate": ("handover", "policy"),
    "intent": ("intent", "pin", "unpin", "apply", "drain", "undrain", "class", "access", "segment"),
    "demo": ("demo",),
    "plan.command": ("plan",),
    "partition": ("partition",),
    "lab": ("lab",),
}


def assemble(command: str = "") -> typer.Typer:
    """The part of the program that has this command, or all of it if there is no such command."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for module in [name for name, own in COMMANDS.items() if command in own] or COMMANDS:
        app.add_typer(import_module(f"{__package__}.{module}").app)
    return app


def _options() -> None:
    """Several OpenFlow domains as one network that uses every trunk."""


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Not every locale can write every name.
        sys.stdout.reconfigure(errors="replace")
    collect_garbage_seldom()
    try:
        assemble(*sys.argv[1:2])(prog_name="trunkline")
    except TrunklineError as error:
        print(f"trunkline: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
