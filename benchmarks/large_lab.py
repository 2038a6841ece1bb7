"""A network of 100 real Open vSwitch switches in 5 domains: it converges, and failover holds.

On the userspace datapath one thread forwards for all the switches, so the times say as much about
that thread as about Trunkline.
"""

from __future__ import annotations

import argparse
import random
import socket
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

import networkx as nx

from benchmarks.figures import Report
from benchmarks.live import faults
from benchmarks.live.options import count
from benchmarks.live.pings import busiest, ping_through
from benchmarks.live.readings import Reading, damage, print_readings
from trunkline.lab import Lab, networks
from trunkline.lab.blueprint import Blueprint, Cable
from trunkline.lab.traffic import Pair
from trunkline.model.errors import InputError

DOMAINS = 5
_CONVERGENCE_S = 180.0
_BROADCAST_TO = ("10.0.255.255", 9999)


def add_arguments(parser: argparse._ArgumentGroup) -> None:
    """This benchmark's options."""
    parser.add_argument(
        "--lab-topology",
        default="gabriel/100/0",
        metavar="NAME",
        help="a topology file or a topohub name (gabriel/100/0)",
    )
    parser.add_argument(
        "--lab-host-share",
        type=float,
        default=0.3,
        metavar="SHARE",
        help="the share of each domain's switches that have a host (0.3)",
    )
    parser.add_argument(
        "--lab-repeats", type=count, default=3, metavar="N", help="trials of each fault (3)"
    )


def run(arguments: argparse.Namespace) -> bool:
    """Start the network, check that it forwards, and make it fail."""
    blueprint = _network(arguments.lab_topology, arguments.lab_host_share)
    hosts = len(blueprint.hosts)
    report = Report()
    report.heading(
        f"{arguments.lab_topology}: {len(blueprint.switches)} switches in {DOMAINS} domains, "
        f"{len(blueprint.links)} links of which {len(blueprint.trunks)} trunks, {hosts} hosts"
    )
    with Lab.start(blueprint, control_plane=False) as lab:
        began_s = time.monotonic()
        lab.control.start(*lab.control.names())
        lab.wait_converged(_CONVERGENCE_S)
        report.figure("processes started to converged", time.monotonic() - began_s, "s")
        unanswered = len(lab.traffic.ping_all())
        report.figure(f"first pings unanswered, of {hosts * (hosts - 1)}", unanswered, at_most=0)
        copies = _broadcast_from_each(lab).values()
        wrong = sum(number != 1 for number in copies)
        report.figure(f"broadcasts not received once, of {len(copies)}", wrong, at_most=0)
        alarms = [event.message for event in lab.client.events() if event.warning]
        report.figure("warnings, with nothing broken", len(alarms), at_most=0)
        for message in alarms[:5]:
            print(f"    {message}")

        pairs = [_pair(blueprint, trial) for trial in range(arguments.lab_repeats)]
        trunks, readings = _trunks_with_a_detour(blueprint), list[Reading]()
        report.heading("The busy trunk is cut")
        for pair in pairs:
            faults.mend(lab)
            readings += faults.cut(lab, pair, trunks, poll_s=0.05)
        print_readings(report, readings)

        report.heading("A master is killed")
        readings = []
        for pair in pairs:
            faults.mend(lab)
            faults.spread_masters(lab)
            readings += faults.depose(lab, pair, lab.control.kill, at_most_s=None)
        print_readings(report, readings)

        report.heading("The busy trunk is cut with the control plane dead: the switches' own floor")
        readings = []
        faults.mend(lab)
        lab.control.kill(*lab.control.names())
        for pair in pairs:
            ends = busiest(lab, pair, trunks).ends
            readings += damage(ping_through(lab, pair, partial(lab.network.link_down, *ends)))
            lab.network.link_up(*ends)
            time.sleep(1)  # For the switches to see the carrier.
        print_readings(report, readings)
    return report.holds


def _network(topology: str, host_share: float) -> Blueprint:
    if not 0 < host_share <= 1:
        raise InputError(f"--lab-host-share {host_share:g} is no share; give above 0, up to 1")
    full = networks.from_topology(topology, DOMAINS)
    draw = random.Random(0)
    chosen = {
        dpid
        for switches in full.domains.values()
        for dpid in draw.sample(switches, max(1, round(host_share * len(switches))))
    }
    kept = (host for host in full.hosts if host.port.switch in chosen)
    return replace(full, hosts=tuple(replace(h, number=i) for i, h in enumerate(kept, 1)))


def _pair(blueprint: Blueprint, trial: int) -> Pair:
    """Hosts of two domains, and of other domains in each trial."""
    one_of_each = [
        next(host.name for host in blueprint.hosts if host.port.switch in switches)
        for switches in blueprint.domains.values()
    ]
    return one_of_each[trial % DOMAINS], one_of_each[(trial + 2) % DOMAINS]


def _trunks_with_a_detour(blueprint: Blueprint) -> list[Cable]:
    graph: nx.MultiGraph[int] = nx.MultiGraph((k.a.switch, k.b.switch) for k in blueprint.links)

    def has_detour(a: int, b: int) -> bool:
        rest = graph.copy()
        rest.remove_edge(a, b)
        return nx.has_path(rest, a, b)

    return [trunk for trunk in blueprint.trunks if has_detour(trunk.a.switch, trunk.b.switch)]


def _broadcast_from_each(lab: Lab) -> dict[Pair, int]:
    """How many copies of each host's one broadcast each other host received."""
    names = [host.name for host in lab.blueprint.hosts]
    heard: Counter[Pair] = Counter()
    with ExitStack() as opened:
        sockets = {}
        for name in names:
            sockets[name] = own = lab.host(name).socket(socket.AF_INET, socket.SOCK_DGRAM)
            opened.enter_context(own)
            own.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            own.bind(("", _BROADCAST_TO[1]))
        for name, own in sockets.items():
            own.sendto(name.encode(), _BROADCAST_TO)
            time.sleep(0.02)
        time.sleep(2)  # For stragglers, and for duplicates.
        for name, own in sockets.items():
            with suppress(BlockingIOError):
                # A loop would never let the socket run dry.
                for _ in range(10 * len(names)):
                    heard[own.recv(16, socket.MSG_DONTWAIT).decode(), name] += 1
    return {(src, dst): heard[src, dst] for src in names for dst in names if src != dst}
