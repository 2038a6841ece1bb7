"""Turns a plan's paths into labels, and adds the backups and the broadcast tree."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from typing import TypeVar

import numpy as np
from networkx.utils import UnionFind

from trunkline.coordinator.rollout import Goal
from trunkline.model.errors import TrunklineError
from trunkline.model.forwarding import (
    ARRIVED,
    NO_SEGMENT,
    PLAN_LABELS,
    Branch,
    Hop,
    Label,
    PinPlacement,
    Placement,
    Purpose,
    Share,
    Split,
    SwitchPlan,
    Target,
)
from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import Link, Network, Path, Port
from trunkline.policies.drains import usable
from trunkline.policies.graph import Floats, Graph

#: A goal may use this much of a switch's labels; the rest is for the goal that replaces it.
LABEL_BUDGET = len(PLAN_LABELS) * 2 // 3
#: The weights of a select group add up to about this.
_WEIGHT = 100
#: To a detour, this much delay is as bad as one more hop.
_DELAY_PER_HOP_S = 0.004

_K = TypeVar("_K")
_V = TypeVar("_V")


def label_plan(situation: Situation, plan: Plan) -> Goal:
    """What every switch should hold for this plan. Backups go first if labels run short."""
    for protect in (True, False):
        goal = _Labeller(situation, plan, protect).goal()
        counts = Counter(switch for switch, _ in goal.labels)
        fullest, count = max(counts.items(), key=lambda item: item[1], default=(0, 0))
        if count <= LABEL_BUDGET:
            return goal
    raise TrunklineError(
        f"the plan needs {count} labels at switch {fullest}, and {LABEL_BUDGET} fit; "
        "choose a policy with fewer routes, such as shortest"
    )


def broadcast_tree(network: Network, no_transit: Collection[int]) -> list[Link]:
    """A spanning forest, as one direction of each link.

    Inner links come first, so that a domain can mend its own part. A drained switch hangs on by
    one link, and only if it has hosts.
    """

    def rank(link: Link) -> tuple[bool, float, Port]:
        return network.is_trunk(link.src), -link.capacity_bps, link.src

    pieces: UnionFind[int] = UnionFind()
    tree: list[Link] = []
    hanging = {dpid for dpid in no_transit if network.switches[dpid].has_edge}
    for link in sorted(network.links.values(), key=rank):
        near, far = link.src.switch, link.dst.switch
        if far in no_transit:
            continue
        if near in hanging:
            hanging.remove(near)
            tree.append(link)
        elif near not in no_transit and pieces[near] != pieces[far]:
            pieces.union(near, far)
            tree.append(link)
    return tree


class _Labeller:
    """Numbers labels in the order in which they are made, each after those that it leads to."""

    def __init__(self, situation: Situation, plan: Plan, protect: bool) -> None:
        network, self._no_transit = usable(situation)
        self._network = network.without(plan.asleep)
        self._plan = plan
        self._segments = (NO_SEGMENT, *(s.number for s in situation.intent.segments))
        self._protect = protect
        self._graph = Graph(self._network, self._no_transit)
        self._cost = np.array([_cost(link, self._network) for link in self._graph.links])
        self._numbers: dict[tuple[int, Label], int] = {}
        self._routes: dict[tuple[Port, int], int] = {}
        self._backups: dict[tuple[Port, int], Hop | None] = {}
        self._trees: dict[tuple[Port, bool], list[int]] = {}

    def goal(self) -> Goal:
        """Label everything."""
        routes: defaultdict[int, dict[Target, Split]] = defaultdict(dict)
        for pair, choices in self._plan.routes.items():
            weights: Counter[int] = Counter()
            for path, share in choices:
                weights[self._route(path).label] += max(1, round(share * _WEIGHT))
            shares = tuple(Share(*item) for item in weights.items())
            routes[pair.src][Target(pair.dst, pair.traffic_class)] = Split(shares)
        flows = _by_ingress(
            (key, path, self._route(path)) for key, path in self._plan.flows.items()
        )
        pins = _by_ingress(
            (name, pin.path, PinPlacement(pin.match, *self._route(pin.path)))
            for name, pin in self._plan.pins.items()
            if pin.path
        )
        tree = broadcast_tree(self._network, self._no_transit)
        floods = {segment: self._floods(tree, segment) for segment in self._segments}
        plans = {
            dpid: SwitchPlan(
                routes=routes[dpid],
                flows=flows[dpid],
                pins=pins[dpid],
                floods={segment: starts[dpid] for segment, starts in floods.items()},
                asleep=frozenset(p.number for p in self._plan.asleep if p.switch == dpid),
            )
            for dpid in self._network.switches
        }
        return Goal(tuple(self._numbers), plans, self._protect)

    def _number(self, switch: int, label: Label) -> int:
        return self._numbers.setdefault((switch, label), Goal.FIRST + len(self._numbers))

    def _route(self, path: Path) -> Placement:
        links = self._network.links
        egress, label = links[path[-1]].dst.switch, ARRIVED
        for port in reversed(path):
            known = self._routes.get((port, label))
            if known is None:
                hop = Hop(port.number, links[port].dst.switch, label)
                branch = Branch(hop, self._backup(port, egress))
                known = self._number(port.switch, Label(Purpose.ROUTE, (branch,)))
                self._routes[port, label] = known
            label = known
        return Placement(egress, label)

    def _backup(self, port: Port, egress: int) -> Hop | None:
        """A way to the egress that avoids the next switch, or failing that just the link."""
        if (port, egress) not in self._backups:
            beyond = self._network.links[port].dst.switch != egress
            self._backups[port, egress] = (
                beyond and self._detour(port, egress, ARRIVED, avoid_switch=True)
            ) or self._detour(port, egress, ARRIVED, avoid_switch=False)
        return self._backups[port, egress]

    def _detour(self, port: Port, end: int, label: int, avoid_switch: bool) -> Hop | None:
        """The first hop of a path to ``end`` that avoids ``port`` and arrives as ``label``."""
        if not self._protect:
            return None
        graph, homeward = self._graph, self._homeward(port, avoid_switch)
        here = end
        while (index := homeward[graph.node[here]]) >= 0:
            # Links are duplex, so the way home from the end is the detour, walked backwards.
            before = graph.links[index].dst
            hop = Hop(before.number, here, label)
            if before.switch == port.switch:
                return hop
            here = before.switch
            label = self._number(here, Label(Purpose.DETOUR, (Branch(hop),)))
        return None

    def _homeward(self, port: Port, avoid_switch: bool) -> list[int]:
        """For each switch, the link that leads towards the switch of ``port``; -1 for none."""
        if (port, avoid_switch) not in self._trees:
            graph, far = self._graph, self._network.links[port].dst
            cost: Floats = self._cost.copy()
            cost[graph.index[far]] = np.inf
            if avoid_switch:
                cost[graph.tail == graph.node[far.switch]] = np.inf
            onward = graph.next_links(port.switch, cost)
            homeward = np.full(len(graph.dpids), -1)
            homeward[graph.tail[onward]] = onward
            self._trees[port, avoid_switch] = homeward.tolist()
        return self._trees[port, avoid_switch]

    def _floods(self, tree: list[Link], segment: int) -> dict[int, int]:
        """Label the tree once for each way into each switch. Returns where floods start."""
        links = self._network.links
        ports: dict[int, list[Port]] = {dpid: [] for dpid in self._network.switches}
        for port in sorted(port for link in tree for port in (link.src, link.dst)):
            ports[port.switch].append(port)
        branches: dict[Port, Branch] = {}

        def fan_out(switch: int, arrived_by: Port | None) -> int:
            onward = tuple(branches[port] for port in ports[switch] if port != arrived_by)
            return self._number(switch, Label(Purpose.FLOOD, onward, segment))

        unfinished = [port for each in ports.values() for port in each]
        while unfinished:
            port = unfinished[-1]
            far = links[port].dst
            if needed := [p for p in ports[far.switch] if p != far and p not in branches]:
                unfinished += needed
            elif unfinished.pop() not in branches:
                label = fan_out(far.switch, far)
                backup = self._detour(port, far.switch, label, avoid_switch=False)
                branches[port] = Branch(Hop(port.number, far.switch, label), backup)
        return {dpid: fan_out(dpid, None) for dpid in ports}


def _cost(link: Link, network: Network) -> float:
    """A hop, its delay, and a fixed trifle that breaks ties alike everywhere and every time."""
    name = str(min(link.src, link.dst)).encode()
    trifle = int.from_bytes(hashlib.blake2b(name, digest_size=4).digest()) / 2**32 / 1000
    return 1 + max(link.delay_s, network.links[link.dst].delay_s) // _DELAY_PER_HOP_S + trifle


def _by_ingress(items: Iterable[tuple[_K, Path, _V]]) -> defaultdict[int, dict[_K, _V]]:
    grouped: defaultdict[int, dict[_K, _V]] = defaultdict(dict)
    for key, path, value in items:
        grouped[path[0].switch][key] = value
    return grouped
