"""The commands that explain a network from its tables."""

from __future__ import annotations

from typing import Annotated

import typer

from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.output import JsonOption, console, print_json
from trunkline.cli.show import PANEL
from trunkline.model.errors import InputError
from trunkline.model.intent import Between

app = typer.Typer()


@app.command(rich_help_panel=PANEL)
def trace(
    src: Annotated[str, typer.Argument(help="A known host's IP or MAC address.")],
    dst: Annotated[str, typer.Argument(help="Any IP or MAC address.")],
    protocol: Annotated[
        str | None,
        typer.Option("--protocol", "-p", help="tcp, udp, sctp or a number. By default a ping."),
    ] = None,
    src_port: Annotated[int | None, typer.Option(help="By default 49152.")] = None,
    dst_port: Annotated[int | None, typer.Option(help="By default 49152.")] = None,
    dscp: Annotated[str, typer.Option(help="A number, or a name such as EF.")] = "0",
    field: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Set any header field, by its OpenFlow name."),
    ] = None,
    fail: Annotated[
        list[str] | None,
        typer.Option(metavar="A-B", help="Suppose that this link has just failed: 1-4 or 1:3-4:3."),
    ] = None,
    rules: Annotated[bool, typer.Option("--rules", help="Show every rule that matches.")] = False,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Follow a packet through the switches' tables, hop by hop. Nothing is sent.

    Exits with 1 if the packet is not delivered.
    """
    from trunkline.cli import explanations
    from trunkline.dataplane import trace as tracing
    from trunkline.files.units import parse_dscp

    code_point = parse_dscp(dscp)
    fields, failed = dict(map(_field, field or ())), [_link(text) for text in fail or ()]
    traced = tracing.trace(
        connect(config, coordinator).inspect(),
        src,
        dst,
        protocol=protocol,
        src_port=src_port,
        dst_port=dst_port,
        dscp=code_point,
        fields=fields,
        failed=failed,
    )
    if as_json:
        print_json(traced)
    else:
        console.print(*explanations.trace(traced, rules), sep="\n", soft_wrap=True)
    if not traced.delivered:
        raise typer.Exit(1)


@app.command(rich_help_panel=PANEL)
def verify(
    failures: Annotated[
        int, typer.Option(min=0, max=1, help="With 1, also try the failure of each link.")
    ] = 0,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Prove from the switches' tables that there is no loop or black hole, and that intent holds.

    Exits with 1 on a violation, or if a switch cannot be read.
    """
    from trunkline.cli import explanations
    from trunkline.cli.plan.progress import Progress
    from trunkline.dataplane.verify import verify_live

    client = connect(config, coordinator)
    with Progress() as progress:
        verdict = verify_live(client.inspect, failures, progress)
    if as_json:
        print_json(verdict)
    else:
        console.print(*explanations.verdict(verdict), sep="\n", soft_wrap=True)
    if not verdict.passed:
        raise typer.Exit(1)


def _field(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--field {text} has no value; write NAME=VALUE, as in ip_ecn=1")
    return name, value


def _link(text: str) -> Between:
    from trunkline.files.units import parse_link_end

    if len(ends := text.split("-")) != 2:
        raise InputError(f"--fail {text} is no link; write its two ends, as in 1-4 or 1:3-4:3")
    return Between(*map(parse_link_end, ends))
