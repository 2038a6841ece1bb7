"""Turns a situation and a policy into a complete, checked plan that honours the intent.

Policies know nothing of intent. Pins take their capacity first; then each class is planned, in
order of falling priority, on a network that shows what has been taken as ``Link.reserved_bps``.
"""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import filterfalse

import numpy as np

from trunkline.model.intent import PolicyChoice, TrafficClass
from trunkline.model.plan import Pair, Plan, Route, Situation
from trunkline.model.topology import Path, Port
from trunkline.model.traffic import BEST_EFFORT, Demand, Flow, FlowKey
from trunkline.policies.bounds import enforce_bound
from trunkline.policies.class_view import as_class, previous_of, traffic_of, view_of
from trunkline.policies.delays import Delays
from trunkline.policies.drains import usable
from trunkline.policies.ecmp import equal_cost_routes
from trunkline.policies.evaluate import carried_bps, pairs_of
from trunkline.policies.graph import Floats, Graph, edge_pairs
from trunkline.policies.pins import resolve_pins
from trunkline.policies.registry import Registry
from trunkline.policies.route_table import RouteTable
from trunkline.policies.runner import run_policy

__all__ = ["make_plan", "usable"]

_BEST_EFFORT = TrafficClass(BEST_EFFORT)
#: Reserved on a link that is needed but idle, to tell a policy that it may not sleep.
_TOKEN_BPS = 1.0


def make_plan(
    situation: Situation, choice: PolicyChoice, registry: Registry, *, all_pairs: bool = True
) -> Plan:
    """Plan every class, with routes for all connected edge switches or only where there is demand.

    Raises InputError for a bad choice, and TrunklineError if a policy fails or its plan is unsound.
    """
    registry.check(choice)
    with _collector_paused():
        return _Planning(situation, choice, registry, all_pairs).run()


@dataclass(frozen=True)
class _Memory:
    by_class: Mapping[str, object] = field(default_factory=dict)
    delays: Delays = field(default_factory=Delays)


class _Planning:
    """The making of one plan. ``_graph`` loses the sleeping links once they are decided."""

    def __init__(
        self, situation: Situation, choice: PolicyChoice, registry: Registry, all_pairs: bool
    ) -> None:
        self._situation = situation
        self._choice = choice
        self._registry = registry
        self._all_pairs = all_pairs
        self._sleeps_links = registry.traits(choice.name).sleeps_links
        self._graph = Graph(*usable(situation))
        self._reserved_bps = self._graph.reserved_bps.copy()
        self._needed: set[Port] = set()
        memory = situation.previous.memory
        self._memory = memory if isinstance(memory, _Memory) else _Memory()
        self._delays = Delays()
        if any(each.max_delay_s is not None for each in situation.intent.classes):
            self._delays = self._memory.delays.updated(situation.network)

    def run(self) -> Plan:
        situation = self._situation
        pins, broken_pins = resolve_pins(situation, self._graph)
        self._needed.update(port for pin in pins.values() for port in pin.path)
        self._reserved_bps += self._graph.carry(
            [pin.path for pin in pins.values()],
            [situation.pinned_bps.get(name, 0.0) for name in pins],
        )

        classes = {each.name: each for each in situation.intent.classes}
        classes.setdefault(BEST_EFFORT, _BEST_EFFORT)
        waiting = sorted(classes.values(), key=lambda each: -each.priority)
        # Which links sleep is one decision, so the classes that can share their routes do.
        merged = {c.name for c in waiting if self._sleeps_links and not _is_particular(c)}
        waiting = [c for c in waiting if c.name == BEST_EFFORT or c.name not in merged]
        pinned_bps = self._reserved_bps.sum()

        routes: Mapping[Pair, tuple[Route, ...]] = {}
        flows: dict[FlowKey, Path] = {}
        notes: list[str] = []
        lower_bounds: list[float] = []
        plans: dict[str, Plan] = {}
        while waiting:
            traffic_class = waiting.pop(0)
            name = traffic_class.name
            names = {name, *merged} if name == BEST_EFFORT else {name}
            traffic = traffic_of(situation, names)
            if name != BEST_EFFORT and not (
                _is_particular(traffic_class) or traffic.demands or traffic.flows
            ):
                continue
            # A bound that rests on how other traffic happened to be routed proves nothing.
            unconditional = self._reserved_bps.sum() == pinned_bps
            plan = plans[name] = self._plan_class(traffic_class, traffic, names, waiting)
            own = as_class(plan.routes, name)
            routes = {**routes, **own} if routes else own
            flows.update(plan.flows)
            notes += (n if name == BEST_EFFORT else f"class {name}: {n}" for n in plan.notes)
            if unconditional and plan.lower_bound is not None:
                lower_bounds.append(plan.lower_bound)

        return Plan(
            routes=routes,
            flows=flows,
            asleep=plans[BEST_EFFORT].asleep,
            pins=pins,
            broken_pins=broken_pins,
            lower_bound=max(lower_bounds, default=None),
            figures=plans[BEST_EFFORT].figures,
            notes=tuple(notes),
            memory=_Memory({name: plan.memory for name, plan in plans.items()}, self._delays),
        )

    def _plan_class(
        self,
        traffic_class: TrafficClass,
        traffic: Situation,
        names: set[str],
        later: list[TrafficClass],
    ) -> Plan:
        """Plan one class, and reserve what it takes for the ``later`` ones."""
        name = traffic_class.name
        previous = previous_of(self._situation.previous, name, self._memory.by_class.get(name))
        traffic = replace(traffic, previous=previous)

        fixed = self._routes_of_drained_switches(traffic)
        fixed_bps = carried_bps(self._graph, traffic, Plan(fixed)) if fixed else np.zeros(1)
        if name == BEST_EFFORT:
            plan = self._decide_sleep(traffic, names, later, fixed, fixed_bps)
        else:
            view = view_of(traffic, self._graph, self._reserved_bps + fixed_bps)
            plan = run_policy(view, self._objective(traffic_class), self._registry)
            if plan.asleep:
                note = "only the network's policy can put links to sleep"
                plan = replace(plan, asleep=frozenset(), notes=(*plan.notes, note))
        if fixed_bps.any():
            plan = replace(plan, lower_bound=None)

        plan = self._completed(traffic_class, traffic, plan, fixed)
        if traffic_class.max_delay_s is not None:
            plan = enforce_bound(
                self._graph, plan, previous, self._delays, traffic_class.max_delay_s
            )
        if later:
            self._reserved_bps += carried_bps(self._graph, traffic, plan)
        if any(each.name == BEST_EFFORT for each in later):
            self._keep_awake(plan)
        return plan

    def _objective(self, traffic_class: TrafficClass) -> PolicyChoice:
        if traffic_class.objective is not None:
            return traffic_class.objective
        return PolicyChoice("shortest") if self._sleeps_links else self._choice

    def _routes_of_drained_switches(self, traffic: Situation) -> dict[Pair, tuple[Route, ...]]:
        """Least-hop routes from and to the drained switches, which no policy gets to see."""
        graph = self._graph
        if not graph.no_transit:
            return {}
        pairs = {*edge_pairs(graph.network), *self._pairs_within(traffic.demands)}
        own = sorted(pair for pair in pairs if not graph.no_transit.isdisjoint(pair[:2]))
        return graph.routes(own) if self._sleeps_links else equal_cost_routes(graph, own)

    def _decide_sleep(
        self,
        traffic: Situation,
        names: set[str],
        later: list[TrafficClass],
        fixed: Mapping[Pair, tuple[Route, ...]],
        fixed_bps: Floats,
    ) -> Plan:
        """Run the network's policy for best effort, and take its sleeping links off the graph."""
        graph = self._graph
        self._keep_awake(Plan(fixed))
        for each in later:
            if each.max_delay_s is not None:
                least_hop = Plan(graph.routes(edge_pairs(graph.network)))
                self._keep_awake(
                    enforce_bound(graph, least_hop, Plan(), self._delays, each.max_delay_s)
                )
        reserved_bps = self._reserved_bps + fixed_bps
        if self._sleeps_links:
            needed = graph.indices(tuple(self._needed))
            reserved_bps[needed] = reserved_bps[needed].clip(min=_TOKEN_BPS)
            everyone = traffic_of(self._situation, names | {each.name for each in later})
            traffic = replace(traffic, demands=everyone.demands)
        plan = run_policy(view_of(traffic, graph, reserved_bps), self._choice, self._registry)

        links = graph.network.links
        asleep = frozenset(p for p in plan.asleep if self._needed.isdisjoint((p, links[p].dst)))
        if asleep:
            self._graph = Graph(graph.network.without(asleep), graph.no_transit)
            self._reserved_bps = self._reserved_bps[graph.indices(tuple(self._graph.ports))]
        return replace(plan, asleep=asleep)

    def _completed(
        self,
        traffic_class: TrafficClass,
        traffic: Situation,
        plan: Plan,
        fixed: Mapping[Pair, tuple[Route, ...]],
    ) -> Plan:
        """``plan`` with routes for just the pairs that need them, least-hop where it has none."""
        only_demands = not (self._all_pairs or fixed or traffic.flows)
        if only_demands and _is_for(plan.routes, traffic.demands):
            return plan
        network = self._graph.network
        pairs = self._pairs_within((*traffic.demands, *traffic.flows))
        if self._all_pairs and (traffic_class.name == BEST_EFFORT or _is_particular(traffic_class)):
            pairs = list(dict.fromkeys(edge_pairs(network) + pairs))
        given = {**plan.routes, **fixed}
        given.update(self._graph.routes(filterfalse(given.__contains__, pairs)))
        routes = {pair: found for pair in pairs if (found := given.get(pair))}

        notes = plan.notes
        if stranded := [d for d in traffic.demands if (d.src, d.dst, BEST_EFFORT) not in routes]:
            switches = network.switches
            src, dst = (
                switches[dpid].title if dpid in switches else str(dpid)
                for dpid in (stranded[0].src, stranded[0].dst)
            )
            others = f", nor for {len(stranded) - 1} more" if len(stranded) > 1 else ""
            notes += (f"there is no route for the demand from {src} to {dst}{others}",)
        return replace(plan, routes=routes, notes=notes)

    def _pairs_within(self, traffic: Iterable[Demand | Flow]) -> list[Pair]:
        known = self._graph.network.switches
        return [pair for pair in pairs_of(traffic) if pair.src in known and pair.dst in known]

    def _keep_awake(self, plan: Plan) -> None:
        for routes in plan.routes.values():
            for route in routes:
                self._needed.update(route.path)
        self._needed.update(*plan.flows.values())


def _is_for(routes: object, demands: Sequence[Demand]) -> bool:
    """Whether these are routes in arrays for just the demands, of which each pair has one."""
    return (
        isinstance(routes, RouteTable)
        and len(routes) == len(demands)
        and bool(routes.serves(demands).all())
    )


def _is_particular(traffic_class: TrafficClass) -> bool:
    """Whether the class cannot simply take best effort's routes."""
    return traffic_class.objective is not None or traffic_class.max_delay_s is not None


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A large plan is millions of tuples, in no cycle, that the collector would keep scanning."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
