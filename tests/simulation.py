"""A network in memory: the real planner, rollout and compiler, and tables to walk."""

from dataclasses import replace

from tests.waiting import at_once
from trunkline.controller.compiler.sections import SwitchInputs, compile_switch
from trunkline.coordinator.routing.goal import Goal
from trunkline.coordinator.routing.labelling import Labelling
from trunkline.coordinator.routing.rollout import Rollout
from trunkline.coordinator.routing.stepping import LINGER_S, Conditions
from trunkline.coordinator.view import GlobalView, wire
from trunkline.dataplane import headers
from trunkline.dataplane.fabric import Fabric
from trunkline.dataplane.headers import flow_fields, ip_number, mac_number
from trunkline.model.config import Domain, LinkSettings, NetworkConfig
from trunkline.model.control import PortKind, PortReport, PortState, SwitchReport
from trunkline.model.directory import Directory
from trunkline.model.intent import Between, Intent, LinkEnd, PolicyChoice
from trunkline.model.plan import Plan
from trunkline.model.tables import Group, Meter, Rule, Tables
from trunkline.model.topology import Host
from trunkline.model.traffic import FlowKey
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import Registry

REGISTRY = Registry()


def as_tables(entries):
    entries = list({entry.key: entry for entry in entries}.values())
    return Tables(*(tuple(e for e in entries if type(e) is kind) for kind in (Rule, Group, Meter)))


class Simulation:
    """A lab's blueprint, converged. ``held`` are the plans that the switches have applied."""

    def __init__(self, blueprint, policy="shortest", intent=None, *, hosts_known=True):
        self.blueprint = blueprint
        self.intent = replace(intent or Intent(), policy=PolicyChoice(policy))
        self.peers = {a: b for link in blueprint.links for a, b in (link.ends, link.ends[::-1])}
        self.hosts = Directory(
            Host(host.mac, host.port, (host.ip, host.ip6))
            for host in blueprint.hosts
            if hosts_known
        )
        #: Both ends of the links that the control plane knows to be down.
        self.down = set()
        self.flows = {dpid: {} for dpid in blueprint.switches}
        self.rollout, self.held, self.plan = Rollout({}), {}, Plan()
        self.labelling, self.goal = Labelling(), Goal()
        self.now_s = 0.0
        self._compiled = {}
        for dpid in blueprint.switches:
            self.rollout.confirm(dpid, 0)
        self.converge()

    @property
    def config(self):
        return NetworkConfig(
            {name: Domain(("c",), dpids) for name, dpids in self.blueprint.domains.items()},
            tuple(
                LinkSettings(Between(LinkEnd(*link.a), LinkEnd(*link.b)), link.capacity_bps)
                for link in self.blueprint.links
            ),
            intent=self.intent,
        )

    def report(self, dpid):
        ports = [
            PortReport(
                port.number,
                PortKind.LINK if port in self.peers else PortKind.EDGE,
                PortState.DOWN if port in self.down else PortState.UP,
                self.peers.get(port),
            )
            for port in self.blueprint.ports
            if port.switch == dpid
        ]
        return SwitchReport(dpid, True, tuple(ports))

    def view(self):
        view = GlobalView(map(self.report, self.blueprint.switches), self.hosts)
        view.wiring = wire(view.reports, self.rollout.plans)
        return view

    def situation(self):
        return self.view().situation(self.config, self.rollout.plans, self.now_s)

    def aim(self, plan=None):
        """Make a plan, or take this one, the goal of the next steps."""
        situation = self.situation()
        self.plan = plan or make_plan(situation, self.intent.policy, REGISTRY)
        self.change = self.labelling.change(situation, self.plan, self.goal.serial)
        self.goal = self.change.applied_to(self.goal)

    def step(self):
        """Send the next step. No switch has applied it yet."""
        wiring = self.view().wiring
        conditions = Conditions(wiring.connected, wiring.working, wiring.peers, self.now_s)
        step = at_once(self.rollout.stepper(self.goal, conditions).step())
        if step.plans:
            self.rollout.sent(step.plans)
        return step

    def apply(self, dpid):
        """Have a switch apply and confirm its last plan."""
        if dpid in self.rollout.plans:
            self.held[dpid] = self.rollout.plans[dpid]
        self.rollout.confirm(dpid, self.held[dpid].version if dpid in self.held else 0)

    def converge(self, plan=None):
        self.aim(plan)
        for _ in range(12):
            for dpid in self.blueprint.switches:
                self.apply(dpid)
            if self.step().tidy:
                return
            self.now_s += LINGER_S
        raise AssertionError("the rollout does not end")

    def inputs(self, dpid):
        return SwitchInputs(
            dpid,
            {port.number: port for port in self.report(dpid).ports},
            self.held[dpid],
            frozenset(port.number for port in self.down if port.switch == dpid),
            dict(self.flows[dpid]),
            self.intent,
        )

    def tables(self):
        hosts = list(self.hosts)
        for dpid in self.blueprint.switches:
            wanted = (self.inputs(dpid), hosts)
            if self._compiled.get(dpid, (None,))[0] != wanted:
                sections = compile_switch(wanted[0], self.hosts).values()
                self._compiled[dpid] = wanted, as_tables(e for each in sections for e in each)
        return {dpid: tables for dpid, (_, tables) in self._compiled.items()}

    def fabric(self):
        return Fabric(self.tables(), self.peers)

    def flow(self, src, dst, protocol=6, src_port=40000, dst_port=80, *, ipv6=False):
        a, b = (getattr(self.blueprint.host(name), "ip6" if ipv6 else "ip") for name in (src, dst))
        return FlowKey(a, b, protocol, src_port, dst_port)

    def unicast(self, src, dst, *flow, ipv6=False, **fields):
        """The entry port and the headers of a TCP or UDP packet."""
        a, b = self.blueprint.host(src), self.blueprint.host(dst)
        macs = {"eth_src": mac_number(a.mac), "eth_dst": mac_number(b.mac)}
        return a.port, {**macs, **flow_fields(self.flow(src, dst, *flow, ipv6=ipv6)), **fields}

    def broadcast(self, src, **fields):
        a = self.blueprint.host(src)
        macs = {"eth_src": mac_number(a.mac), "eth_dst": headers.BROADCAST}
        return a.port, {**macs, "eth_type": headers.IPV4, **fields}

    def arp(self, src, address):
        sender = ip_number(self.blueprint.host(src).ip)
        return self.broadcast(
            src, **headers.ARP_QUESTION, arp_spa=sender, arp_tpa=ip_number(address)
        )

    def receivers(self, sent, down=(), fabric=None):
        """The hosts that get a packet, once for each copy. Every hash must give the same ones."""
        names = {host.port: host.name for host in self.blueprint.hosts}
        journeys = (fabric or self.fabric()).send(*sent, {*down, *self.down})
        assert not any(journey.loop_at for journey in journeys)
        deliveries = [delivery for journey in journeys for delivery in journey.deliveries]
        assert all(delivery.packet["vlan_vid"] == headers.UNTAGGED for delivery in deliveries)
        outcomes = {tuple(sorted(names[d.port] for d in j.deliveries)) for j in journeys}
        assert len(outcomes) == 1, outcomes
        return list(outcomes.pop())

    def paths(self, sent, down=()):
        """The switches that a unicast packet passes, for each way that it can go."""
        journeys = self.fabric().send(*sent, {*down, *self.down})
        return {tuple(visit.port.switch for visit in journey.visits) for journey in journeys}

    def others(self, src):
        return sorted(host.name for host in self.blueprint.hosts if host.name != src)
