"""Tables and JSON on the terminal. Text from switches, hosts and files stays plain text."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from trunkline.model.plain import plain
from trunkline.model.text import printable

EXPERIMENT_PANEL = "Plan and experiment"

JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]

# In a pipe there is no screen to fit, and a folded line would defeat grep.
console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = 240


def say(line: str = "", style: str = "") -> None:
    """Print one line."""
    console.print(Text(printable(line), style), soft_wrap=True)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Make a table. A heading that starts with ``>`` aligns its column to the right."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        right = heading.startswith(">")
        made.add_column(
            Text(printable(heading.removeprefix(">"))),
            justify="right" if right else "left",
            overflow="fold",
        )
    for row in rows:
        made.add_row(*(c if isinstance(c, Text) else Text(printable(str(c))) for c in row))
    return made


def bar(utilization: float, width: int = 20) -> Text:
    """Draw a utilization as a bar and a percentage."""
    filled = round(min(utilization, 1.0) * width)
    colour = "red" if utilization > 0.9 else "yellow" if utilization > 0.7 else "green"
    return Text.assemble(
        ("█" * filled, colour), ("·" * (width - filled), "dim"), f" {utilization:4.0%}"
    )


def print_json(value: object) -> None:
    """Print a value as JSON."""
    print(json.dumps(plain(value), indent=2))
