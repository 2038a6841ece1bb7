"""The commands for traffic classes."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import typer

from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.intent import arguments, listing
from trunkline.cli.intent.arguments import MATCH_PANEL, header_match, parsed
from trunkline.cli.operate import DryRunOption, parse_options, report
from trunkline.cli.output import JsonOption
from trunkline.files.units import parse_dscp, parse_duration, parse_rate
from trunkline.model.errors import InputError
from trunkline.model.intent import DIFFSERV, HeaderMatch, Intent, PolicyChoice, TrafficClass
from trunkline.model.views import Removal

app = typer.Typer(help="Route, limit and queue kinds of traffic apart.", no_args_is_help=True)


@app.command()
def add(
    name: Annotated[str, typer.Argument(help="A class of the same name is replaced.")],
    dscp: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CODE",
            help="A code point such as EF. Repeat it for several.",
            rich_help_panel=MATCH_PANEL,
        ),
    ] = None,
    in_port: arguments.InPortOption = None,
    src_mac: arguments.SrcMacOption = None,
    dst_mac: arguments.DstMacOption = None,
    src_ip: arguments.SrcIpOption = None,
    dst_ip: arguments.DstIpOption = None,
    protocol: arguments.ProtocolOption = None,
    src_port: arguments.SrcPortOption = None,
    dst_port: arguments.DstPortOption = None,
    priority: Annotated[
        int, typer.Option(help="Higher classes match, and get capacity, first. Best effort has 0.")
    ] = 0,
    objective: Annotated[
        str | None, typer.Option(metavar="POLICY", help="The policy that routes the class.")
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option("--option", "-o", metavar="KEY=VALUE", help="An option of the objective."),
    ] = None,
    max_delay: Annotated[
        str | None, typer.Option(metavar="TIME", help="A bound on its routes' delay, as in 10ms.")
    ] = None,
    remark: Annotated[
        str | None, typer.Option(metavar="CODE", help="The DSCP to give its packets.")
    ] = None,
    rate_limit: Annotated[
        str | None, typer.Option(metavar="RATE", help="Its limit at each ingress switch, as in 5M.")
    ] = None,
    queue: Annotated[int | None, typer.Option(help="The switch queue that it uses.")] = None,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Define a class by DSCP, by other header fields, or by both."""
    if option and objective is None:
        raise InputError("--option belongs to an objective; give --objective POLICY too")
    client = connect(config, coordinator)
    match = header_match(
        client, in_port, (src_mac, dst_mac), (src_ip, dst_ip), protocol, (src_port, dst_port)
    )
    if match == HeaderMatch() and not dscp:
        raise InputError(f"class {name} matches nothing; give --dscp or another header field")
    marked = tuple(replace(match, dscp=parsed("--dscp", parse_dscp, code)) for code in dscp or ())
    traffic_class = TrafficClass(
        name,
        marked or (match,),
        priority,
        None if objective is None else PolicyChoice(objective, parse_options(option)),
        parsed("--max-delay", parse_duration, max_delay),
        parsed("--remark", parse_dscp, remark),
        parsed("--rate-limit", parse_rate, rate_limit),
        queue,
    )
    outcome = client.change(Intent(classes=(traffic_class,)), dry_run=dry_run)
    report(outcome, f"Class {name} is set.", as_json)


@app.command()
def diffserv(
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Set the classes voice (EF), video (AF) and bulk (CS1) to their defaults."""
    outcome = connect(config, coordinator).change(Intent(classes=DIFFSERV), dry_run=dry_run)
    report(outcome, f"Classes {', '.join(each.name for each in DIFFSERV)} are set.", as_json)


@app.command()
def remove(
    names: Annotated[list[str], typer.Argument(help="Names from 'trunkline class list'.")],
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Remove classes. Their traffic becomes best effort."""
    client = connect(config, coordinator)
    outcome = client.change(remove=Removal(classes=tuple(names)), dry_run=dry_run)
    report(outcome, f"Removed {', '.join(names)}.", as_json)


@app.command("list")
def list_classes(
    config: ConfigOption = None, coordinator: CoordinatorOption = None, as_json: JsonOption = False
) -> None:
    """List the classes, the highest first."""
    classes = connect(config, coordinator).intent().intent.classes
    listing.show(
        classes, listing.classes, "There is no class: all traffic is best effort.", as_json
    )
