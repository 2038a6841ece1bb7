"""What a master knows about one switch. It outlives the switch's connection.

Nothing here waits, opens a socket or reads a clock: ``driver`` feeds it and carries out its wishes.
"""

from __future__ import annotations

import asyncio
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

from trunkline.controller import frames, metrics, probes
from trunkline.controller.compiler.ingress import TrackedFlow
from trunkline.controller.compiler.ports import PROBES_PPS, is_open_edge
from trunkline.controller.compiler.sections import SwitchInputs, label_section, recompile
from trunkline.controller.discovery import PortDiscovery
from trunkline.controller.flows import FlowTracker
from trunkline.controller.frames import Sighting
from trunkline.controller.learning import Learner
from trunkline.controller.openflow.messages import PacketIn, PortDescription
from trunkline.controller.outbox import Outbox
from trunkline.controller.reconciler import Reconciler
from trunkline.controller.telemetry import Telemetry
from trunkline.dataplane.pipeline import CLASS, EGRESS, UNTRACKED, class_numbers, egress_number
from trunkline.model.config import NetworkConfig, SwitchSettings
from trunkline.model.control import PortKind, PortReport, PortState, SwitchLoad, SwitchReport
from trunkline.model.directory import Directory
from trunkline.model.forwarding import SwitchPlan, Target
from trunkline.model.topology import Host, Port

#: How many frames are remembered from a port that is still being probed.
_EARLY_SIGHTINGS = 16
_PROBES, _COPIES = metrics.COPIES.labels("probe"), metrics.COPIES.labels("host")


class Surroundings(Protocol):
    """What the switches of one controller share."""

    network: NetworkConfig
    directory: Directory
    outbox: Outbox
    probe_key: bytes
    #: How many entries all of them hold.
    entries: int
    #: Switches compile in turns, so that a heartbeat waits for one of them and not for all.
    compiling: asyncio.Lock

    def found(self, host: Host) -> None:
        """A host is new, or has changed."""

    def lost(self, host: Host) -> None:
        """A host is gone."""

    def links_changed(self) -> None:
        """Ports have changed, so dead links and repairs may have too."""


class MasteredSwitch:
    """One switch.

    ``stale`` is set whenever its tables may need to change, and ``stirred`` whenever a port, a
    question or a flow may need attention sooner than was thought.
    """

    def __init__(self, known: SwitchReport, epoch: int, around: Surroundings) -> None:
        self.dpid = known.dpid
        self.epoch = epoch
        self.around = around
        self.report = SwitchReport(known.dpid, ports=known.ports)
        self.has_edge = _has_edge(known.ports)
        self.ports = {p.number: PortDiscovery(Port(self.dpid, p.number), p) for p in known.ports}
        self.descriptions: dict[int, PortDescription] = {}
        self.metered = True
        #: The coordinator's plan, and the one in force, which may have repairs besides.
        self.given = self.plan = SwitchPlan()
        self.dead: frozenset[int] = frozenset()
        self.changed_macs: set[str] = set()
        self.stale, self.stirred = asyncio.Event(), asyncio.Event()
        self.reconciler = Reconciler()
        self.learner = Learner(self.dpid, around.directory, around.found, around.lost)
        self.tracker = FlowTracker()
        self.telemetry = Telemetry()
        self._compiled: SwitchInputs | None = None
        self._early: dict[int, deque[Sighting]] = {}
        self._received: Counter[tuple[int, bool]] = Counter()
        self._second = 0
        self._reports_liveness = False

    def publish(self, **changes: object) -> None:
        """Change the switch's report, and tell the coordinator if that made a difference."""
        report = replace(self.report, **changes)  # type: ignore[arg-type]
        if report != self.report:
            self.report, self.has_edge = report, _has_edge(report.ports)
            self.around.outbox.switch(report)

    def describe(self, descriptions: Iterable[PortDescription], now_s: float) -> None:
        """Take in the full list of ports."""
        self.descriptions = {port.number: port for port in descriptions}
        # A switch that never calls any port live does not implement the flag.
        self._reports_liveness |= any(port.live for port in self.descriptions.values())
        settings = self.around.network.switches.get(self.dpid, SwitchSettings())
        self.ports = {
            number: self.ports.get(number) or PortDiscovery(Port(self.dpid, number))
            for number in sorted(self.descriptions)
        }
        for number, port in self.ports.items():
            about = self.descriptions[number]
            port.locked = number in settings.edge_ports
            usable = about.carrier and (about.live or not self._reports_liveness)
            port.describe(usable, about.speed_bps, about.name, now_s)
        self.review_ports(now_s)

    def review_ports(self, now_s: float) -> None:
        """Act on whatever has changed in the ports' states."""
        reports = tuple(port.report for port in self.ports.values())
        if reports == self.report.ports:
            return
        self.publish(ports=reports)
        self.learner.keep_only({port.number for port in reports if _may_have_hosts(port)})
        for number in list(self._early):
            port = self.ports.get(number)
            if port is None or port.report.state is not PortState.PROBING:
                early = self._early.pop(number)
                for sighting in early if port and is_open_edge(port.report) else ():
                    self._learn(number, sighting, now_s)
        self.around.links_changed()
        self.stale.set()
        self.stirred.set()

    def receive(self, packet: PacketIn, now_s: float) -> bytes | None:
        """Take in a probe or a copy. Returns a frame to send back out of the same port."""
        port = self.ports.get(packet.in_port)
        is_probe = probes.is_lldp(packet.frame)
        if port is None or not self._admit(packet.in_port, is_probe, now_s):
            return None
        (_PROBES if is_probe else _COPIES).inc()
        if is_probe:
            return self._hear_probe(port, packet.frame, now_s)
        if (sighting := frames.read(frames.untagged(packet.frame))) is None:
            return None
        if not self.learner.waiting:
            self.stirred.set()
        if packet.metadata and port.report.kind is PortKind.LINK:
            self.learner.overhear(sighting, now_s)
        elif is_open_edge(port.report):
            self._learn(packet.in_port, sighting, now_s)
            self.learner.overhear(sighting, now_s)
            self._track(packet, sighting, now_s)
        else:
            port.hear_host()
            self.review_ports(now_s)
            if port.report.state is PortState.PROBING:
                early = self._early.setdefault(packet.in_port, deque(maxlen=_EARLY_SIGHTINGS))
                early.append(sighting)
        return None

    def compile(self) -> None:
        """Bring the reconciler's desired entries up to date."""
        network = self.around.network
        inputs = SwitchInputs(
            self.dpid,
            {port.number: port for port in self.report.ports},
            self.plan,
            self.dead,
            self.tracker.flows,
            network.intent,
            network.limits,
            self.metered,
        )
        changed, self.changed_macs = self.changed_macs, set()
        for section, entries in recompile(
            self._compiled, inputs, self.around.directory, changed
        ).items():
            self.reconciler.want(section, entries)
        self._compiled = inputs

    def confirm(self, plan: SwitchPlan) -> None:
        """Tell the coordinator that the switch holds a plan, but for what it has refused."""
        refused, error = frozenset[int](), ""
        if reasons := self.reconciler.refused:
            refused = frozenset(n for n in plan.labels if not self.holds_label(n))
            error = min(reasons.values())
            self.around.outbox.warn("switch", f"switch {self.dpid} refuses entries: {error}")
        self.publish(connected=True, version=plan.version, refused_labels=refused, error=error)

    def holds_label(self, number: int) -> bool:
        """Whether the switch has confirmed a label."""
        return self.reconciler.holds(label_section(number))

    def load(self, now_s: float) -> SwitchLoad:
        """The latest rates."""
        classes = class_numbers(self.around.network.intent)
        flows = self.tracker.loads(self.plan, now_s)
        return self.telemetry.load(self.ports, self.plan, classes, flows)

    def _admit(self, number: int, is_probe: bool, now_s: float) -> bool:
        """Limit a port's frames here too, for the sake of switches without meters."""
        if int(now_s) != self._second:
            self._second = int(now_s)
            self._received.clear()
        self._received[number, is_probe] += 1
        rate_pps = PROBES_PPS if is_probe else 2 * self.around.network.limits.copies_per_port_pps
        if self._received[number, is_probe] <= rate_pps:
            return True
        metrics.LIMITED.labels("copies_per_port").inc()
        return False

    def _hear_probe(self, port: PortDiscovery, frame: bytes, now_s: float) -> bytes | None:
        if (probe := probes.decode(frame, self.around.probe_key)) is None:
            metrics.BAD_PROBES.inc()
            return None
        before = port.report
        answer = port.hear(probe, now_s)
        if port.report != before:
            if port.report.peer is not None and port.report.peer.switch == self.dpid:
                a, b = sorted((port.port, port.report.peer))
                message = f"ports {a} and {b} are cabled together; both are left unused"
                self.around.outbox.warn("link", message)
            self.review_ports(now_s)
        return None if answer is None else probes.encode(answer, self.around.probe_key)

    def _learn(self, number: int, sighting: Sighting, now_s: float) -> None:
        limits = self.around.network.limits
        if not self.learner.sight(number, sighting, limits, now_s):
            metrics.LIMITED.labels("hosts_per_port").inc()
            self.around.outbox.warn(
                "limit",
                f"port {self.dpid}:{number} has {limits.hosts_per_port} hosts and learns no more; "
                "if they are real, raise limits.hosts_per_port",
            )

    def _track(self, packet: PacketIn, sighting: Sighting, now_s: float) -> None:
        receiver = self.around.directory.get(sighting.dst_mac)
        if sighting.flow is None or receiver is None or not UNTRACKED.read(packet.metadata):
            return
        network, egress = self.around.network, receiver.port.switch
        names = {number: name for name, number in class_numbers(network.intent).items()}
        name = names.get(CLASS.read(packet.metadata))
        if name is None or EGRESS.read(packet.metadata) != egress_number(egress):
            return
        before = self.tracker.flows
        flow = TrackedFlow(sighting.flow, packet.in_port, Target(egress, name))
        if not self.tracker.track(flow, network.limits, now_s):
            metrics.LIMITED.labels("flows").inc()
        elif self.tracker.flows is not before:
            self.stale.set()
            self.stirred.set()


def _has_edge(ports: Iterable[PortReport]) -> bool:
    return any(port.kind is PortKind.EDGE for port in ports)


def _may_have_hosts(port: PortReport) -> bool:
    return port.kind is PortKind.EDGE and port.state is not PortState.DOWN
