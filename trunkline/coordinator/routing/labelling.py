"""Turns a plan's paths into labels, and adds the backups and the broadcast tree."""

from __future__ import annotations

import secrets
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, TypeVar

from networkx.utils import UnionFind

from trunkline.coordinator.routing.detours import Detours
from trunkline.coordinator.routing.goal import NO_GOAL, Goal, GoalChange, Way, name_of
from trunkline.coordinator.routing.ledger import Ledger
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
from trunkline.model.plan import Pair, Plan, Route, Situation
from trunkline.model.topology import Link, Network, Path, Port
from trunkline.policies.drains import usable

#: A goal may use this much of a switch's labels; the rest is for the goal that replaces it.
LABEL_BUDGET = len(PLAN_LABELS) * 2 // 3
#: The weights of a select group add up to about this.
_WEIGHT = 100

_Branch = tuple[Way, Way | None]
_K = TypeVar("_K")
_V = TypeVar("_V")


class Labelling:
    """Labels one plan after another, at a cost that follows the routes and detours that differ.

    What it remembers also keeps noise in delays from moving backups.
    """

    def __init__(self) -> None:
        self._labellers = (_Labeller(Detours()), _Labeller(None))

    def change(self, situation: Situation, plan: Plan, base: int = NO_GOAL) -> GoalChange:
        """What every switch should hold for this plan. Backups go first if labels run short.

        It is a difference if ``base`` is the last goal made here, and otherwise the whole goal.
        """
        for labeller in self._labellers:
            change = labeller.change(situation, plan, base)
            fullest, count = labeller.fullest_switch()
            if count <= LABEL_BUDGET:
                return change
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


class _Guard(NamedTuple):
    """The backup for a port toward an egress, and the route labels that have it."""

    backup: Way | None
    names: set[int]


class _Labeller:
    """Keeps the last goal, and edits it into the next."""

    def __init__(self, detours: Detours | None) -> None:
        self._detours = detours
        self._ledger = Ledger()
        self._serial = NO_GOAL
        self._network = Network.of((), ())
        self._routes: Mapping[Pair, tuple[Route, ...]] = {}
        self._plans: dict[int, SwitchPlan] = {}
        self._guards: dict[tuple[Port, int], _Guard] = {}
        self._guarded_by: dict[int, tuple[Port, int]] = {}

    def fullest_switch(self) -> tuple[int, int]:
        """The switch with the most labels, and their number."""
        return next(iter(self._ledger.count_by_switch.most_common(1)), (0, 0))

    def change(self, situation: Situation, plan: Plan, base: int) -> GoalChange:
        """Make this plan the goal."""
        network, no_transit = usable(situation)
        self._network = network.without(plan.asleep)
        stale = self._detours.follow(self._network, no_transit) if self._detours else ()
        unguarded = {key: self._guards.pop(key).names for key in stale if key in self._guards}

        old, new = self._plans, self._switch_plans(situation, plan, no_transit)
        changed = {dpid: each for dpid, each in new.items() if each != old.get(dpid)}
        gone = frozenset(old.keys() - new.keys())
        self._ledger.use(name for each in changed.values() for name in each.pushed())
        replaced = (old[dpid] for dpid in (*changed, *gone) if dpid in old)
        self._ledger.release(name for each in replaced for name in each.pushed())
        self._routes, self._plans = plan.routes, new
        self._sweep()
        for (port, egress), names in unguarded.items():
            for name in names & self._ledger.labels.keys():
                ((primary, _),) = self._ledger.labels[name][3]
                self._guard(name, port, primary, egress)
        self._sweep()

        written, removed = self._ledger.take_changes()
        last, self._serial = self._serial, 1 + secrets.randbits(63)
        protected = self._detours is not None
        if base == NO_GOAL or base != last:
            whole = Goal(dict(self._ledger.labels), new, protected, self._serial)
            return GoalChange(NO_GOAL, whole)
        return GoalChange(base, Goal(written, changed, protected, self._serial), removed, gone)

    def _switch_plans(
        self, situation: Situation, plan: Plan, no_transit: Collection[int]
    ) -> dict[int, SwitchPlan]:
        routes: defaultdict[int, dict[Target, Split]] = defaultdict(dict)
        for pair, choices in plan.routes.items():
            target = Target(pair.dst, pair.traffic_class)
            if choices == self._routes.get(pair):
                routes[pair.src][target] = self._plans[pair.src].routes[target]
            else:
                routes[pair.src][target] = self._split(choices)
        flows = _by_ingress((key, path, self._route(path)) for key, path in plan.flows.items())
        pins = _by_ingress(
            (name, pin.path, PinPlacement(pin.match, *self._route(pin.path)))
            for name, pin in plan.pins.items()
            if pin.path
        )
        tree = broadcast_tree(self._network, no_transit)
        segments = (NO_SEGMENT, *(segment.number for segment in situation.intent.segments))
        floods = {segment: self._floods(tree, segment) for segment in segments}
        return {
            dpid: SwitchPlan(
                routes=routes[dpid],
                flows=flows[dpid],
                pins=pins[dpid],
                floods={segment: starts[dpid] for segment, starts in floods.items()},
                asleep=frozenset(port.number for port in plan.asleep if port.switch == dpid),
            )
            for dpid in self._network.switches
        }

    def _split(self, choices: Iterable[Route]) -> Split:
        weights: Counter[int] = Counter()
        for path, share in choices:
            weights[self._route(path).label] += max(1, round(share * _WEIGHT))
        return Split(tuple(Share(*item) for item in weights.items()))

    def _route(self, path: Path) -> Placement:
        egress = self._network.links[path[-1]].dst.switch
        far, name = egress, ARRIVED
        for port in reversed(path):
            primary = (port.number, far, name)
            far, name = port.switch, name_of(port.switch, Purpose.ROUTE, NO_SEGMENT, primary)
            if name not in self._ledger.labels:
                self._guard(name, port, primary, egress)
        return Placement(egress, name)

    def _guard(self, name: int, port: Port, primary: Way, egress: int) -> None:
        """Write a route's label, with the backup that its port now has."""
        key = self._guarded_by[name] = (port, egress)
        if (guard := self._guards.get(key)) is None:
            guard = self._guards[key] = _Guard(self._backup(port, egress, ARRIVED), set())
        guard.names.add(name)
        self._ledger.put(name, (port.switch, Purpose.ROUTE, NO_SEGMENT, ((primary, guard.backup),)))

    def _sweep(self) -> None:
        for name in self._ledger.sweep():
            if (key := self._guarded_by.pop(name, None)) in self._guards:
                self._guards[key].names.discard(name)
                if not self._guards[key].names:
                    del self._guards[key]

    def _backup(self, port: Port, end: int, name: int) -> Way | None:
        """Label a way to ``end`` without ``port``, which arrives there as ``name``."""
        way, far = None, end
        for hop in self._detours.around(port, end) if self._detours else ():
            way, far = (hop.number, far, name), hop.switch
            if hop.switch != port.switch:
                name = self._add(hop.switch, Purpose.DETOUR, NO_SEGMENT, (way, None))
        return way

    def _add(self, switch: int, purpose: Purpose, segment: int, *branches: _Branch) -> int:
        name = name_of(switch, purpose, segment, *[primary for primary, _ in branches])
        self._ledger.put(name, (switch, purpose, segment, branches))
        return name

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
                primary = (port.number, far.switch, label)
                branches[port] = primary, self._backup(port, far.switch, label)
        return {dpid: fan_out(dpid, None) for dpid in ports}


def _by_ingress(items: Iterable[tuple[_K, Path, _V]]) -> defaultdict[int, dict[_K, _V]]:
    grouped: defaultdict[int, dict[_K, _V]] = defaultdict(dict)
    for key, path, value in items:
        grouped[path[0].switch][key] = value
    return grouped
