"""Turns a plan's paths into labels, and adds the backups and the broadcast tree."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from typing import TypeVar

from networkx.utils import UnionFind

from trunkline.coordinator.routing.detours import Detours
from trunkline.coordinator.routing.goal import Goal, Node, Way, name_of
from trunkline.model.errors import TrunklineError
from trunkline.model.forwarding import (
    ARRIVED,
    NO_SEGMENT,
    PLAN_LABELS,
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

#: A goal may use this much of a switch's labels; the rest is for the goal that replaces it.
LABEL_BUDGET = len(PLAN_LABELS) * 2 // 3
#: The weights of a select group add up to about this.
_WEIGHT = 100

_Branch = tuple[Way, Way | None]
_K = TypeVar("_K")
_V = TypeVar("_V")


def label_plan(situation: Situation, plan: Plan, detours: Detours | None = None) -> Goal:
    """What every switch should hold for this plan. Backups go first if labels run short.

    Passing the same ``detours`` again saves time, and keeps noise in delays from moving backups.
    """
    for protection in (detours or Detours(), None):
        goal = _Labeller(situation, plan, protection).goal()
        counts = Counter(node[0] for node in goal.labels.values())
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
    """Makes each label after those that it leads to."""

    def __init__(self, situation: Situation, plan: Plan, detours: Detours | None) -> None:
        network, self._no_transit = usable(situation)
        self._network = network.without(plan.asleep)
        self._plan = plan
        self._segments = (NO_SEGMENT, *(s.number for s in situation.intent.segments))
        self._detours = detours
        if detours is not None:
            detours.follow(self._network, self._no_transit)
        self._labels: dict[int, Node] = {}
        self._routes: dict[tuple[Port, int], int] = {}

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
        return Goal(self._labels, plans, self._detours is not None)

    def _add(self, switch: int, purpose: Purpose, segment: int, *branches: _Branch) -> int:
        name = name_of(switch, purpose, segment, *[primary for primary, _ in branches])
        self._labels[name] = (switch, purpose, segment, branches)
        return name

    def _branch(self, port: Port, label: int, end: int, arriving: int) -> _Branch:
        """Leave by ``port`` with ``label``, or else get to ``end`` with ``arriving``."""
        backup = self._detours.lay(port, end, arriving, self._labels) if self._detours else None
        return (port.number, self._network.links[port].dst.switch, label), backup

    def _route(self, path: Path) -> Placement:
        egress, label = self._network.links[path[-1]].dst.switch, ARRIVED
        for port in reversed(path):
            known = self._routes.get((port, label))
            if known is None:
                branch = self._branch(port, label, egress, ARRIVED)
                known = self._add(port.switch, Purpose.ROUTE, NO_SEGMENT, branch)
                self._routes[port, label] = known
            label = known
        return Placement(egress, label)

    def _floods(self, tree: list[Link], segment: int) -> dict[int, int]:
        """Label the tree once for each way into each switch. Returns where floods start."""
        links = self._network.links
        ports: dict[int, list[Port]] = {dpid: [] for dpid in self._network.switches}
        for port in sorted(port for link in tree for port in (link.src, link.dst)):
            ports[port.switch].append(port)
        branches: dict[Port, _Branch] = {}

        def fan_out(switch: int, arrived_by: Port | None) -> int:
            onward = (branches[port] for port in ports[switch] if port != arrived_by)
            return self._add(switch, Purpose.FLOOD, segment, *onward)

        unfinished = [port for each in ports.values() for port in each]
        while unfinished:
            port = unfinished[-1]
            far = links[port].dst
            if needed := [p for p in ports[far.switch] if p != far and p not in branches]:
                unfinished += needed
            elif unfinished.pop() not in branches:
                label = fan_out(far.switch, far)
                branches[port] = self._branch(port, label, far.switch, label)
        return {dpid: fan_out(dpid, None) for dpid in ports}


def _by_ingress(items: Iterable[tuple[_K, Path, _V]]) -> defaultdict[int, dict[_K, _V]]:
    grouped: defaultdict[int, dict[_K, _V]] = defaultdict(dict)
    for key, path, value in items:
        grouped[path[0].switch][key] = value
    return grouped
