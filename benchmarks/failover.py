"""What each kind of failure costs a stream of pings, and how long the recovery takes.

The network is multitrunk, with the default policy, two coordinators and three etcd members.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence

from benchmarks.figures import Report
from benchmarks.live import faults
from benchmarks.live.options import count
from benchmarks.live.readings import Reading, print_readings
from trunkline.lab import Lab, networks

WITH_BFD = "silent-bfd"
#: Faults of links alternate with the others, so that no link is damped for flapping.
FAULTS: dict[str, Callable[[Lab], list[Reading]]] = {
    "trunk": faults.cut_trunk,
    "master-killed": faults.kill_master,
    "inner-link": faults.cut_inner_link,
    "master-frozen": faults.freeze_master,
    "silent": faults.blackhole,
    "leader": faults.kill_leader,
    "transit-switch": faults.kill_transit_switch,
    "etcd": faults.kill_etcd_leader,
    "restarted-switch": faults.restart_edge_switch,
    "moved-host": faults.move_host,
    "wiped-switch": faults.wipe_edge_switch,
    "no-control-plane": faults.cut_unattended,
    WITH_BFD: faults.blackhole_with_bfd,
}


def add_arguments(parser: argparse._ArgumentGroup) -> None:
    """This benchmark's options."""
    parser.add_argument(
        "--failover-repeats", type=count, default=3, metavar="N", help="trials of each fault (3)"
    )
    parser.add_argument(
        "--fault",
        action="append",
        choices=FAULTS,
        metavar="NAME",
        help=f"only this fault, of {', '.join(FAULTS)}; may be given again",
    )


def run(arguments: argparse.Namespace) -> bool:
    """Try every fault. The one that needs BFD gets a lab of its own."""
    report = Report()
    for bfd in (False, True):
        chosen = [n for n in FAULTS if n in (arguments.fault or FAULTS) and (n == WITH_BFD) == bfd]
        if chosen:
            for name, readings in _try(chosen, arguments.failover_repeats, bfd=bfd).items():
                report.heading(f"{name}: {FAULTS[name].__doc__}")
                print_readings(report, readings)
    return report.holds


def _try(names: Sequence[str], repeats: int, *, bfd: bool) -> dict[str, list[Reading]]:
    readings: dict[str, list[Reading]] = {name: [] for name in names}
    blueprint = networks.multitrunk().with_silent_hosts(faults.MOVER)
    with Lab.start(blueprint, coordinators=2, bfd=bfd) as lab:
        for trial in range(1, repeats + 1):
            print(f"Trial {trial} of {repeats}{', with BFD' if bfd else ''}", flush=True)
            for name in names:
                faults.mend(lab)
                lab.traffic.ping(*faults.PAIR, 10)  # So that both hosts are known.
                readings[name] += FAULTS[name](lab)
    return readings
