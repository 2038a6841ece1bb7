"""A leader's knowledge as the admin API and the dashboard show it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from time import monotonic

from trunkline.coordinator.leader import Leader
from trunkline.coordinator.settings import policy_of
from trunkline.coordinator.state import State
from trunkline.coordinator.storage.election import Election
from trunkline.model.config import SwitchSettings
from trunkline.model.control import PortKind, SwitchLoad, SwitchReport
from trunkline.model.intent import Membership
from trunkline.model.traffic import Flow
from trunkline.model.views import (
    Condition,
    DomainStatus,
    FlowView,
    HostView,
    Inspection,
    IntentView,
    LinkView,
    Snapshot,
    Status,
    SwitchView,
    Topology,
)

_NAMES_SHOWN = 8


def status(leader: Leader, election: Election, dashboard: str = "") -> Status:
    """The network's health."""
    state, plan = leader.state, leader.planning.summary
    wiring = state.view.wiring
    return Status(
        leader.converged,
        leader.name,
        state.epoch,
        election.members,
        policy_of(state.settings).name,
        state.rollout.number,
        len(wiring.connected),
        len(wiring.working) // 2,
        len(state.view.hosts),
        tuple(domain_status(leader, name) for name in state.config.domains),
        state.view.max_utilization(state.config, monotonic()),
        plan.lower_bound,
        plan.figures,
        plan.notes,
        tuple(filter(None, _problems(leader, election))),
        dashboard,
    )


def standby_status(name: str, election: Election) -> Status:
    """What a coordinator that does not lead can say."""
    leader = None if election.leader == name else election.leader
    problem = (
        f"the leader, {leader}, was not asked or does not answer"
        if leader
        else "no coordinator leads yet"
    )
    if election.trouble:
        problem = f"no coordinator can lead: {election.trouble}. Switches keep forwarding meanwhile"
    return Status(leader=leader, coordinators=election.members, problems=(problem,))


def domain_status(leader: Leader, name: str) -> DomainStatus:
    """One domain's controllers and switches."""
    mastership, domain = leader.domains.mastership, leader.state.config.domains[name]
    master, term = mastership.master(name), mastership.terms.get(name)
    return DomainStatus(
        name,
        master,
        term.epoch if term else 0,
        tuple(c for c in domain.controllers if c != master and c in mastership.candidates),
        len(leader.state.view.wiring.connected.intersection(domain.switches)),
        len(domain.switches),
    )


def topology(leader: Leader, tracked: Iterable[FlowView] | None = None) -> Topology:
    """Every listed switch and known link. A caller that has the `flows` saves time with them."""
    state = leader.state
    config, wiring, domains = state.config, state.view.wiring, state.domain_by_switch
    loads = state.view.loads(config, monotonic())
    links = {link.src: link for link in state.view.links(config, loads)}
    paths = (flow.path for flow in (_flows(state) if tracked is None else tracked))
    crossing = Counter(chain.from_iterable(paths))

    link_views = []
    for a, forward in sorted(links.items()):
        if a > (b := forward.dst):
            continue
        if a in wiring.dormant and a not in wiring.working:
            condition = Condition.ASLEEP
        elif a not in wiring.working:
            condition = Condition.DOWN
        else:
            drained = any(between.covers(a, b) for between in config.intent.drained_links)
            condition = Condition.DRAINED if drained else Condition.UP
        rates_bps = (forward.load_bps, links[b].load_bps) if a in wiring.working else (0.0, 0.0)
        link_views.append(
            LinkView(
                *(a, b, domains[a.switch] != domains[b.switch], condition, forward.capacity_bps),
                *rates_bps,
                max(rates_bps) / forward.capacity_bps,
                forward.delay_s,
                forward.loss,
                crossing[a] + crossing[b],
            )
        )

    asleep = {port.switch for port in wiring.dormant} - {port.switch for port in wiring.working}
    switch_views = []
    for dpid, domain in sorted(domains.items()):
        if dpid not in wiring.switches:
            condition = Condition.DOWN
        elif dpid in config.intent.drained_switches:
            condition = Condition.DRAINED
        else:
            condition = Condition.ASLEEP if dpid in asleep else Condition.UP
        ports = state.view.reports.get(dpid, SwitchReport(dpid)).ports
        switch_views.append(
            SwitchView(
                dpid,
                config.switches.get(dpid, SwitchSettings()).name,
                domain,
                condition,
                dpid in wiring.connected,
                tuple(port.number for port in ports if port.kind is PortKind.EDGE),
                sum(port.rx_pps for port in loads.get(dpid, SwitchLoad()).ports.values()),
            )
        )
    return Topology(tuple(switch_views), tuple(link_views))


def hosts(leader: Leader) -> tuple[HostView, ...]:
    """Every known host, by place."""
    state, segments = leader.state, leader.state.config.intent.segments
    membership, names = Membership(segments), {each.number: each.name for each in segments}
    return tuple(
        HostView(
            host.mac,
            host.port,
            state.domain_by_switch[host.port.switch],
            host.addresses,
            names.get(membership.of(host)),
        )
        for host in sorted(state.view.hosts, key=lambda host: (host.port, host.mac))
    )


def flows(leader: Leader) -> tuple[FlowView, ...]:
    """Every tracked flow, the heaviest first."""
    state, plans = leader.state, leader.state.rollout.plans
    peers, domains = state.view.wiring.peers, state.domain_by_switch
    trunks = {a for a, b in peers.items() if domains[a.switch] != domains[b.switch]}
    return tuple(
        FlowView(
            *(flow.key, flow.src, flow.dst, flow.rate_bps, flow.byte_count, flow.age_s, flow.path),
            tuple(filter(trunks.__contains__, flow.path)),
            flow.src in plans and flow.key in plans[flow.src].flows,
            flow.traffic_class,
        )
        for flow in sorted(_flows(state), key=lambda flow: -flow.rate_bps)
    )


def intent(leader: Leader) -> IntentView:
    """The intent in force."""
    return IntentView(leader.state.config.intent, leader.planning.summary.broken_pins)


async def inspection(leader: Leader) -> Inspection:
    """The switches' tables, read now, with the network that they serve."""
    tables = await leader.domains.read_tables()
    return Inspection(tables, topology(leader), hosts(leader), intent(leader))


def snapshot(leader: Leader) -> Snapshot:
    """What the policy would be given now, with all hosts."""
    situation = leader.state.situation()
    return Snapshot(
        tuple(situation.network.switches.values()),
        tuple(situation.network.links.values()),
        situation.demands,
        situation.flows,
        situation.intent,
        tuple(leader.state.view.hosts),
        situation.pinned_bps,
    )


def _flows(state: State) -> tuple[Flow, ...]:
    return state.situation().flows if state.view.has_traffic() else ()


def _problems(leader: Leader, election: Election) -> Iterator[str]:
    state, mastership = leader.state, leader.domains.mastership
    wiring, domains = state.view.wiring, state.config.domains
    yield election.trouble or state.store.trouble
    if election.members:
        yield _some(
            "coordinator", leader.file.coordinators.keys() - election.members, "not running"
        )
    listed = {name for domain in domains.values() for name in domain.controllers}
    yield _some("controller", listed - mastership.candidates.keys(), "not connected")
    masterless = {name for name in domains if mastership.master(name) is None}
    yield _some("domain", masterless, "without a master, and forwarding by the last plan")
    absent = {
        d for d, name in state.domain_by_switch.items() if name not in masterless
    } - wiring.connected
    yield _some("switch", absent, "not connected")
    attached = {dpid for each in mastership.candidates.values() for dpid in each.switches}
    yield _some("switch", attached - state.domain_by_switch.keys(), "in no domain, and left alone")
    idle = wiring.peers.keys() - wiring.available
    yield _some("link", [f"{a}-{b}" for a in idle if a < (b := wiring.peers[a])], "down")
    for report in state.view.reports.values():
        if report.error:
            yield f"switch {report.dpid} refuses entries: {report.error}"
    yield _some("switch", state.avoided(), "kept free of transit for now, for refusing labels")
    if leader.planning.failure:
        yield f"{leader.planning.failure}; the last good plan stays"
    if not leader.planning.protected:
        yield "the plan has no backups, because a switch has too few labels for them"
    for name, reason in leader.planning.summary.broken_pins.items():
        yield f"pin {name} is broken: {reason}"


def _some(noun: str, names: Collection[int] | Collection[str], condition: str) -> str:
    if not names:
        return ""
    shown = ", ".join(map(str, sorted(names)[:_NAMES_SHOWN]))
    if len(names) == 1:
        return f"{noun} {shown} is {condition}"
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return f"{noun}{'es' if noun == 'switch' else 's'} {shown}{more} are {condition}"
