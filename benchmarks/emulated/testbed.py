"""An emulated network under a real control plane, and the steps that benchmarks share."""

from __future__ import annotations

import contextlib
import ipaddress
import itertools
import re
import resource
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from benchmarks.emulated.fabric import EmulatedFabric
from benchmarks.emulated.processes import COORDINATOR, ControlProcesses
from benchmarks.emulated.shape import Size, carrier_network
from benchmarks.figures import Report
from trunkline.dataplane.headers import mac_text
from trunkline.dataplane.pipeline import Table
from trunkline.lab.blueprint import Blueprint
from trunkline.model.topology import Host
from trunkline.model.traffic import PROTOCOLS, FlowKey
from trunkline.model.views import Status

_FIRST_MAC, _FIRST_ADDRESS = 0x0200_0000_0000, ipaddress.IPv4Address("10.0.0.0")
#: Longer than an unused label lingers, and than the time between two plans or two steps.
_QUIET_S, _QUIET_S_PER_SWITCH = 2.5, 0.005
_REPEAT_S = 3.0
#: The coordinator repeats a controller's warnings after that controller's name.
_TIMEOUT = re.compile(
    r"stopped answering|lost coordinator|no longer leading|etcd does not answer|"
    r"warning [^ ]+ switch \d+ was disconnected"
)
_TIMEOUTS_SHOWN = 8


class Testbed:
    """``hosts`` are those present, the oldest first. No step waits longer than ``patience_s``."""

    def __init__(
        self, network: Blueprint, plane: ControlProcesses, fabric: EmulatedFabric, patience_s: float
    ) -> None:
        self.network, self.plane, self.fabric = network, plane, fabric
        self.edges = [fabric.switches[d] for d in sorted({h.port.switch for h in network.hosts})]
        self.hosts: list[Host] = []
        self._patience_s = patience_s
        self._host_numbers, self._flow_numbers = itertools.count(1), itertools.count()

    @classmethod
    @contextlib.contextmanager
    def started(
        cls, size: Size, edge_share: float, patience_s: float, config: Mapping[str, Any]
    ) -> Iterator[Testbed]:
        """With the control plane running, and no switch connected yet."""
        # Each switch has two connections, and the usual soft limit is 1,024 files.
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        network = carrier_network(size, edge_share)
        with EmulatedFabric(network) as fabric, ControlProcesses(network, config) as plane:
            yield cls(network, plane, fabric, patience_s)

    def describe(self) -> str:
        """The shape of the network, in one line."""
        return (
            f"{len(self.network.links):,} links, of which {len(self.network.trunks)} are trunks; "
            f"{len(self.edges)} switches have hosts, on {len(self.network.hosts):,} ports"
        )

    def wait(self, condition: Callable[[], object], what: str) -> None:
        """Wait until a condition holds."""
        self.plane.wait(condition, what, self._patience_s)

    def status(self) -> Status:
        """The status, from a coordinator that may be too busy to give it at the first try."""
        return self.plane.wait(self.plane.client.status, "the status", self._patience_s)

    def connect(self) -> None:
        """Connect every switch, and wait until the network has converged."""
        for domain, switches in self.network.domains.items():
            for dpid in switches:
                self.fabric.connect(self.fabric.switches[dpid], self.plane.openflow_ports(domain))
        self.converge()

    def converge(self, links_down: int = 0, also: Callable[[Status], bool] = bool) -> None:
        """Wait until every switch has confirmed a plan for all links but this many."""
        wanted = True, len(self.network.switches), len(self.network.links) - links_down

        def converged() -> bool:
            status = self.plane.client.status()
            return (status.converged, status.switches, status.links) == wanted and also(status)

        self.wait(converged, "the network to converge")

    def settle(self, quiet_s: float | None = None) -> None:
        """Wait until no switch has been written to for this long, or by default for good."""
        if quiet_s is None:
            quiet_s = _QUIET_S + _QUIET_S_PER_SWITCH * len(self.network.switches)

        def is_quiet() -> bool:
            before = self.fabric.writes()
            time.sleep(quiet_s)
            return self.fabric.writes() == before

        self.wait(is_quiet, "the writes to end")

    def add_hosts(self, count: int) -> Sequence[Host]:
        """Have new hosts announce themselves, each on the next edge port."""
        ports = self.network.hosts
        new = [
            Host(mac_text(_FIRST_MAC + n), ports[n % len(ports)].port, (str(_FIRST_ADDRESS + n),))
            for n in itertools.islice(self._host_numbers, count)
        ]
        self.hosts += new
        self.fabric.arrive(new)
        return new

    def learn_hosts(self, count: int) -> None:
        """Add hosts, and wait until every switch with edge ports has the rules for all."""
        new, rules, progress_s = self.add_hosts(count), 0, time.monotonic()

        def learned() -> bool:
            nonlocal rules, progress_s
            if rules != (rules := self.fabric.rules(Table.DESTINATION)):
                progress_s = time.monotonic()
            elif time.monotonic() - progress_s > _REPEAT_S:
                # A copy is lost if its switch has no master just then, and a real host repeats.
                known = {host.mac for host in self.plane.client.hosts()}
                self.fabric.arrive([host for host in new if host.mac not in known])
                progress_s = time.monotonic()
            # The one rule more is the table's default.
            return all(s.tables.count(Table.DESTINATION) > len(self.hosts) for s in self.edges)

        self.wait(learned, f"{count:,} hosts to be learned")

    def open_flows(self, count: int) -> None:
        """Open new TCP flows. Each is from the next host to one behind another switch."""
        flows = []
        for number in itertools.islice(self._flow_numbers, count):
            at = number % len(self.hosts)
            src = self.hosts[at]
            start = at + 1 + number * 7919
            others = (self.hosts[(start + n) % len(self.hosts)] for n in range(len(self.hosts)))
            dst = next(host for host in others if host.port.switch != src.port.switch)
            ends = src.addresses[0], dst.addresses[0]
            flows.append((src, dst, FlowKey(*ends, PROTOCOLS["tcp"], 1024 + number % 60_000, 443)))
        self.fabric.open_flows(flows)

    def etcd_writes(self) -> float:
        """How many transactions the coordinator has committed."""
        return self.plane.metric(COORDINATOR, "trunkline_store_writes_total")

    def report_timeouts(self, report: Report) -> None:
        """How often either end has given up a session, or a controller a switch, and when."""
        logs = map(self.plane.log, (COORDINATOR, *self.plane.controllers))
        lines = sorted(line for log in logs for line in log.splitlines() if _TIMEOUT.search(line))
        report.figure("heartbeats and requests timed out", len(lines), at_most=0)
        for line in lines[:_TIMEOUTS_SHOWN]:
            print(f"    {line}")
