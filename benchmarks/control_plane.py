"""The real controllers, coordinator and etcd, with emulated switches and hosts.

The emulator runs on the same processors, so each time includes its share. So do all the
controllers, which would each have a machine: that is why they probe and measure less often than by
default, alike at every size.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from benchmarks.emulated.processes import COORDINATOR, ETCD
from benchmarks.emulated.shape import EDGE_SHARE, Size
from benchmarks.emulated.testbed import Testbed
from benchmarks.figures import Report, Spread
from benchmarks.live.options import count
from trunkline.coordinator.routing.labelling import broadcast_tree
from trunkline.dataplane.pipeline import Table
from trunkline.model.config import Limits, Timers
from trunkline.model.topology import Link, Network, Switch
from trunkline.model.views import Status

SIZES = (Size(100, 5, 1000), Size(1000, 20, 10_000))
_REPEATS, _TRUNKS = 3, 2
#: One audit of every switch falls into this time.
_IDLE_S = Timers().audit_interval_s
_FLOWS_PER_EDGE = 200
#: A host with one address needs these rules on each switch with hosts, and on its own.
_RULES_EVERYWHERE, _RULES_AT_HOME = 3, 2


def add_arguments(parser: argparse._ArgumentGroup) -> None:
    """The options. The soak follows them too, but for the sizes and ``--slower``."""
    parser.add_argument(
        "--emulate",
        type=Size.parse,
        action="append",
        metavar="SWITCHES,DOMAINS,HOSTS",
        help="a size to measure; may be repeated (default: 100,5,1000 and 1000,20,10000)",
    )
    parser.add_argument(
        "--edge-share",
        type=float,
        default=EDGE_SHARE,
        metavar="SHARE",
        help="the share of switches that have hosts (default: %(default)s)",
    )
    parser.add_argument(
        "--slower",
        type=count,
        default=4,
        metavar="TIMES",
        help="probe and measure this many times less often than by default (default: %(default)s)",
    )
    parser.add_argument(
        "--patience",
        type=float,
        default=600.0,
        metavar="SECONDS",
        help="the longest wait for any one step (default: %(default)g)",
    )


def run(arguments: argparse.Namespace) -> bool:
    """Measure each size, and compare the last with the first."""
    report, results = Report(), []
    timers = {
        "probe_interval": f"{Timers().probe_interval_s * arguments.slower}s",
        "stats_interval": f"{Timers().stats_interval_s * arguments.slower}s",
    }
    print(", ".join(f"{name} {value}" for name, value in timers.items()))
    for size in arguments.emulate or SIZES:
        config = {"timers": timers}
        with Testbed.started(size, arguments.edge_share, arguments.patience, config) as bed:
            report.heading(f"{size}\n{bed.describe()}")
            results.append(_Run(bed, report).measure(size))
    if len(results) > 1:
        (first_rules, first), (last_rules, last) = results[0], results[-1]
        growth = last_rules / first_rules
        report.heading("Growth from the first size to the last")
        report.figure("rules installed", growth, "times")
        for name in (name for name in first if first[name]):
            report.figure(name, last[name] / first[name], "times", at_most=growth)
    return report.holds


@dataclass
class _Cost:
    time_s: float = 0.0
    switch_writes: float = 0.0
    etcd_writes: float = 0.0


class _Run:
    """The measurements of one size."""

    def __init__(self, bed: Testbed, report: Report) -> None:
        self._bed, self._report = bed, report
        self._compared: dict[str, float] = {}

    def measure(self, size: Size) -> tuple[int, dict[str, float]]:
        """Returns the rules installed, and the figures that must grow no faster."""
        bed, report = self._bed, self._report
        with self._costing() as start:
            bed.connect()
        self._cost("switches connected to converged", Spread.of([start.time_s]), "s")
        with self._costing() as hosts:
            bed.learn_hosts(size.hosts)
        report.figure("new hosts, to rules on every switch", size.hosts / hosts.time_s, "a second")
        report.figure("  etcd writes meanwhile", hosts.etcd_writes / hosts.time_s, "a second")
        rules = self._tables()
        self._idle()
        self._one_host()
        self._link_events()
        self._takeovers()
        self._flows()
        self._memory()
        bed.report_timeouts(report)
        return rules, self._compared

    def _cost(self, name: str, spread: Spread, unit: str = "") -> None:
        self._report.figure(name, spread, unit)
        self._compared[name] = spread.median

    @contextmanager
    def _costing(self, *, quiet_s: float | None = None) -> Iterator[_Cost]:
        """The time of a block, and the writes up to the quiet that follows it."""
        bed, cost = self._bed, _Cost()
        switch_writes, etcd_writes = bed.fabric.writes(), bed.etcd_writes()
        began_s = time.monotonic()
        yield cost
        cost.time_s = time.monotonic() - began_s
        bed.settle(quiet_s)
        cost.switch_writes = bed.fabric.writes() - switch_writes
        cost.etcd_writes = bed.etcd_writes() - etcd_writes

    def _events(self, name: str, costs: list[_Cost], most_writes: int | None = None) -> None:
        self._cost(name, Spread.of(cost.time_s for cost in costs), "s")
        writes = Spread.of(cost.switch_writes for cost in costs)
        self._report.figure("  writes to switches", writes, at_most=most_writes)
        self._report.figure("  etcd writes", Spread.of(cost.etcd_writes for cost in costs))

    def _tables(self) -> int:
        bed, report = self._bed, self._report
        transit = [switch for switch in bed.fabric.switches.values() if switch not in bed.edges]
        for name, switches in (("with hosts", bed.edges), ("without", transit)):
            if switches:
                counts = Spread.of(switch.tables.count() for switch in switches)
                report.figure(f"rules in a switch {name}", counts)
        report.figure("rules in all", bed.fabric.rules())
        return bed.fabric.rules()

    def _idle(self) -> None:
        plane = self._bed.plane
        names = [*plane.controllers, COORDINATOR, ETCD]
        before_s = {name: plane.cpu_s(name) for name in names}
        own_s = time.process_time()
        with self._costing(quiet_s=0) as idle:
            time.sleep(_IDLE_S)
            used = {name: 100 * (plane.cpu_s(name) - before_s[name]) / _IDLE_S for name in names}
            emulator = 100 * (time.process_time() - own_s) / _IDLE_S
        self._per_process("idle CPU", used.__getitem__, "% of a core")
        self._report.figure("  the emulator, not included", emulator, "% of a core")
        self._report.figure("idle etcd writes", idle.etcd_writes / idle.time_s, "a second")
        self._report.figure("idle writes to switches", idle.switch_writes, at_most=0)

    def _memory(self) -> None:
        self._per_process("memory", self._bed.plane.memory_mb, "MB")

    def _per_process(self, name: str, measure: Callable[[str], float], unit: str) -> None:
        controllers = [measure(each) for each in self._bed.plane.controllers]
        coordinator, etcd = measure(COORDINATOR), measure(ETCD)
        self._cost(name, Spread.of([sum(controllers) + coordinator + etcd]), unit)
        self._report.figure("  a controller", Spread.of(controllers), unit)
        self._report.figure("  the coordinator and its planners", coordinator, unit)
        self._report.figure("  etcd", etcd, unit)

    def _one_host(self) -> None:
        costs = []
        for _ in range(_REPEATS):
            with self._costing(quiet_s=0.5) as cost:
                self._bed.learn_hosts(1)
            costs.append(cost)
        needed = _RULES_EVERYWHERE * len(self._bed.edges) + _RULES_AT_HOME
        self._events("one new host, to rules on every switch", costs, needed)

    def _link_events(self) -> None:
        """A change to the broadcast tree concerns every switch, so its links are measured apart."""
        bed = self._bed
        network = Network.of(
            (Switch(d, domain=name) for name, own in bed.network.domains.items() for d in own),
            (Link(*ends, 1.0) for k in bed.network.links for ends in (k.ends, k.ends[::-1])),
        )
        tree = {end for link in broadcast_tree(network, ()) for end in (link.src, link.dst)}
        for kind, in_tree in (("trunk", False), ("trunk of the broadcast tree", True)):
            costs = []
            # Another trunk each time, because one that fails again is held down.
            for trunk in [k for k in bed.network.trunks if (k.a in tree) == in_tree][:_TRUNKS]:
                for up in (False, True):
                    with self._costing() as cost:
                        bed.fabric.set_link(trunk, up=up)
                        bed.converge(links_down=0 if up else 1)
                    costs.append(cost)
            self._events(f"{kind} down or up, to confirmed", costs)

    def _takeovers(self) -> None:
        costs = [
            self._takeover(index) for index in range(len(self._bed.network.domains))[:_REPEATS]
        ]
        self._events("master killed to converged", costs, most_writes=0)

    def _takeover(self, index: int) -> _Cost:
        bed = self._bed
        victim = bed.status().domains[index].master
        assert victim is not None

        def replaced(status: Status) -> bool:
            return all(domain.master != victim for domain in status.domains)

        def is_back(status: Status) -> bool:
            return all(domain.standbys for domain in status.domains)

        with self._costing(quiet_s=0.5) as cost:
            bed.plane.kill(victim)
            bed.converge(also=replaced)
        bed.plane.start(victim)
        bed.converge(also=is_back)
        bed.wait(
            lambda: all(len(s.channels) == 2 for s in bed.fabric.switches.values()), "switches"
        )
        bed.settle(1.0)
        bed.converge()
        return cost

    def _flows(self) -> None:
        bed = self._bed
        # With few hosts, as many as keeps each port within its limits.
        flows = min(
            _FLOWS_PER_EDGE * len(bed.edges), len(bed.hosts) * Limits().flows_per_port // 64
        )

        def added() -> int:
            return sum(switch.tables.added[Table.FLOW] for switch in bed.edges)

        first = seen = added()
        began_s = last_s = time.monotonic()

        def has_ended() -> bool:
            nonlocal seen, last_s
            if seen != (seen := added()):
                last_s = time.monotonic()
            return seen - first >= flows or time.monotonic() - last_s > Timers().flow_idle_s

        bed.open_flows(flows)
        bed.wait(has_ended, f"{flows:,} flows to get their rules")
        rate = (seen - first) / max(last_s - began_s, 1e-3)
        self._report.figure(f"{flows:,} new flows, to a rule at the ingress", rate, "a second")
        self._report.figure("  flows that got none", flows - (seen - first))
