"""Small networks for the policy tests, and ways to read a plan. Rates are in Mbit/s."""

from collections import Counter
from dataclasses import replace
from itertools import product

import topohub

from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Pair
from trunkline.model.topology import Link, Network, Port, Switch
from trunkline.model.traffic import BEST_EFFORT, Demand, Flow, FlowKey
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import Registry

MBIT = 1e6
REGISTRY = Registry()


def network(edges, domains=None, inner=()):
    """``edges`` are (a, b), (a, b, capacity) or (a, b, capacity, delay in ms)."""
    used = Counter()
    links = []
    for a, b, *rest in edges:
        capacity, delay_ms = (*rest, *(20, 0)[len(rest) :])
        used.update((a, b))
        ends = (Port(a, used[a]), Port(b, used[b]))
        links += (Link(*way, capacity * MBIT, delay_ms / 1e3) for way in (ends, ends[::-1]))
    switches = (Switch(d, domain=(domains or {}).get(d, ""), has_edge=d not in inner) for d in used)
    return Network.of(switches, links)


def multitrunk(trunk_switches_have_hosts=False):
    """Trunks 1-4, 2-5 and 3-6, which are port 1 at both ends. Hosts are on 7-11 and 12-16."""
    west, east = range(7, 12), range(12, 17)
    edges = [(i, i + 3, 20) for i in (1, 2, 3)]
    edges += [(*ends, 10_000) for ends in (*product(west, (1, 2, 3)), *product(east, (4, 5, 6)))]
    domains = {d: "west" if d in (1, 2, 3, *west) else "east" for d in range(1, 17)}
    return network(edges, domains, () if trunk_switches_have_hosts else range(1, 7))


TRUNKS = (Port(1, 1), Port(2, 1), Port(3, 1))


def ring():
    """Four domains of two switches: 1 and 2, 3 and 4, and so on."""
    edges = [(d, d % 8 + 1, 10_000 if d % 2 else 20) for d in range(1, 9)]
    return network(edges, {d: f"d{(d + 1) // 2}" for d in range(1, 9)})


def mesh(capacity=100):
    return network([(i + 1, (i + step) % 15 + 1, capacity) for i in range(15) for step in (1, 2)])


def sndlib(name, capacity):
    """The network with equal capacities, and its demands."""
    data = topohub.get(f"sndlib/{name}")
    edges = [(edge["source"] + 1, edge["target"] + 1, capacity) for edge in data["edges"]]
    rows = data["graph"]["demands"].items()
    rates = [(int(a) + 1, int(b) + 1, rate) for a, row in rows for b, rate in row.items()]
    return network(edges), demands(*rates)


def demands(*rows):
    """Rows are (src, dst, rate) or (src, dst, rate, class)."""
    return tuple(Demand(src, dst, rate * MBIT, *rest) for src, dst, rate, *rest in rows)


def key(number, protocol=6):
    return FlowKey("10.0.0.1", "10.0.0.2", protocol, 40_000 + number, 5201)


def flows(src, dst, rates, path=()):
    return tuple(Flow(key(i), src, dst, rate * MBIT, path) for i, rate in enumerate(rates))


def port(net, a, b):
    return next(link.src for link in net.links_from[a] if link.dst.switch == b)


def path(net, *switches):
    return tuple(map(lambda a, b: port(net, a, b), switches, switches[1:]))


def with_link(net, a, b, **changes):
    """The network with both directions of one link changed."""
    ends = (port(net, a, b), port(net, b, a))
    links = (replace(link, **changes) if link.src in ends else link for link in net.links.values())
    return Network.of(net.switches.values(), links)


def plan(situation, policy, **options):
    return make_plan(situation, PolicyChoice(policy, options), REGISTRY)


def nodes(net, made, src, dst, traffic_class=BEST_EFFORT):
    """The switches of each of a pair's routes."""
    return [net.nodes(route.path) for route in made.routes[Pair(src, dst, traffic_class)]]


def ports_used(made):
    paths = [route.path for routes in made.routes.values() for route in routes]
    return set().union(*paths, *made.flows.values(), *(pin.path for pin in made.pins.values()))
