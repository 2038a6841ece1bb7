"""The commands that change how a running network is controlled: policy, configuration, master."""

from __future__ import annotations

from typing import Annotated

import typer

from trunkline.cli import screens
from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.output import JsonOption, console, print_json, say, table
from trunkline.model.errors import InputError
from trunkline.model.views import Outcome

PANEL = "Change the network"
app = typer.Typer()
policy = typer.Typer(help="Show or change the routing policy.", no_args_is_help=True)
app.add_typer(policy, name="policy", rich_help_panel=PANEL)

DryRunOption = Annotated[
    bool, typer.Option("--dry-run", help="Show what would move, and change nothing.")
]


def report(outcome: Outcome, done: str, as_json: bool) -> None:
    """Print what a change did. ``done`` says it in a sentence."""
    print_json(outcome) if as_json else console.print(screens.outcome(outcome, done))


def parse_options(pairs: list[str] | None) -> dict[str, str]:
    """A policy's options from arguments of the form KEY=VALUE."""
    options = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not key or not equals:
            raise InputError(f"the option '{pair}' has no value; write it as KEY=VALUE")
        options[key] = value
    return options


@policy.command("list")
def list_policies(
    config: ConfigOption = None, coordinator: CoordinatorOption = None, as_json: JsonOption = False
) -> None:
    """List the policies and their options. A star marks the one in force."""
    policies = connect(config, coordinator).policies()
    if as_json:
        print_json(policies)
        return
    rows = (
        (
            f"{'*' if each.active else ' '} {each.name}",
            each.summary,
            " ".join(f"{option.name}={option.default}" for option in each.options),
        )
        for each in policies
    )
    console.print(table(("  policy", "what it does", "options and their defaults"), rows))


@policy.command("set")
def set_policy(
    name: Annotated[str, typer.Argument(help="A name from 'trunkline policy list'.")],
    option: Annotated[
        list[str] | None,
        typer.Option("--option", "-o", metavar="KEY=VALUE", help="An option of the policy."),
    ] = None,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Change the policy, without losing a packet. It outranks the file's from now on."""
    outcome = connect(config, coordinator).set_policy(name, parse_options(option), dry_run=dry_run)
    report(outcome, f"The policy is {name}.", as_json)


@app.command(rich_help_panel=PANEL)
def handover(
    domain: Annotated[str, typer.Argument(help="The domain whose master is to change.")],
    to: Annotated[
        str | None, typer.Option(help="The new master. By default the first standby.")
    ] = None,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give a domain to a standby, for instance before upgrading its master."""
    now = connect(config, coordinator).handover(domain, to)
    print_json(now) if as_json else say(f"{now.master} is master of {domain}, epoch {now.epoch}.")
