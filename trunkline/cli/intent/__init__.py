"""The commands that set and show intent."""

import typer

from trunkline.cli.intent import access, apply, classes, drains, listing, pins, segments
from trunkline.cli.operate import PANEL

app = typer.Typer()
app.command("intent", rich_help_panel=PANEL)(listing.show_intent)
app.command(rich_help_panel=PANEL)(pins.pin)
app.command(rich_help_panel=PANEL)(pins.unpin)
app.command(rich_help_panel=PANEL)(apply.apply)
app.add_typer(drains.drain, name="drain", rich_help_panel=PANEL)
app.add_typer(drains.undrain, name="undrain", rich_help_panel=PANEL)
app.add_typer(classes.app, name="class", rich_help_panel=PANEL)
app.add_typer(access.app, name="access", rich_help_panel=PANEL)
app.add_typer(segments.app, name="segment", rich_help_panel=PANEL)
