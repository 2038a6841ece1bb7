"""A tour of Trunkline on an emulated network. Every figure that it prints, it has just measured."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import typer
from rich.live import Live

from trunkline.cli import screens
from trunkline.cli.output import EXPERIMENT_PANEL, console, say
from trunkline.model.errors import TrunklineError
from trunkline.model.text import format_rate

if TYPE_CHECKING:
    from trunkline.lab import Lab
    from trunkline.lab.tcp import TcpRun

_PAIRS = [(f"h{n}", f"h{n + 5}") for n in range(1, 6)]
#: The transfers run for this long. The policy changes on the way, and then has time to settle.
_TRANSFER_S, _CHANGE_AT_S, _SETTLING_S = 22, 6, 8
_WARM_UP_S = 1
#: Transfers start and end this far apart at most, and the last have the trunks to themselves.
_SKEW_S = 2
_PINGS_AROUND_FAULT = 250

app = typer.Typer()


@app.command(rich_help_panel=EXPERIMENT_PANEL)
def demo() -> None:
    """Start two domains in the lab, fill their trunks, break things, and clean up. Needs root."""
    from trunkline.lab import Lab, networks

    _heading("Two domains, joined by three trunks of 20 Mbit/s")
    with Lab.start(networks.multitrunk(), policy="shortest") as lab:
        lab.wait_converged()
        _reach(lab)
        console.print(screens.status(lab.status()))
        _balance(lab)
        _break(lab)
    _heading("Done, and cleaned up. To explore by yourself: trunkline lab up")


def _heading(text: str) -> None:
    say()
    say(text, "bold cyan")


def _reach(lab: Lab) -> None:
    hosts = len(lab.blueprint.hosts)
    pairs = hosts * (hosts - 1)
    for family, ipv6 in (("IPv4", False), ("IPv6", True)):
        failed = lab.traffic.ping_all(ipv6=ipv6)
        say(f"{family}: {pairs - len(failed)} of {pairs} host pairs answer their first ping")
        if failed:
            raise TrunklineError(f"{failed[0][0]} cannot reach {failed[0][1]}")
    say()


def _balance(lab: Lab) -> None:
    _heading("Five host pairs send two TCP streams each. Policy: shortest")
    run = lab.traffic.start_tcp(_PAIRS, _TRANSFER_S, streams=2)
    started_s = time.monotonic()
    _watch(lab, run, started_s + _CHANGE_AT_S)
    _heading("The same streams. Policy: greedy")
    lab.client.set_policy("greedy")
    _watch(lab, run, started_s + _TRANSFER_S)

    transfers = run.wait().transfers

    def carried_bps(from_s: float, to_s: float) -> float:
        rates_bps = []
        for transfer in transfers:
            inside = [i for i in transfer.intervals if from_s <= (i.start_s + i.end_s) / 2 <= to_s]
            seconds = sum(i.end_s - i.start_s for i in inside)
            rates_bps.append(8 * sum(i.byte_count for i in inside) / seconds if inside else 0.0)
        return sum(rates_bps)

    say()
    for policy, window_s in (
        ("shortest", (_WARM_UP_S, _CHANGE_AT_S - _WARM_UP_S)),
        ("greedy", (_CHANGE_AT_S + _SETTLING_S, _TRANSFER_S - _SKEW_S)),
    ):
        say(f"Throughput under {policy + ':':<9} {format_rate(carried_bps(*window_s))}", "bold")


def _watch(lab: Lab, run: TcpRun, until_s: float) -> None:
    """Show the trunks live. In a pipe, only the last table is printed."""
    with Live(console=console, auto_refresh=False) as live:
        while run.running and time.monotonic() < until_s:
            trunks = [link for link in lab.client.topology().links if link.trunk]
            live.update(screens.trunks(trunks), refresh=True)
            time.sleep(0.5)
    if not console.is_terminal:
        say()


def _break(lab: Lab) -> None:
    _heading("h1 pings h6 500 times a second while things fail")
    lab.client.set_policy("shortest")
    before = lab.network.counters()
    lab.traffic.ping("h1", "h6", 200, interval_s=0.002)
    after = lab.network.counters()
    trunk = max(lab.blueprint.trunks, key=lambda k: after[k.a].tx_packets - before[k.a].tx_packets)
    _fail(lab, f"The trunk in use, {trunk}, is cut", lambda: lab.network.link_down(*trunk.ends))

    def master() -> str:
        return next(str(domain.master) for domain in lab.status().domains if domain.name == "west")

    old = master()
    _fail(lab, f"West's master, {old}, is killed", lambda: lab.control.kill(old))
    say(f"West's master is now {master()}.")


def _fail(lab: Lab, what: str, fault: Callable[[], None]) -> None:
    with lab.traffic.start_ping("h1", "h6") as pinger:
        pinger.wait_for_replies(_PINGS_AROUND_FAULT)
        fault()
        pinger.wait_for_replies(_PINGS_AROUND_FAULT)
        lab.wait_converged()
        result = pinger.stop()
    gap_ms = result.longest_gap_s * 1000
    say(f"{what}: {result.lost} of {result.sent} pings lost, longest gap {gap_ms:.0f} ms", "bold")
