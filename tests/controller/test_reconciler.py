"""The reconciler sends the difference, and in a safe order."""

from dataclasses import replace
from itertools import permutations

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulation import Simulation, as_tables
from trunkline.controller.compiler.ingress import TrackedFlow
from trunkline.controller.compiler.sections import compile_switch, recompile
from trunkline.controller.openflow.entries import Command
from trunkline.controller.reconciler import GROUP_LINGER_S, Reconciler
from trunkline.dataplane.fabric import Fabric
from trunkline.lab import networks
from trunkline.model.forwarding import Target
from trunkline.model.intent import DIFFSERV, PolicyChoice, Segment
from trunkline.model.tables import Action, Group, GroupKind, Rule, Tables, Verb
from trunkline.model.topology import Host, Port


def wanting(sections, reconciler=None):
    reconciler = reconciler or Reconciler()
    for name, entries in sections.items():
        reconciler.want(name, entries)
    return reconciler


def flush(reconciler, installed):
    stages = reconciler.stages(0.0)
    reconciler.confirm(stages, {})
    reconciler.confirm(late := reconciler.stages(GROUP_LINGER_S), {})
    stages += late
    writes = [write for stage in stages for write in stage]
    for command, entry in writes:
        if command is Command.DELETE:
            del installed[entry.key]
        else:
            installed[entry.key] = entry
    return writes


def test_a_new_master_that_finds_the_right_tables_writes_nothing():
    net = Simulation(networks.multitrunk())
    reconciler = wanting(compile_switch(net.inputs(7), net.hosts))
    reconciler.adopt(net.tables()[7])
    assert reconciler.stages(0.0) == []


def test_missing_changed_and_stray_entries_are_put_right_and_nothing_else_is_touched():
    net = Simulation(networks.multitrunk())
    right, reconciler = net.tables()[7], wanting(compile_switch(net.inputs(7), net.hosts))
    flush(reconciler, {})
    missing, changed, timed, *rest = right.rules
    stray = Rule(3, 999, ())
    timeout = (Action(Verb.FOREIGN, field="a timeout"),)
    rules = (changed._replace(goto=99), timed._replace(actions=timeout), stray, *rest)
    assert reconciler.adopt(Tables(rules, right.groups[1:], right.meters[1:])) == 6
    assert {write for stage in reconciler.stages(0.0) for write in stage} == {
        *((Command.ADD, entry) for entry in (missing, timed, right.groups[0], right.meters[0])),
        (Command.MODIFY, changed),
        (Command.DELETE, stray),
    }


def test_a_refused_entry_is_remembered_and_tried_again_after_an_audit():
    reconciler = wanting({"one": (Rule(0, 1, ()),)})
    stages = reconciler.stages(0.0)
    reconciler.confirm(stages, {stages[0][0]: "table full"})
    assert (reconciler.holds("one"), reconciler.stages(0.0)) == (False, [])
    reconciler.adopt(Tables())
    assert flush(reconciler, {}) == stages[0]
    assert (reconciler.holds("one"), reconciler.refused) == (True, {})


def test_a_group_is_deleted_only_a_while_after_its_last_user():
    group = Group(5, GroupKind.SELECT, ())
    reconciler = wanting({"route": (group, Rule(0, 1, (), actions=(Action(Verb.GROUP, 5),)))})
    flush(reconciler, {})
    reconciler.want("route", (Rule(0, 1, ()),))
    assert reconciler.stages(10.0) == [[(Command.MODIFY, Rule(0, 1, ()))]]
    assert reconciler.stages(10.0 + GROUP_LINGER_S / 2) == []
    assert reconciler.stages(10.0 + GROUP_LINGER_S) == [[(Command.DELETE, group)]]


def test_packets_arrive_after_every_single_write_of_a_change():
    net = Simulation(networks.multitrunk(2))
    reconcilers, installed, count = {}, {}, 0
    for dpid in net.blueprint.switches:
        reconcilers[dpid], installed[dpid] = (
            wanting(compile_switch(net.inputs(dpid), net.hosts)),
            {},
        )
        flush(reconcilers[dpid], installed[dpid])
    fabric = Fabric({d: as_tables(held.values()) for d, held in installed.items()}, net.peers)
    for policy in ("ecmp", "shortest"):
        net.intent = replace(net.intent, policy=PolicyChoice(policy))
        net.aim()
        while not (step := net.step()).tidy:
            net.now_s += 1
            for dpid in step.plans:
                old = net.inputs(dpid)
                net.apply(dpid)
                wanting(recompile(old, net.inputs(dpid), net.hosts, ()), reconcilers[dpid])
                held = dict(installed[dpid])
                for command, entry in flush(reconcilers[dpid], installed[dpid]):
                    held.pop(entry.key, None)
                    held |= {} if command is Command.DELETE else {entry.key: entry}
                    fabric.switches |= Fabric({dpid: as_tables(held.values())}, {}).switches
                    count += 1
                    for src, dst in permutations(("h1", "h3"), 2):
                        assert net.receivers(net.unicast(src, dst), fabric=fabric) == [dst]
    assert count > 100


CHANGES = ["host", "address", "forget", "flow", "unflow", "link", "policy", "intent"]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(CHANGES), st.integers(0, 3)), min_size=4, max_size=10))
def test_recompiling_what_changed_gives_the_same_tables_as_compiling_everything(changes):
    net, installed = Simulation(networks.multitrunk(2, 2)), {}
    old = net.inputs(5)
    reconciler = wanting(compile_switch(old, net.hosts))
    for change, n in changes:
        host, macs = net.blueprint.hosts[n], set()
        match change:
            case "host":
                macs = net.hosts.put(Host(host.mac, Port(5, 3), (host.ip,)))
            case "address":
                macs = net.hosts.put(Host(host.mac, host.port, ("10.0.0.1", "10.0.0.2")))
            case "forget":
                macs = net.hosts.remove(net.hosts.get(host.mac) or Host(host.mac, host.port))
            case "flow":
                key = net.flow("h1", "h3", 6, n)
                net.flows[5][key] = TrackedFlow(key, 3, Target(7))
            case "unflow":
                net.flows[5].clear()
            case "link":
                net.down ^= set(net.blueprint.between(5, 1 + n % 2)[0].ends)
            case "policy":
                net.intent = replace(net.intent, policy=PolicyChoice(("ecmp", "shortest")[n % 2]))
                net.converge()
            case "intent":
                segments = (Segment("s", (host.mac,), number=1),)[: n % 2]
                net.intent = replace(net.intent, classes=DIFFSERV[:n], segments=segments)
        new = net.inputs(5)
        flush(wanting(recompile(old, new, net.hosts, macs), reconciler), installed)
        old = new
        assert set(installed.values()) == set(net.tables()[5].entries())


def test_a_new_host_costs_three_writes_on_a_remote_edge_switch_and_none_in_transit():
    net = Simulation(networks.multitrunk())
    inputs = {dpid: net.inputs(dpid) for dpid in (1, 7)}
    macs = net.hosts.put(Host("02:00:00:00:01:01", Port(12, 4), ("10.0.1.1",)))
    sections = {dpid: recompile(same, same, net.hosts, macs) for dpid, same in inputs.items()}
    assert {d: sum(map(len, each.values())) for d, each in sections.items()} == {1: 0, 7: 3}
