"""The commands that explain a network from its tables."""

import typer

app = typer.Typer()
