"""The work that runs in a worker process, where a policy can be slow or fail without harm."""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path as File

from trunkline.coordinator.routing.labelling import Labelling
from trunkline.coordinator.routing.workers import LENGTH_BYTES, Job, Solution, framed
from trunkline.model.errors import TrunklineError
from trunkline.model.intent import Intent, PolicyChoice
from trunkline.model.plan import Pair, Plan, Situation
from trunkline.model.topology import Network, Path
from trunkline.model.traffic import BEST_EFFORT
from trunkline.model.views import Move, OptionView, Outcome, PolicyView
from trunkline.policies.drains import cut_off, usable
from trunkline.policies.evaluate import max_utilization
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import Registry
from trunkline.runtime.memory import collect_garbage_seldom

#: How many moves an outcome spells out.
_MOVES_SHOWN = 20
#: Most labels outlast a change, so a worker keeps them from one plan to the next.
_LABELLING = Labelling()


def describe(registry: Registry) -> tuple[PolicyView, ...]:
    """Every policy."""
    return tuple(
        PolicyView(info.name, info.summary, options=tuple(OptionView(*o) for o in info.options))
        for info in registry.describe()
    )


def check(registry: Registry, choices: Iterable[PolicyChoice]) -> None:
    """Raise InputError unless each policy exists and accepts its options."""
    for choice in choices:
        registry.check(choice)


def solve(registry: Registry, job: Job) -> Solution:
    """Make a plan, say what it changes, and label it."""
    previous: Plan = pickle.loads(job.previous) if job.previous else job.situation.previous
    if job.forget:
        previous = replace(previous, memory=None)
    situation = _avoiding(replace(job.situation, previous=previous), job.avoid)
    if job.choice is None:
        plan, follows_load, follows_new_flows = _patched(registry, situation), False, False
    else:
        plan = make_plan(situation, job.choice, registry)
        objectives = (c.objective for c in situation.intent.classes if c.objective)
        traits = [registry.traits(choice.name) for choice in (job.choice, *objectives)]
        bounded = any(c.max_delay_s is not None for c in situation.intent.classes)
        follows_load = bounded or any(each.follows_load for each in traits)
        follows_new_flows = any(each.follows_new_flows for each in traits)

    try:
        pickled = pickle.dumps(plan)
    except Exception as error:
        raise TrunklineError(f"the policy's memory cannot be pickled: {error}") from error
    same = all(
        getattr(plan, part) == getattr(previous, part)
        for part in ("routes", "flows", "pins", "asleep")
    )
    labelled = not job.dry_run and (job.relabel or not same)
    return Solution(
        pickled,
        replace(plan, routes={}, flows={}, memory=None),
        _LABELLING.change(situation, plan, job.base) if labelled else None,
        _outcome(situation, plan),
        tuple(cut_off(situation)) if job.dry_run else (),
        follows_load,
        follows_new_flows,
    )


def _avoiding(situation: Situation, avoid: frozenset[int]) -> Situation:
    """Route round the switches that refuse labels, where the network can do without them."""
    if not avoid:
        return situation
    drained = (*situation.intent.drained_switches, *avoid)
    avoiding = replace(situation, intent=replace(situation.intent, drained_switches=drained))
    return avoiding if cut_off(avoiding) == cut_off(situation) else situation


def _patched(registry: Registry, situation: Situation) -> Plan:
    """The last good plan, with least-hop routes in place of those that no longer hold."""
    intent: Intent = situation.intent
    plain = replace(intent, classes=tuple(replace(c, objective=None) for c in intent.classes))
    fresh = make_plan(replace(situation, intent=plain), PolicyChoice("shortest"), registry)
    network, no_transit = usable(situation)

    def holds(path: Path) -> bool:
        nodes = network.nodes(path) if all(port in network.links for port in path) else ()
        joined = all(
            network.links[p].dst.switch == n for p, n in zip(path, nodes[1:], strict=False)
        )
        return bool(nodes) and joined and no_transit.isdisjoint(nodes[1:-1])

    kept = {
        pair: routes
        for pair, routes in situation.previous.routes.items()
        if all(holds(path) and network.nodes(path)[-1] == pair.dst for path, _ in routes)
    }
    flows = {flow.key: flow.path for flow in situation.flows if holds(flow.path)}
    placed = {key: path for key, path in flows.items() if key in situation.previous.flows}
    return replace(fresh, routes={**fresh.routes, **kept}, flows=placed)


def _outcome(situation: Situation, plan: Plan) -> Outcome:
    previous, network = situation.previous, situation.network
    demands = {Pair(d.src, d.dst, d.traffic_class): d.rate_bps for d in situation.demands}
    changes: list[tuple[float, object, list[Path], list[Path]]] = []
    for pair, routes in plan.routes.items():
        before = previous.routes.get(pair) or previous.routes.get(Pair(pair.src, pair.dst))
        if before and before != routes:
            paths = [r.path for r in before], [r.path for r in routes]
            changes.append((demands.get(pair, 0.0), pair, *paths))
    moved_routes = len(changes)

    staying = {}
    for flow in situation.flows:
        pair = Pair(flow.src, flow.dst, flow.traffic_class)
        choices = plan.routes.get(pair) or plan.routes.get(Pair(flow.src, flow.dst), ())
        after = [plan.flows[flow.key]] if flow.key in plan.flows else [r.path for r in choices]
        if flow.path in after:
            staying[flow.key] = flow.path
        elif after:
            changes.append((flow.rate_bps, flow.key, [flow.path], after))
    moved_flows = len(changes) - moved_routes
    for name, pin in plan.pins.items():
        if (old := previous.pins.get(name)) != pin:
            rate_bps = situation.pinned_bps.get(name, 0.0)
            changes.append((rate_bps, f"pin {name}", [old.path] if old else [], [pin.path]))

    changes.sort(key=lambda change: -change[0])
    now = {flow.key: flow.path for flow in situation.flows if flow.path}
    return Outcome(
        False,
        max_utilization(situation, replace(previous, flows=now)),
        max_utilization(situation, replace(plan, flows={**staying, **plan.flows})),
        moved_routes,
        moved_flows,
        tuple(
            Move(_title(what), rate_bps, _spell(network, before), _spell(network, after))
            for rate_bps, what, before, after in changes[:_MOVES_SHOWN]
        ),
        (*plan.notes, *(f"pin {name} is broken: {why}" for name, why in plan.broken_pins.items())),
    )


def _title(what: object) -> str:
    if not isinstance(what, Pair):
        return str(what)
    kind = "" if what.traffic_class == BEST_EFFORT else f" ({what.traffic_class})"
    return f"switch {what.src} to {what.dst}{kind}"


def _spell(network: Network, paths: Iterable[Path]) -> tuple[str, ...]:
    """Each path as its switches. The last is left out if the link to it is gone."""
    return tuple(
        "-".join(
            map(str, network.nodes(path) if path[-1] in network.links else (p.switch for p in path))
        )
        for path in paths
        if path
    )


def _serve() -> None:
    """Answer the requests on standard input until it closes. The arguments are the plug-ins."""
    collect_garbage_seldom()
    # Whatever a plug-in or a solver prints must not end up among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def answer(value: object) -> None:
        answers.write(framed(value))
        answers.flush()

    try:
        registry = Registry([File(name) for name in sys.argv[1:]])
    except TrunklineError as error:
        answer(error)
        return
    answer(None)
    while length := int.from_bytes(sys.stdin.buffer.read(LENGTH_BYTES)):
        function, *arguments = pickle.loads(sys.stdin.buffer.read(length))
        try:
            answer(globals()[function](registry, *arguments))
        except TrunklineError as error:
            answer(error)


if __name__ == "__main__":
    _serve()
