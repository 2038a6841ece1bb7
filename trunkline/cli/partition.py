"""``trunkline partition``: cuts a topology into domains and writes their configuration."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trunkline.cli import output
from trunkline.cli.topology_options import (
    TOPOLOGY_HELP,
    CapacityOption,
    EncodingOption,
    open_topology,
)
from trunkline.model.config import Address, Domain, LinkSettings, SwitchSettings
from trunkline.model.intent import Between, LinkEnd
from trunkline.model.topology import DEFAULT_POWER_STEPS_W, Link, Network

if TYPE_CHECKING:
    from trunkline.files.topology import Topology

_COORDINATOR = Address("127.0.0.1", 7400)
_FIRST_OPENFLOW_PORT = 6653
_MOST_DOMAINS = _COORDINATOR.port - _FIRST_OPENFLOW_PORT

app = typer.Typer()


@app.command(rich_help_panel=output.EXPERIMENT_PANEL)
def partition(
    topology: Annotated[str, typer.Argument(help=TOPOLOGY_HELP)],
    domains: Annotated[int, typer.Option(min=1, max=_MOST_DOMAINS, help="How many to make.")],
    out: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write here, and print a summary."),
    ] = None,
    capacity: CapacityOption = None,
    encoding: EncodingOption = None,
) -> None:
    """Cut a topology into balanced, connected domains, and write the configuration."""
    from trunkline.files.config_writing import deployment_to_yaml
    from trunkline.files.decoding import write_text
    from trunkline.model.text import counted
    from trunkline.policies.partition import partition as cut

    read = open_topology(topology, capacity, encoding)
    if read.encoding_doubt:
        print(f"trunkline: {read.encoding_doubt}", file=sys.stderr)
    network = read.network
    numbers = cut(network, domains)
    controllers = [f"controller-{number + 1}" for number in range(domains)]
    members = {
        f"domain-{number + 1}": Domain(
            # Each controller stands by for the domain before its own.
            tuple(dict.fromkeys((controllers[number], controllers[(number + 1) % domains]))),
            tuple(dpid for dpid in numbers if numbers[dpid] == number),
        )
        for number in range(domains)
    }
    text = deployment_to_yaml(
        {"root-1": _COORDINATOR},
        {n: Address("127.0.0.1", _FIRST_OPENFLOW_PORT + i) for i, n in enumerate(controllers)},
        members,
        _link_settings(read, keep_assumed=capacity is not None),
        _switch_settings(network),
    )
    if out is None:
        # A configuration is UTF-8, whatever the locale.
        sys.stdout.buffer.write(text.encode())
        return
    write_text(out, text)
    trunks = [k for k in network.links.values() if numbers[k.src.switch] != numbers[k.dst.switch]]
    rows = [
        (name, len(domain.switches), sum(numbers[k.src.switch] == number for k in trunks))
        for number, (name, domain) in enumerate(members.items())
    ]
    output.console.print(output.table(("domain", ">switches", ">trunks"), rows))
    output.say(f"Wrote {out}: {counted(domains, 'domain')}, {counted(len(trunks) // 2, 'trunk')}.")


def _link_settings(read: Topology, keep_assumed: bool) -> tuple[LinkSettings, ...]:
    """What the topology says of its links. Ports are named only where parallel links differ."""

    def settings(link: Link) -> tuple[float | None, tuple[float, ...]]:
        known = keep_assumed or link.src not in read.unstated_capacity
        # An entry holds for both directions, so the narrower one counts.
        capacity_bps = min(link.capacity_bps, read.network.links[link.dst].capacity_bps)
        own_power = link.power_steps_w != DEFAULT_POWER_STEPS_W
        return max(capacity_bps, 1e3) if known else None, link.power_steps_w if own_power else ()

    parallel: dict[tuple[int, int], list[Link]] = {}
    for link in read.network.links.values():
        if link.src < link.dst:
            parallel.setdefault((link.src.switch, link.dst.switch), []).append(link)
    entries = []
    for (a, b), links in parallel.items():
        if len(set(map(settings, links))) == 1:
            entries.append(LinkSettings(Between(LinkEnd(a), LinkEnd(b)), *settings(links[0])))
        else:
            entries += [
                LinkSettings(Between(LinkEnd(*k.src), LinkEnd(*k.dst)), *settings(k)) for k in links
            ]
    return tuple(entry for entry in entries if entry.capacity_bps or entry.power_steps_w)


def _switch_settings(network: Network) -> Mapping[int, SwitchSettings]:
    from trunkline.files.intent_checks import MAX_NAME_LENGTH
    from trunkline.files.names import unique_names

    def shortened(name: str) -> str:
        # This leaves room for the datapath id that tells two shortened names apart.
        return name if len(name) <= MAX_NAME_LENGTH else name[: MAX_NAME_LENGTH // 3].strip()

    ids = {dpid: str(dpid) for dpid in network.switches}
    names = unique_names({dpid: shortened(s.name) for dpid, s in network.switches.items()}, ids)
    settings = {
        dpid: SwitchSettings("" if names[dpid] == ids[dpid] else names[dpid], switch.power_w)
        for dpid, switch in network.switches.items()
    }
    return {dpid: each for dpid, each in settings.items() if each != SwitchSettings()}
