"""The commands for segments: groups of hosts that cannot reach each other."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.intent import listing
from trunkline.cli.intent.arguments import Switches
from trunkline.cli.operate import DryRunOption, report
from trunkline.cli.output import JsonOption
from trunkline.files.units import parse_host, parse_mac
from trunkline.files.wording import quoted
from trunkline.model.errors import InputError
from trunkline.model.intent import Intent, Segment
from trunkline.model.topology import Port
from trunkline.model.views import Removal

if TYPE_CHECKING:
    from trunkline.client import Client

app = typer.Typer(help="Keep groups of hosts from reaching each other.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="The segment's name.")]


@app.command()
def add(
    name: Name,
    members: Annotated[
        list[str],
        typer.Argument(help="Each SWITCH:PORT, a MAC address, or a known host's IP address."),
    ],
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Put hosts in a segment, which is made if it is new."""
    client = connect(config, coordinator)
    segment = _find(client, name) or Segment(name)
    wanted = [*segment.macs, *segment.ports, *(_member(client, text) for text in members)]
    outcome = client.change(Intent(segments=(_with(segment, wanted),)), dry_run=dry_run)
    report(outcome, f"Segment {name} is set.", as_json)


@app.command()
def remove(
    name: Name,
    members: Annotated[
        list[str] | None, typer.Argument(help="The members to take out. By default the segment.")
    ] = None,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Remove a segment, or some members. A host in no segment reaches every host."""
    client = connect(config, coordinator)
    if not members or (segment := _find(client, name)) is None:
        outcome = client.change(remove=Removal(segments=(name,)), dry_run=dry_run)
        report(outcome, f"Removed {name}.", as_json)
        return
    present: list[str | Port] = [*segment.macs, *segment.ports]
    leaving = [_member(client, text) for text in members]
    for member in leaving:
        if member not in present:
            raise InputError(f"{member} is not in {name}; see 'trunkline segment list'")
    segment = _with(segment, (member for member in present if member not in leaving))
    outcome = client.change(Intent(segments=(segment,)), dry_run=dry_run)
    report(outcome, f"Removed {', '.join(map(str, leaving))} from {name}.", as_json)


@app.command("list")
def list_segments(
    config: ConfigOption = None, coordinator: CoordinatorOption = None, as_json: JsonOption = False
) -> None:
    """List the segments and their members."""
    segments = connect(config, coordinator).intent().intent.segments
    listing.show(segments, listing.segments, "There is no segment.", as_json)


def _find(client: Client, name: str) -> Segment | None:
    return next((each for each in client.intent().intent.segments if each.name == name), None)


def _with(segment: Segment, members: Iterable[object]) -> Segment:
    once = dict.fromkeys(members)
    return replace(
        segment,
        macs=tuple(member for member in once if isinstance(member, str)),
        ports=tuple(member for member in once if isinstance(member, Port)),
    )


def _member(client: Client, text: str) -> str | Port:
    """A port or a MAC address. An IP address stands for the MAC address that has it now."""
    try:
        address = parse_host(text)
    except InputError:
        if text.count(":") in (1, 8):
            return Switches(client).port(text)
        raise InputError(
            f"{quoted(text)} is no member; give SWITCH:PORT, a MAC address or an IP address"
        ) from None
    try:
        return parse_mac(address)
    except InputError:
        for host in client.hosts():
            if address in host.addresses:
                return host.mac
    raise InputError(f"no host is known to have {address}; give its MAC address or its port")
