"""The commands that look after a deployment: certificates, backups, and waiting for health."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from datetime import timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trunkline.cli.connection import ConfigOption, CoordinatorOption, connect
from trunkline.cli.operate import DryRunOption, report
from trunkline.cli.output import JsonOption, console, print_json, say, table
from trunkline.cli.processes import FileOption
from trunkline.model.errors import InputError, TrunklineError

if TYPE_CHECKING:
    from trunkline.client import Client
    from trunkline.rpc.identity import Identity

app = typer.Typer()
_PANEL = "Look after a deployment"
_POLL_S = 0.1


class AddedRole(StrEnum):
    """The roles whose holders the configuration need not name."""

    ADMIN = "admin"
    VIEWER = "viewer"
    SWITCH = "switch"


@app.command(rich_help_panel=_PANEL)
def certs(
    config: FileOption,
    add: Annotated[
        str | None, typer.Option(metavar="NAME", help="Also make one for a person or a machine.")
    ] = None,
    role: Annotated[AddedRole | None, typer.Option(help="The role of the one to add.")] = None,
    switches: Annotated[
        str | None,
        typer.Option(metavar="DPID,...", help="The datapath ids that an added switch may claim."),
    ] = None,
    renew: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Replace this one and its key. May be repeated."),
    ] = None,
    renew_all: Annotated[
        bool, typer.Option("--renew-all", help="Replace all but the CAs.")
    ] = False,
    days: Annotated[int, typer.Option(min=1, max=7300, help="How long new ones last.")] = 730,
    as_json: JsonOption = False,
) -> None:
    """Make the CAs and each certificate that is missing, and list them all.

    Exits with 1 if one that was left as it is cannot be used.
    """
    from trunkline.files.config import load_config
    from trunkline.rpc.issuing import issue_certificates

    loaded = load_config(config)
    holdings = issue_certificates(
        loaded,
        add=_to_add(add, role, switches),
        renew=renew or (),
        renew_all=renew_all,
        lifetime=timedelta(days=days),
    )
    if as_json:
        print_json(holdings)
    else:
        rows = (
            (h.file, h.role, h.expires, h.problem or ("made" if h.made else "kept"))
            for h in holdings
        )
        console.print(table(("certificate", "role", "expires", "state"), rows))
        say(f"They are in {loaded.tls_dir}. Copy neither ca.key to any other machine.")
    if any(holding.problem for holding in holdings):
        raise typer.Exit(1)


@app.command(rich_help_panel=_PANEL)
def backup(
    file: Annotated[Path, typer.Argument(help="The file to write, or to replace.")],
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Save the running configuration and all intent to a file."""
    from trunkline.rpc.backup_file import FORMAT, write_backup

    write_backup(file, connect(config, coordinator).backup())
    if as_json:
        print_json({"file": str(file), "format": FORMAT})
    else:
        say(f"The configuration and the intent are saved in {file}.")


@app.command(rich_help_panel=_PANEL)
def restore(
    file: Annotated[Path, typer.Argument(help="A file from 'trunkline backup'.")],
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace intent that was set at run time.")
    ] = False,
    dry_run: DryRunOption = False,
    as_json: JsonOption = False,
) -> None:
    """Put the configuration and the intent of a backup in force."""
    from trunkline.rpc.backup_file import read_backup

    saved = read_backup(file)
    try:
        outcome = connect(config, coordinator).restore(saved, dry_run=dry_run, force=force)
    except InputError as error:
        raise InputError(f"{file} was not restored: {error}") from None
    report(outcome, f"{file} is restored.", as_json)


@app.command(rich_help_panel=_PANEL)
def wait(
    config: FileOption,
    timeout: Annotated[float, typer.Option(min=0, help="Give up after so many seconds.")] = 60.0,
) -> None:
    """Wait until the network has converged with every coordinator, controller and switch."""
    from trunkline.client import Client, NoLeaderError
    from trunkline.files.config import load_config

    coordinators, deadline_s = load_config(config).coordinators, time.monotonic() + timeout
    with Client.from_config(config) as client:
        while True:
            try:
                lacking = list(dict.fromkeys(_lacking(client, coordinators)))
            except NoLeaderError as error:
                lacking = [str(error)]
            if not lacking:
                break
            if time.monotonic() >= deadline_s:
                raise TrunklineError(f"not ready after {timeout:g} s: {'; '.join(lacking)}")
            time.sleep(_POLL_S)
    say("The network has converged, with every coordinator, controller and switch.")


def _lacking(client: Client, coordinators: Iterable[str]) -> Iterator[str]:
    status = client.status()
    if not status.leader_epoch:
        yield from status.problems or ("no coordinator leads",)
        return
    yield from (f"coordinator {c} is away" for c in coordinators if c not in status.coordinators)
    listed = client.backup().network.domains
    for domain in status.domains:
        expected = listed[domain.name].controllers if domain.name in listed else ()
        present = (domain.master, *domain.standbys)
        yield from (f"controller {c} is away" for c in expected if c not in present)
        if domain.switches < domain.listed_switches:
            yield f"{domain.name} has {domain.switches} of {domain.listed_switches} switches"
    if not status.converged:
        yield "the network has not converged"


def _to_add(name: str | None, role: AddedRole | None, switches: str | None) -> list[Identity]:
    from trunkline.files.units import parse_dpid
    from trunkline.rpc.identity import Identity, Role

    if (name is None) != (role is None):
        raise InputError("--add and --role go together, as in --add alice --role admin")
    if (role is AddedRole.SWITCH) != bool(switches):
        raise InputError("--role switch and --switches go together, as in --switches 1,2")
    if name is None or role is None:
        return []
    dpids = map(parse_dpid, switches.split(",")) if switches else ()
    return [Identity(Role(role), name, frozenset(dpids))]
