"""The commands that look after a deployment."""

import typer

app = typer.Typer()
