"""Trunkline beside Faucet, and beside static rules as the floor, on the multitrunk network.

Each repeat gives each contender a new lab. They take turns, so that a machine whose speed drifts
treats them alike, and the same code takes every contender's figures.
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import NamedTuple

from benchmarks.contenders.contender import Contender
from benchmarks.contenders.faucet import Faucet
from benchmarks.contenders.static import StaticRules
from benchmarks.contenders.trunkline import Trunkline
from benchmarks.figures import Report, Spread
from benchmarks.live.options import count
from benchmarks.live.pings import PATIENCE_S, busiest, ping_through
from trunkline.lab import Lab, networks, prerequisites
from trunkline.lab.blueprint import Blueprint, LabHost
from trunkline.lab.commands import wait_for
from trunkline.lab.traffic import Pair
from trunkline.model.errors import TrunklineError
from trunkline.model.topology import Port

CONTENDERS: Mapping[str, type[Contender]] = {
    "trunkline": Trunkline,
    "faucet": Faucet,
    "static": StaticRules,
}
HOSTS = [f"h{number}" for number in range(1, 11)]
PAIRS = list(zip(HOSTS[:5], HOSTS[5:], strict=True))
#: Each switch with a host has a second one, which says nothing before its first ping.
NEW_PAIRS = [(f"h{number}", f"h{number + 5}") for number in range(11, 16)]
STREAMS_PER_PAIR = 2
TRANSFER_S, WARM_UP_S = 10, 4


class Ratio(NamedTuple):
    """One contender's figure over another's, and its target."""

    above: str
    below: str
    at_least: float | None = None
    at_most: float | None = None


class Figure(NamedTuple):
    """A row of the comparison. Samples are multiplied by ``scale`` to give ``unit``."""

    title: str
    unit: str
    scale: float
    ratios: tuple[Ratio, ...]


FIGURES = {
    "throughput": Figure(
        "Throughput across the trunks",
        "Mbit/s",
        1e-6,
        (
            Ratio(Trunkline.name, StaticRules.name, at_least=0.97),
            Ratio(Trunkline.name, Faucet.name),
        ),
    ),
    "outage": Figure(
        "Outage when the busy trunk goes down",
        "ms",
        1e3,
        (Ratio(Trunkline.name, StaticRules.name, at_most=2), Ratio(Faucet.name, Trunkline.name)),
    ),
    "first-ping": Figure(
        "First ping between two new hosts, with its ARP",
        "ms",
        1e3,
        (Ratio(Trunkline.name, Faucet.name, at_most=1), Ratio(Trunkline.name, StaticRules.name)),
    ),
    "start": Figure(
        "Switches connected to all pairs reachable",
        "s",
        1,
        (Ratio(Faucet.name, Trunkline.name, at_least=4),),
    ),
}


def add_arguments(parser: argparse._ArgumentGroup) -> None:
    """This benchmark's options."""
    parser.add_argument(
        "--peers-repeats", type=count, default=3, metavar="N", help="labs for each contender (3)"
    )
    parser.add_argument(
        "--contender", action="append", choices=CONTENDERS, help="only this one; may be given again"
    )
    parser.add_argument(
        "--peers-figure", action="append", choices=FIGURES, help="only this one; may be given again"
    )


def run(arguments: argparse.Namespace) -> bool:
    """Measure the contenders, and judge each ratio whose two sides were measured."""
    prerequisites.require()
    contenders = [make() for n, make in CONTENDERS.items() if n in (arguments.contender or [n])]
    figures = {name: f for name, f in FIGURES.items() if name in (arguments.peers_figure or [name])}
    samples: dict[str, dict[str, list[float]]] = {name: defaultdict(list) for name in figures}
    report = Report()
    for repeat in range(1, arguments.peers_repeats + 1):
        for contender in contenders:
            print(f"Repeat {repeat} of {arguments.peers_repeats}: {contender.name}", flush=True)
            try:
                for name, value in _measure(contender, figures):
                    samples[name][contender.name].append(value * figures[name].scale)
            except TrunklineError as error:
                # The other labs' figures are still worth having, but the comparison is not whole.
                print(f"  FAILED: {error}", flush=True)
                report.holds = False

    for name, figure in figures.items():
        report.heading(figure.title)
        spreads = {who: Spread.of(values) for who, values in samples[name].items()}
        for who, spread in spreads.items():
            report.figure(who, spread, figure.unit)
        for above, below, at_least, at_most in figure.ratios:
            if above in spreads and below in spreads:
                ratio = spreads[above] / spreads[below]
                report.figure(f"{above} / {below}", ratio, at_least=at_least, at_most=at_most)
            elif at_least or at_most:
                print(f"  {above} / {below} is not judged, for that takes both contenders")
    return report.holds


def _measure(contender: Contender, figures: Collection[str]) -> Iterator[tuple[str, float]]:
    with Lab.start(_network(), control_plane=False) as lab:
        lab.network.set_controllers([])
        ports = contender.start(lab)
        began_s = time.monotonic()
        if ports:
            lab.network.set_controllers(ports)
        _wait_for_all_pairs(lab)
        if ports and "start" in figures:
            yield "start", time.monotonic() - began_s

        contender.settle(lab)
        _wait_for_all_pairs(lab)
        if "first-ping" in figures:
            for pair in NEW_PAIRS:
                time.sleep(0.3)  # The contender is not to be busy with the hosts before these.
                yield "first-ping", _first_ping_s(lab, pair)
        if "throughput" in figures:
            carried = lab.traffic.tcp(PAIRS, TRANSFER_S, streams=STREAMS_PER_PAIR)
            yield "throughput", carried.rate_bps(WARM_UP_S)
        for cut in range(contender.cuts if "outage" in figures else 0):
            pair = PAIRS[cut]
            ends = busiest(lab, pair, lab.blueprint.trunks).ends
            pings = ping_through(lab, pair, partial(lab.network.link_down, *ends))
            yield "outage", pings.longest_gap_s
            if cut + 1 < contender.cuts:
                lab.network.link_up(*ends)
                contender.settle(lab)


def _network() -> Blueprint:
    plain = networks.multitrunk()
    newcomers = (
        LabHost(len(HOSTS) + host.number, Port(host.port.switch, host.port.number + 1), silent=True)
        for host in plain.hosts
    )
    return replace(plain, hosts=(*plain.hosts, *newcomers))


def _wait_for_all_pairs(lab: Lab) -> None:
    """Return once one round of pings between all pairs has lost none.

    A contender must not be buried in ARP requests while it starts. So one pair that has failed
    goes ahead of each round, and tries as seldom as an error of 3 % in the time allows.
    """
    began_s, everyone = time.monotonic(), list(permutations(HOSTS, 2))
    scout = PAIRS[0]

    def all_answered() -> bool:
        nonlocal scout
        timeout_s = max(0.04, 0.03 * (time.monotonic() - began_s))
        failed = lab.traffic.ping_all([scout], timeout_s=timeout_s)
        if failed := failed or lab.traffic.ping_all(everyone, timeout_s=0.2):
            scout = failed[0]
            # Or the kernel would wait a second before it asked for the address again.
            lab.traffic.forget_neighbours(*{host for pair in failed for host in pair})
        return not failed

    wait_for(all_answered, "all pairs to reach each other", PATIENCE_S)


def _first_ping_s(lab: Lab, pair: Pair) -> float:
    """The first ping's round trip. One that is lost adds the second that was waited for it."""
    for lost in range(int(PATIENCE_S)):
        if rtts_s := lab.traffic.ping(*pair, timeout_s=1.0).rtts_s:
            return lost + rtts_s[0]
    raise TrunklineError(f"the new host {pair[0]} does not reach {pair[1]}")
