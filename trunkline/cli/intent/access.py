"""The commands for access rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import typer

from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.intent import arguments, listing
from trunkline.cli.intent.arguments import MATCH_PANEL, fingerprint, header_match, parsed
from trunkline.cli.operate import DryRunOption, report
from trunkline.cli.output import JsonOption
from trunkline.files.units import parse_dscp
from trunkline.model.errors import InputError
from trunkline.model.intent import MAX_ORDER, AccessRule, HeaderMatch, Intent
from trunkline.model.views import Removal

app = typer.Typer(help="Allow or deny packets where they enter the network.", no_args_is_help=True)

#: Room for rules that are put in between later.
_ORDER_STEP = 10


@app.command("deny", help="Drop packets, unless an earlier rule allows them.")
@app.command("allow", help="Let packets in, whatever later rules say.")
def set_rule(
    context: typer.Context,
    in_port: arguments.InPortOption = None,
    src_mac: arguments.SrcMacOption = None,
    dst_mac: arguments.DstMacOption = None,
    src_ip: arguments.SrcIpOption = None,
    dst_ip: arguments.DstIpOption = None,
    protocol: arguments.ProtocolOption = None,
    src_port: arguments.SrcPortOption = None,
    dst_port: arguments.DstPortOption = None,
    dscp: Annotated[
        str | None,
        typer.Option(metavar="CODE", help="A code point such as EF.", rich_help_panel=MATCH_PANEL),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Every packet, ARP included.", rich_help_panel=MATCH_PANEL)
    ] = False,
    name: Annotated[
        str | None, typer.Option(help="What to call the rule. One of the same name is replaced.")
    ] = None,
    order: Annotated[
        int | None, typer.Option(help="The lowest order decides. By default a new rule goes last.")
    ] = None,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Set a rule. The name that the command was called by is its action."""
    action, client = context.info_name, connect(config, coordinator)
    match = header_match(
        client, in_port, (src_mac, dst_mac), (src_ip, dst_ip), protocol, (src_port, dst_port)
    )
    match = replace(match, dscp=parsed("--dscp", parse_dscp, dscp))
    if everything != (match == HeaderMatch()):
        raise InputError(f"say what to {action}: either header fields such as --dst-ip, or --all")
    if name is None:
        name = f"{action}-{fingerprint(listing.packets(match))}"
    if order is None:
        order = _order_for(name, client.intent().intent.access)
    rule = AccessRule(name, action == "allow", match, order)
    outcome = client.change(Intent(access=(rule,)), dry_run=dry_run)
    report(outcome, f"Access rule {name} is set, with order {order}.", as_json)


@app.command()
def remove(
    names: Annotated[list[str], typer.Argument(help="Names from 'trunkline access list'.")],
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Remove access rules."""
    client = connect(config, coordinator)
    outcome = client.change(remove=Removal(access=tuple(names)), dry_run=dry_run)
    report(outcome, f"Removed {', '.join(names)}.", as_json)


@app.command("list")
def list_rules(
    config: ConfigOption = None, coordinator: CoordinatorOption = None, as_json: JsonOption = False
) -> None:
    """List the access rules in the order in which they are tried."""
    rules = connect(config, coordinator).intent().intent.access
    listing.show(rules, listing.access, "There is no access rule: all is allowed.", as_json)


def _order_for(name: str, rules: Sequence[AccessRule]) -> int:
    """A rule that is replaced keeps its place, and a new one goes last."""
    orders = {rule.name: rule.order for rule in rules}
    if name in orders:
        return orders[name]
    if (last := max(orders.values(), default=0)) == MAX_ORDER:
        raise InputError(f"no rule can follow the one with order {MAX_ORDER}; give --order")
    return min(last + _ORDER_STEP, MAX_ORDER)
