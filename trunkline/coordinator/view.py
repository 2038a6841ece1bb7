"""The global view: the domains' reports joined into one network."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property

from trunkline.model.config import LinkSettings, NetworkConfig, SwitchSettings
from trunkline.model.control import (
    PortKind,
    PortLoad,
    PortReport,
    PortState,
    SwitchLoad,
    SwitchReport,
)
from trunkline.model.directory import Directory
from trunkline.model.forwarding import SwitchPlan, follow
from trunkline.model.intent import Intent
from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import DEFAULT_POWER_STEPS_W, Host, Link, Network, Path, Port, Switch
from trunkline.model.traffic import BEST_EFFORT, Demand, Flow

#: For a link whose capacity neither the configuration nor its ports give.
DEFAULT_CAPACITY_BPS = 1e9
#: A load is believed for this many intervals, which bridges a takeover.
_STALE_INTERVALS = 5
_BUSIEST_S_PER_LINK = 2e-4
_NO_LOAD, _IDLE = SwitchLoad(), PortLoad()


@dataclass(frozen=True)
class Wiring:
    """What is plugged into what. Each mapping and set has both ends of a link.

    ``working`` links pass probes. ``dormant`` ones are asleep or waking by the plan: they carry
    nothing now, but a plan may count on them.
    """

    connected: frozenset[int] = frozenset()
    edges: frozenset[int] = frozenset()
    peers: Mapping[Port, Port] = field(default_factory=dict)
    working: frozenset[Port] = frozenset()
    dormant: frozenset[Port] = frozenset()
    speeds_bps: Mapping[Port, float] = field(default_factory=dict)
    #: How many ports' states are about to be decided.
    probing: int = 0

    @cached_property
    def available(self) -> frozenset[Port]:
        """The links that a plan may use."""
        return self.working | self.dormant

    @cached_property
    def switches(self) -> frozenset[int]:
        """The switches that are alive: losing control of one does not stop it forwarding."""
        return self.connected | {port.switch for port in self.available}

    @cached_property
    def shape(self) -> object:
        """Equal for two wirings that one plan serves alike."""
        links = {port: (self.peers[port], self.speeds_bps[port]) for port in self.available}
        return self.switches, self.edges & self.switches, links


def wire(reports: Mapping[int, SwitchReport], plans: Mapping[int, SwitchPlan]) -> Wiring:
    """Join the switches' ports into links."""
    ports = {Port(dpid, p.number): p for dpid, report in reports.items() for p in report.ports}
    peers = {
        port: about.peer
        for port, about in ports.items()
        if about.peer in ports
        and ports[about.peer].peer == port
        and about.peer.switch != port.switch
    }
    working, dormant = set(), set()
    for port, peer in peers.items():
        # An end that is out of touch has no say, unless both are.
        witnesses = [end for end in (port, peer) if reports[end.switch].connected] or (port, peer)
        if all(ports[end].state is PortState.UP for end in witnesses):
            working.add(port)
        plan = plans.get(port.switch)
        if plan is not None and (port.number in plan.asleep or port.number in plan.waking):
            dormant |= {port, peer}
    return Wiring(
        frozenset(dpid for dpid, report in reports.items() if report.connected),
        frozenset(port.switch for port, about in ports.items() if about.kind is PortKind.EDGE),
        peers,
        frozenset(working),
        frozenset(dormant),
        {port: _speed_bps(ports[port], ports[peer]) for port, peer in peers.items()},
        sum(
            p.state is PortState.PROBING and reports[at.switch].connected for at, p in ports.items()
        ),
    )


def _speed_bps(*ends: PortReport) -> float:
    return min((end.speed_bps for end in ends if end.speed_bps), default=DEFAULT_CAPACITY_BPS)


class GlobalView:
    """The latest report and load of every listed switch, and all hosts."""

    def __init__(self, reports: Iterable[SwitchReport], hosts: Directory) -> None:
        self.reports = {report.dpid: report for report in reports}
        self.hosts = hosts
        self.wiring = Wiring()
        self._loads: dict[int, tuple[SwitchLoad, float]] = {}
        self._busiest, self._busiest_due_s = 0.0, 0.0

    def measure(self, dpid: int, load: SwitchLoad, now_s: float) -> bool:
        """Take in a switch's load. Returns whether it has a flow that the last one had not."""
        known = {flow.key for flow in self._loads.get(dpid, (_NO_LOAD,))[0].flows}
        self._loads[dpid] = (load, now_s)
        return any(flow.key not in known for flow in load.flows)

    def is_measured(self) -> bool:
        """Whether every connected switch has told its load."""
        return self.wiring.connected <= self._loads.keys()

    def loads(self, config: NetworkConfig, now_s: float) -> dict[int, SwitchLoad]:
        """The loads that are recent enough to believe."""
        oldest_s = now_s - _STALE_INTERVALS * max(1.0, config.timers.stats_interval_s)
        return {dpid: load for dpid, (load, at_s) in self._loads.items() if at_s >= oldest_s}

    def has_traffic(self) -> bool:
        """Whether any ingress last told of traffic."""
        return any(load.demands or load.flows or load.pins for load, _ in self._loads.values())

    def max_utilization(self, config: NetworkConfig, now_s: float) -> float:
        """The fullest link's. It is asked for often, so a large network's may be a little old."""
        if now_s >= self._busiest_due_s:
            links = self.links(config, self.loads(config, now_s))
            self._busiest = max((k.load_bps / k.capacity_bps for k in links), default=0.0)
            self._busiest_due_s = now_s + _BUSIEST_S_PER_LINK * len(self.wiring.peers)
        return self._busiest

    def links(self, config: NetworkConfig, loads: Mapping[int, SwitchLoad]) -> Iterator[Link]:
        """Both directions of every known link, working or not."""
        settings: defaultdict[int, list[LinkSettings]] = defaultdict(list)
        for entry in config.links:
            settings[min(entry.between.a.switch, entry.between.b.switch)].append(entry)
        for port, peer in self.wiring.peers.items():
            capacity_bps = self.wiring.speeds_bps[port]
            power_w: tuple[float, ...] = DEFAULT_POWER_STEPS_W
            for entry in settings[min(port.switch, peer.switch)]:
                if entry.between.covers(port, peer):
                    capacity_bps = entry.capacity_bps or capacity_bps
                    power_w = entry.power_steps_w or power_w
            near, far = (
                loads.get(e.switch, _NO_LOAD).ports.get(e.number, _IDLE) for e in (port, peer)
            )
            delays_s = [end.delay_s for end in (near, far) if end is not _IDLE] or [0.0]
            # What arrives has passed any shaper; what was sent may have been dropped by it.
            load_bps = near.tx_bps if far is _IDLE else far.rx_bps
            delay_s, loss = sum(delays_s) / len(delays_s), max(near.loss, far.loss)
            yield Link(port, peer, capacity_bps, delay_s, load_bps, loss, power_steps_w=power_w)

    def situation(
        self, config: NetworkConfig, plans: Mapping[int, SwitchPlan], now_s: float
    ) -> Situation:
        """What a policy would plan from, under this configuration and its intent."""
        wiring, loads = self.wiring, self.loads(config, now_s)
        domains = config.domain_by_switch()
        switches = {}
        for dpid in wiring.switches & domains.keys():
            settings = config.switches.get(dpid, SwitchSettings())
            load_pps = sum(port.rx_pps for port in loads.get(dpid, _NO_LOAD).ports.values())
            has_edge = dpid in wiring.edges
            switches[dpid] = Switch(
                dpid, settings.name, domains[dpid], has_edge, load_pps, settings.power_w
            )
        network = Network.of(
            switches.values(),
            (
                link
                for link in self.links(config, loads)
                if link.src in wiring.available
                and {link.src.switch, link.dst.switch} <= switches.keys()
            ),
        )

        @cache
        def path_of(src: int, label: int, dst: int) -> Path:
            """Flows on one route share its path, which is then pickled once as well."""
            path = follow(plans, src, label)
            whole = all(port in network.links for port in path)
            if not whole or network.nodes(path)[-1:] != (dst,):
                return ()
            return tuple(network.links[port].src for port in path)

        edges = set(network.edge_switches)
        classes = {traffic_class.name for traffic_class in config.intent.classes} | {BEST_EFFORT}
        demands, flows, pinned_bps = [], {}, dict[str, float]()
        for src in sorted(edges & loads.keys()):
            load, late_s = loads[src], now_s - self._loads[src][1]
            pinned_bps.update(load.pins)
            for (dst, name), rate_bps in load.demands.items():
                if dst in edges and dst != src and name in classes:
                    demands.append(Demand(src, dst, rate_bps, name))
            for key, (dst, name), label, rate_bps, byte_count, age_s in load.flows:
                if dst in edges and dst != src and name in classes:
                    # The ingress may have been given a new plan since it measured.
                    placed = plans[src].flows.get(key) if src in plans else None
                    path = path_of(src, placed.label if placed else label, dst)
                    flows[key] = Flow(
                        key, src, dst, rate_bps, path, name, age_s + late_s, byte_count
                    )
        asleep = frozenset(
            end
            for port in wiring.dormant
            if port in network.links
            and port.switch in plans
            and port.number in plans[port.switch].asleep
            for end in (port, wiring.peers[port])
        )
        return Situation(
            network,
            tuple(demands),
            tuple(sorted(flows.values(), key=lambda flow: -flow.age_s)),
            config.intent,
            Plan(asleep=asleep),
            pinned_hosts(self.hosts, config.intent),
            pinned_bps,
            now_s,
        )

    def forget(self, dpid: int) -> None:
        """Drop a switch that is no longer listed."""
        self.reports.pop(dpid, None)
        self._loads.pop(dpid, None)


def pinned_hosts(hosts: Directory, intent: Intent) -> tuple[Host, ...]:
    """The hosts that pins name. No other host makes a difference to a plan."""
    found = (hosts.find(address) for pin in intent.pins for address in (pin.src, pin.dst))
    return tuple(dict.fromkeys(filter(None, found)))
