"""Hosts, flows and links come and go for a long time, and nothing may pile up.

The first third of the run is for warming up. A figure is flat if its peak in the last third is
within a tenth of its peak in the middle third. Peaks, because etcd's size is a sawtooth.
Its history is first compacted after two minutes, so a run of less than six does not judge it.
Its memory grows until it holds its last 6,000 writes, which takes about twelve.
"""

from __future__ import annotations

import argparse
import itertools
import random
import time

from benchmarks.emulated.processes import COORDINATOR, ETCD
from benchmarks.emulated.shape import Size
from benchmarks.emulated.testbed import Testbed
from benchmarks.figures import Report
from trunkline.dataplane.pipeline import Table
from trunkline.lab.blueprint import Cable
from trunkline.model.errors import InputError

_HOSTS_PER_S, _FLOWS_PER_S, _LINK_EVENT_S = 5, 50, 3
#: Hosts that have left are forgotten sooner than by default, so that the numbers level off early.
_CONFIG = {"timers": {"host_idle": "5s", "audit_interval": "5s"}}
_FAILING_LINKS = 20
_FLAT = 1.1
_ETCD_LEVEL_S = 120
_SAMPLES, _SHOWN = 60, 12


def add_arguments(parser: argparse._ArgumentGroup) -> None:
    """The options."""
    parser.add_argument(
        "--soak-minutes",
        type=float,
        default=20.0,
        metavar="MINUTES",
        help="how long to go on (default: %(default)g)",
    )
    parser.add_argument(
        "--soak-size",
        type=Size.parse,
        default=Size(100, 5, 1000),
        metavar="SWITCHES,DOMAINS,HOSTS",
        help="the network (default: 100,5,1000)",
    )


def run(arguments: argparse.Namespace) -> bool:
    """Churn, and judge whether each figure has stayed flat."""
    seconds, size, report = round(arguments.soak_minutes * 60), arguments.soak_size, Report()
    if seconds < _SAMPLES:
        raise InputError("a soak that short has no time to level off; give it at least 1 minute")
    with Testbed.started(size, arguments.edge_share, arguments.patience, _CONFIG) as bed:
        report.heading(
            f"{size}\n{bed.describe()}\nEach second {_HOSTS_PER_S} hosts are replaced and "
            f"{_FLOWS_PER_S} flows open; every {_LINK_EVENT_S} s a link fails or returns\n"
        )
        bed.connect()
        bed.learn_hosts(size.hosts)
        samples = _churn(bed, seconds)
        bed.converge()

        report.heading("The last third's peak over the middle third's")
        third = len(samples) // 3
        for name in samples[0]:
            middle, last = (
                max(sample[name] for sample in part)
                for part in (samples[-2 * third : -third], samples[-third:])
            )
            if name.startswith("etcd") and seconds < 3 * _ETCD_LEVEL_S:
                report.figure(f"{name} (too early to judge)", last / middle, "times")
            else:
                report.figure(name, last / middle, "times", at_most=_FLAT)
        bed.report_timeouts(report)
    return report.holds


def _churn(bed: Testbed, seconds: int) -> list[dict[str, float]]:
    # Links differ much in what their failure changes, so each third of the run gets the same ones.
    failing = itertools.cycle(random.Random(1).choices(bed.network.links, k=_FAILING_LINKS))
    samples: list[dict[str, float]] = []
    down: Cable | None = None
    began_s = time.monotonic()
    for second in range(1, seconds + 1):
        bed.open_flows(_FLOWS_PER_S)
        if second % _LINK_EVENT_S == 0:
            link = down or next(failing)
            bed.fabric.set_link(link, up=down is not None)
            down = None if down else link
        for hosts_left in reversed(range(_HOSTS_PER_S)):
            bed.add_hosts(1)
            bed.fabric.leave([bed.hosts.pop(0)])
            time.sleep(max(0.0, began_s + second - hosts_left / _HOSTS_PER_S - time.monotonic()))
        if second * _SAMPLES // seconds > len(samples):
            samples.append(sample := _sample(bed))
            if len(samples) == 1:
                print("  second", *sample, sep="  ")
            if len(samples) % (_SAMPLES // _SHOWN) == 0:
                cells = (f"{value:{len(name)},.0f}" for name, value in sample.items())
                print(f"  {second:6}", *cells, sep="  ", flush=True)
    if down is not None:
        bed.fabric.set_link(down, up=True)
    return samples


def _sample(bed: Testbed) -> dict[str, float]:
    plane, switches = bed.plane, bed.fabric.switches.values()
    return {
        "controllers MB": sum(map(plane.memory_mb, plane.controllers)),
        "coordinator MB": plane.memory_mb(COORDINATOR),
        "etcd MB": plane.memory_mb(ETCD),
        "etcd data kB": plane.metric(ETCD, "etcd_mvcc_db_total_size_in_use_in_bytes") / 1e3,
        "label rules": bed.fabric.rules(Table.LABEL),
        "all rules": bed.fabric.rules(),
        "groups": sum(len(switch.tables.groups) for switch in switches),
        "hosts": bed.status().hosts,
        "flow rules": bed.fabric.rules(Table.FLOW),
    }
