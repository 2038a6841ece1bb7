"""``trunkline lab``: run an emulated network in the background, load it and break it."""

from __future__ import annotations

import signal
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from trunkline.cli.output import EXPERIMENT_PANEL, JsonOption, console, print_json, say, table
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.text import format_rate
from trunkline.model.topology import Port

if TYPE_CHECKING:
    from trunkline.lab import Lab
    from trunkline.lab.blueprint import End

_group = typer.Typer(help="Run an emulated network, load it and break it.", no_args_is_help=True)
app = typer.Typer()
app.add_typer(_group, name="lab", rich_help_panel=EXPERIMENT_PANEL)

Target = Annotated[
    str, typer.Argument(help="A process, such as west-1, root-1 or etcd-2, or a switch's number.")
]
Process = Annotated[str, typer.Argument(help="A process, such as west-1, root-1 or etcd-2.")]


class LinkChange(StrEnum):
    """What can be done to a link."""

    DOWN = "down"
    UP = "up"
    BLACKHOLE = "blackhole"


@_group.command()
def up(
    network: Annotated[
        str,
        typer.Argument(
            help="multitrunk, ring, mesh, fat-tree, single, split-domain, pinned-paths, "
            "a topology file, or a topohub name such as sndlib/nobel-germany."
        ),
    ] = "multitrunk",
    domains: Annotated[int | None, typer.Option(help="How many domains.")] = None,
    hosts: Annotated[
        int | None,
        typer.Option(help="Hosts per side (multitrunk), per domain (ring) or per switch."),
    ] = None,
    size: Annotated[
        int | None, typer.Option(help="Trunks (multitrunk), switches (mesh) or pods (fat-tree).")
    ] = None,
    capacity: Annotated[
        str | None,
        typer.Option(help="Of each trunk (multitrunk, ring) or link: 20Mbit, or 10M,20M,40M."),
    ] = None,
    delay: Annotated[
        list[str] | None, typer.Option(help="Delay a link, as in 1-4=20ms. Repeatable.")
    ] = None,
    policy: Annotated[str | None, typer.Option(help="The first policy.")] = None,
    coordinators: Annotated[
        int, typer.Option(min=1, max=9, help="With more than one, three etcd members run too.")
    ] = 1,
    bfd: Annotated[bool, typer.Option(help="Detect silent link failures with BFD.")] = False,
    control_plane: Annotated[
        bool, typer.Option(help="Start the coordinators and controllers.")
    ] = True,
) -> None:
    """Start a lab, and return once it has converged. It runs until `trunkline lab down`."""
    from trunkline.files.units import parse_duration, parse_rate
    from trunkline.lab import Lab, networks, running

    if running.config_of_running_lab():
        raise TrunklineError("a lab is already running; end it with `trunkline lab down`")
    rates_bps = [parse_rate(rate) for rate in capacity.split(",")] if capacity else None
    blueprint = networks.named(network, domains=domains, hosts=hosts, size=size, capacity=rates_bps)
    for setting in delay or ():
        ends, _, duration = setting.partition("=")
        a, _, b = ends.partition("-")
        if not (a and b and duration):
            raise InputError(f"--delay {setting} is not a link and a time; write 1-4=20ms")
        blueprint = blueprint.with_link(_end(a), _end(b), delay_s=parse_duration(duration))
    lab = Lab.start(
        blueprint, policy=policy, coordinators=coordinators, control_plane=control_plane, bfd=bfd
    )
    try:
        if control_plane:
            with console.status("Waiting for the network to converge"):
                lab.wait_converged(60 + 2 * len(blueprint.switches))
        lab.detach()
    except BaseException:
        lab.close()
        raise
    say(
        f"The lab is up. Domains: {len(blueprint.domains)}, switches: {len(blueprint.switches)}, "
        f"links: {len(blueprint.links)}, hosts: {len(blueprint.hosts)}."
    )
    say(f"Configuration and logs: {lab.directory}")
    if control_plane:
        say(f"Dashboard: http://{lab.address(lab.status().leader or 'root-1', 'dashboard')}/")


@_group.command()
def down() -> None:
    """End the lab, and remove all that it made."""
    from trunkline.lab.running import config_of_running_lab

    if config_of_running_lab():
        _lab().close()
        say("The lab is down.")
    else:
        say("No lab is running.")


@_group.command()
def status(as_json: JsonOption = False) -> None:
    """Show the lab's processes, hosts, links and faults as they really are."""
    lab = _lab()
    blueprint, faults, states = lab.blueprint, lab.network.faults(), lab.control.states()
    hosts = [
        {"name": h.name, "port": str(h.port), "mac": h.mac, "ip": h.ip, "ip6": h.ip6}
        for h in blueprint.hosts
    ]
    links = [
        {
            "a": str(link.a),
            "b": str(link.b),
            "state": faults.condition(*link.ends),
            "capacity_bps": link.capacity_bps,
            "delay_s": link.delay_s,
        }
        for link in blueprint.links
    ]
    switches = {"killed": sorted(faults.killed), "disconnected": sorted(faults.disconnected)}
    if as_json:
        shown = {"processes": states, "hosts": hosts, "links": links, "switches": switches}
        print_json({"config": str(lab.config_path), **shown})
        return
    link_rows = (
        (
            link.a,
            link.b,
            faults.condition(*link.ends),
            format_rate(link.capacity_bps) if link.capacity_bps else "",
            f"{link.delay_s * 1e3:g} ms" if link.delay_s else "",
        )
        for link in blueprint.links
    )
    for made in (
        table(["Process", "State"], states.items()),
        table(["Host", "Port", "MAC", "IPv4", "IPv6"], (list(host.values()) for host in hosts)),
        table(["From", "To", "State", ">Capacity", ">Delay"], link_rows),
    ):
        console.print(made, "")
    for state, dpids in switches.items():
        if dpids:
            say(f"Switches {state}: {', '.join(map(str, dpids))}")
    say(f"Configuration and logs: {lab.directory}")


@_group.command("exec", context_settings={"allow_interspersed_args": False})
def execute(
    where: Annotated[str, typer.Argument(help="A host such as h1, or `switches`.")],
    command: Annotated[list[str], typer.Argument(help="In it, a host's name means its address.")],
) -> None:
    """Run a command in a host, or beside the switches, and exit with its status.

    For example `exec h1 ping -c 3 h6`, or `exec switches ovs-ofctl -O OpenFlow13 dump-flows s1`.
    """
    lab = _lab()
    address = {host.name: host.ip for host in lab.blueprint.hosts}
    argv = [address.get(word, word) for word in command[command[0] == "--" :]]
    if not argv:
        raise InputError("there is no command to run; try `trunkline lab exec h1 ip address`")
    child = (lab.inside if where == "switches" else lab.host(where)).spawn(argv, stdin=None)
    # The terminal sends Ctrl-C to the command too, which decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: child.send_signal(number))
    code = child.wait()
    raise typer.Exit(code if code >= 0 else 128 - code)


@_group.command()
def link(
    a: Annotated[str, typer.Argument(help="A switch, or SWITCH:PORT for one of parallel links.")],
    b: Annotated[str, typer.Argument(help="The other end.")],
    change: Annotated[LinkChange, typer.Argument(help="`up` undoes both of the others.")],
    one_way: Annotated[bool, typer.Option("--one-way", help="Blackhole from A to B only.")] = False,
) -> None:
    """Cut a link, make it drop everything while its carrier stays, or mend it."""
    if one_way and change != LinkChange.BLACKHOLE:
        raise InputError(f"a link goes {change} both ways; --one-way is for blackhole")
    ends, network = (_end(a), _end(b)), _lab().network
    if change == LinkChange.BLACKHOLE:
        network.blackhole(*ends, one_way=one_way)
    else:
        (network.link_down if change == LinkChange.DOWN else network.restore)(*ends)


@_group.command()
def kill(
    target: Target,
    gently: Annotated[bool, typer.Option("--term", help="Send a process SIGTERM.")] = False,
) -> None:
    """Kill a process with SIGKILL, or take a switch away."""
    lab = _lab()
    if target.isdecimal():
        lab.network.kill_switch(int(target))
    elif gently:
        lab.control.stop(target)
    else:
        lab.control.kill(target)


@_group.command()
def start(target: Target) -> None:
    """Start a process or a switch that was killed. A switch returns with empty tables."""
    lab = _lab()
    if not target.isdecimal():
        lab.control.start(target)
    elif int(target) in lab.network.faults().killed or int(target) not in lab.blueprint.switches:
        lab.network.restart_switch(int(target))


@_group.command()
def freeze(process: Process) -> None:
    """Suspend a process. Its connections stay open."""
    _lab().control.freeze(process)


@_group.command()
def thaw(process: Process) -> None:
    """Let a frozen process run on."""
    _lab().control.thaw(process)


@_group.command()
def partition(target: Target) -> None:
    """Cut a process off from everything, or a switch from its controllers."""
    if target.isdecimal():
        _lab().network.disconnect_switch(int(target))
    else:
        _lab().control.partition(target)


@_group.command()
def heal(target: Target) -> None:
    """End the partition of a process or a switch."""
    if target.isdecimal():
        _lab().network.reconnect_switch(int(target))
    else:
        _lab().control.heal(target)


@_group.command()
def move(
    host: Annotated[str, typer.Argument(help="Such as h1.")],
    switch: Annotated[int, typer.Argument(help="Its new switch.")],
) -> None:
    """Plug a host into another switch."""
    say(f"{host} is on port {_lab().network.move_host(host, switch).port}.")


@_group.command("ping-all")
def ping_all(ipv6: Annotated[bool, typer.Option("--ipv6", "-6", help="Use IPv6.")] = False) -> None:
    """Send one ping between every pair of hosts. Fails if any is unanswered."""
    if failed := _lab().traffic.ping_all(ipv6=ipv6):
        shown = ", ".join(f"{src} > {dst}" for src, dst in failed[:10])
        raise TrunklineError(f"{len(failed)} pairs got no reply, among them {shown}")
    say("Every pair of hosts replied.")


@_group.command()
def traffic(
    flows: Annotated[
        list[str],
        typer.Argument(help="h1:h6 for TCP, h1:h6=10M for UDP, h1:h6=19M,4M,10M for a schedule."),
    ],
    duration: Annotated[
        str | None, typer.Option(help="By default 10s, or the longest schedule.")
    ] = None,
    step: Annotated[str, typer.Option(help="How long each rate of a schedule lasts.")] = "5s",
    streams: Annotated[int, typer.Option(min=1, max=128, help="TCP connections per pair.")] = 1,
    dscp: Annotated[int, typer.Option(min=0, max=63, help="Such as 46 for EF.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Send TCP and UDP flows at the same time, and show what arrived."""
    from trunkline.files.units import parse_duration, parse_rate
    from trunkline.lab.udp import UdpFlow

    step_s, tcp_pairs, udp_flows = parse_duration(step), [], []
    for flow in flows:
        pair, is_udp, rates = flow.partition("=")
        src, _, dst = pair.partition(":")
        if not (src and dst):
            raise InputError(f"{flow!r} is not a flow; write h1:h6 for TCP or h1:h6=10M for UDP")
        if is_udp:
            udp_flows.append(UdpFlow(src, dst, [*map(parse_rate, rates.split(","))], step_s, dscp))
        else:
            tcp_pairs.append((src, dst))
    schedules_s = [step_s * len(flow.schedule_bps) for flow in udp_flows]
    duration_s = parse_duration(duration) if duration else max([10.0, *schedules_s])
    if not 0 < duration_s <= 86400:
        raise InputError(f"cannot send for {duration_s:g} s; give a time above 0 and within a day")

    sender = _lab().traffic
    with (
        sender.start_tcp(tcp_pairs, duration_s, streams=streams, dscp=dscp) as tcp,
        sender.start_udp(udp_flows, duration_s) as udp,
        console.status(f"Sending for {duration_s:g} s"),
    ):
        rows: list[tuple[str, str, str, float, float | None]] = [
            *(("tcp", t.src, t.dst, t.rate_bps(), None) for t in tcp.wait().transfers),
            *(("udp", r.flow.src, r.flow.dst, r.rate_bps(), r.loss()) for r in udp.wait()),
        ]
    if as_json:
        keys = ("protocol", "src", "dst", "rate_bps", "loss")
        print_json([dict(zip(keys, row, strict=True)) for row in rows])
        return
    cells = [
        (*names, format_rate(rate_bps), "" if loss is None else f"{loss:.2%}")
        for *names, rate_bps, loss in rows
    ]
    console.print(table(["Protocol", "From", "To", ">Arrived", ">Lost"], cells))
    say(f"Total: {format_rate(sum(row[3] for row in rows))}")


def _lab() -> Lab:
    from trunkline.lab import Lab

    return Lab.attach()


def _end(text: str) -> End:
    from trunkline.files.units import parse_link_end

    end = parse_link_end(text)
    return end.switch if end.port is None else Port(end.switch, end.port)
