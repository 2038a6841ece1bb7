"""What an inspection of a simulated network would show, and ways to tamper with it."""

from dataclasses import replace

from trunkline.model.views import (
    Condition,
    HostView,
    Inspection,
    IntentView,
    LinkView,
    SwitchView,
    Topology,
)


def inspect(net):
    """Each link carries 1 Mbit/s from its lower port and 2 Mbit/s back, with a delay of 3 ms."""
    domains = {dpid: name for name, dpids in net.blueprint.domains.items() for dpid in dpids}

    def link(a, b):
        state = Condition.DOWN if a in net.down else Condition.UP
        state = Condition.ASLEEP if a in net.plan.asleep else state
        trunk = domains[a.switch] != domains[b.switch]
        return LinkView(a, b, trunk, state, 20e6, 1e6, 2e6, 0.1, 0.003)

    def switch(dpid):
        edge = tuple(h.port.number for h in net.blueprint.hosts if h.port.switch == dpid)
        return SwitchView(dpid, "", domains[dpid], Condition.UP, True, edge)

    links = tuple(link(a, b) for a, b in sorted(net.peers.items()) if a < b)
    return Inspection(
        net.tables(),
        Topology(tuple(map(switch, sorted(domains))), links),
        tuple(HostView(h.mac, h.port, domains[h.port.switch], h.addresses) for h in net.hosts),
        IntentView(net.intent, net.plan.broken_pins),
    )


def with_tables(inspection, dpid, **parts):
    changed = replace(inspection.tables[dpid], **parts)
    return replace(inspection, tables={**inspection.tables, dpid: changed})


def planted(inspection, dpid, *rules):
    return with_tables(inspection, dpid, rules=(*inspection.tables[dpid].rules, *rules))


def stripped(inspection, dpid, unwanted):
    rules = tuple(rule for rule in inspection.tables[dpid].rules if not unwanted(rule))
    return with_tables(inspection, dpid, rules=rules)


def unread(inspection, dpid):
    return replace(inspection, tables={d: t for d, t in inspection.tables.items() if d != dpid})


def believing(inspection, intent):
    """The same tables, under other intent."""
    return replace(inspection, intent=IntentView(intent))
