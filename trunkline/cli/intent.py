"""The commands that set and show intent."""

import typer

app = typer.Typer()
