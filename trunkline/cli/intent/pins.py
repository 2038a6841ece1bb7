"""The commands that fix a host pair's route, and release it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated

import typer

from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.intent.arguments import (
    DstPortOption,
    ProtocolOption,
    SrcPortOption,
    Switches,
    fingerprint,
    parsed,
)
from trunkline.cli.operate import DryRunOption, report
from trunkline.cli.output import JsonOption
from trunkline.files.intent_checks import MAX_NAME_LENGTH
from trunkline.files.units import parse_host, parse_protocol
from trunkline.model.errors import InputError
from trunkline.model.intent import Intent, Pin
from trunkline.model.traffic import protocol_name
from trunkline.model.views import Removal


def pin(
    src: Annotated[str, typer.Argument(help="The sender's IP or MAC address.")],
    dst: Annotated[str, typer.Argument(help="The receiver's IP or MAC address.")],
    path: Annotated[
        str | None, typer.Option(metavar="S,S,...", help="Every switch from ingress to egress.")
    ] = None,
    trunk: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="A B", help="A link to cross, by the shortest route."),
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="What to call the pin. By default after its traffic.")
    ] = None,
    protocol: ProtocolOption = None,
    src_port: SrcPortOption = None,
    dst_port: DstPortOption = None,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    force: Annotated[
        bool, typer.Option("--force", help="Accept a link that has not been seen yet.")
    ] = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fix the route from one host to another. The way back takes a pin of its own."""
    if (path is None) == (trunk is None):
        raise InputError("a pin has one route; give either --path 3,6,4 or --trunk A B")
    client = connect(config, coordinator)
    switches = Switches(client)
    wanted = Pin(
        "",
        parse_host(src),
        parse_host(dst),
        () if path is None else tuple(switches.end(end.strip()) for end in path.split(",")),
        None if trunk is None else switches.between(*trunk),
        parsed("--protocol", parse_protocol, protocol),
        src_port,
        dst_port,
    )
    if name is None:
        name = _name_for(wanted, client.intent().intent.pins)
    outcome = client.change(
        Intent(pins=(replace(wanted, name=name),)), dry_run=dry_run, force=force
    )
    report(outcome, f"Pin {name} is set.", as_json)


def unpin(
    what: Annotated[str, typer.Argument(metavar="NAME|SRC", help="A pin's name, or a sender.")],
    dst: Annotated[
        str | None, typer.Argument(help="The receiver: removes every pin from SRC to it.")
    ] = None,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Give pinned traffic back to the policy."""
    client = connect(config, coordinator)
    names: tuple[str, ...] = (what,)
    if dst is not None:
        pair = parse_host(what), parse_host(dst)
        names = tuple(p.name for p in client.intent().intent.pins if (p.src, p.dst) == pair)
        if not names:
            raise InputError(
                f"no pin is from {pair[0]} to {pair[1]}; 'trunkline intent' lists them"
            )
    outcome = client.change(remove=Removal(pins=names), dry_run=dry_run)
    report(outcome, f"Unpinned {', '.join(names)}.", as_json)


def _name_for(wanted: Pin, pins: Iterable[Pin]) -> str:
    """The name of the pin that this traffic has already, or else one that spells the traffic."""
    for each in pins:
        if replace(each, name="", path=wanted.path, trunk=wanted.trunk) == wanted:
            return each.name
    parts = [wanted.src, "to", wanted.dst]
    if wanted.protocol is not None:
        parts.append(protocol_name(wanted.protocol))
    if wanted.src_port is not None:
        parts.append(f"from-{wanted.src_port}")
    if wanted.dst_port is not None:
        parts.append(str(wanted.dst_port))
    name = "-".join(parts)
    return name if len(name) <= MAX_NAME_LENGTH else f"pin-{fingerprint(name)}"
