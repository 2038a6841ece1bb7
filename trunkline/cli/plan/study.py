"""Runs a policy on a scenario, and again after each failure, and measures what comes of it."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from trunkline.cli.plan.failures import Failure
from trunkline.cli.plan.progress import Progress
from trunkline.cli.plan.scenario import Scenario
from trunkline.model.errors import TrunklineError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Plan, Route, Situation
from trunkline.model.topology import Port
from trunkline.model.traffic import Demand
from trunkline.policies.evaluate import link_loads, pairs_of, routes_of, unrouted
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import Registry


@dataclass(frozen=True)
class Outcome:
    """A plan and its effect. The means are over the traffic carried."""

    situation: Situation
    plan: Plan
    loads_bps: Mapping[Port, float]
    utilization: Mapping[Port, float]
    unrouted: tuple[Demand, ...]
    mean_hops: float
    mean_delay_s: float
    planning_s: float

    @property
    def max_utilization(self) -> float:
        """The utilization of the fullest link direction."""
        return max(self.utilization.values(), default=0.0)

    @property
    def unrouted_bps(self) -> float:
        """The traffic that has no route."""
        return sum(demand.rate_bps for demand in self.unrouted)

    def routed(self) -> Iterator[tuple[Demand, tuple[Route, ...]]]:
        """Each demand, and the routes that it takes."""
        demands = self.situation.demands
        return zip(demands, routes_of(self.plan, pairs_of(demands)), strict=True)

    @property
    def asleep(self) -> list[Port]:
        """Each sleeping link once, by the lower of its ports."""
        links = self.situation.network.links
        return [port for port, k in links.items() if port in self.plan.asleep and port < k.dst]


class Damage(NamedTuple):
    """What one failure does. Of two, the greater is the worse."""

    unrouted_bps: float
    max_utilization: float
    failure: str


@dataclass(frozen=True)
class Study:
    """One policy's outcome: under ``failure`` if there is one, the worst of ``damages``."""

    choice: PolicyChoice
    outcome: Outcome
    utilization_before: float
    unrouted_before: tuple[Demand, ...]
    failure: Failure | None = None
    damages: tuple[Damage, ...] = ()


def run_study(
    scenario: Scenario,
    choice: PolicyChoice,
    registry: Registry,
    failures: Sequence[Failure],
    progress: Progress,
) -> Study:
    """Plan the whole network, and then from that plan each failure, as the coordinator would."""
    progress.start(f"planning with {choice.name}")
    whole = _outcome(scenario.situation, choice, registry)
    study = Study(choice, whole, whole.max_utilization, whole.unrouted)
    if not failures:
        return study
    progress.start(f"trying failures with {choice.name}", len(failures))
    damages: list[Damage] = []
    for failure in failures:
        after = _outcome(failure.applied(scenario.situation, whole.plan), choice, registry)
        damage = Damage(after.unrouted_bps, after.max_utilization, failure.title)
        if all(_severity(damage) > _severity(other) for other in damages):
            study = replace(study, outcome=after, failure=failure)
        damages.append(damage)
        progress.advance()
    return replace(study, damages=tuple(sorted(damages, key=_severity, reverse=True)))


def _severity(damage: Damage) -> tuple[float, float]:
    """Rounded, so that of equal failures the first wins, and a link comes before a switch."""
    return float(f"{damage.unrouted_bps:.9g}"), float(f"{damage.max_utilization:.6g}")


def compare_policies(
    scenario: Scenario,
    choices: Sequence[PolicyChoice],
    registry: Registry,
    failures: Sequence[Failure],
    progress: Progress,
    keep_routes: bool,
) -> tuple[list[Study], dict[str, str]]:
    """The studies, best first, and why each of the other policies could not run."""
    studies: list[Study] = []
    skipped: dict[str, str] = {}
    for choice in choices:
        try:
            study = run_study(scenario, choice, registry, failures, progress)
        except TrunklineError as error:
            skipped[choice.name] = str(error)
        else:
            studies.append(study if keep_routes else _without_routes(study))
    if not studies:
        raise TrunklineError(f"no policy made a plan: {'; '.join(skipped.values())}")
    studies.sort(key=lambda s: (s.outcome.unrouted_bps, round(s.outcome.max_utilization, 6)))
    return studies, skipped


def _without_routes(study: Study) -> Study:
    """Routes are nearly all of a large plan's memory."""
    outcome = replace(
        study.outcome,
        situation=replace(study.outcome.situation, previous=Plan()),
        plan=replace(study.outcome.plan, routes={}, memory=None),
    )
    return replace(study, outcome=outcome)


def _outcome(situation: Situation, choice: PolicyChoice, registry: Registry) -> Outcome:
    started = time.perf_counter()
    plan = make_plan(situation, choice, registry, all_pairs=False)
    planning_s = time.perf_counter() - started
    links, loads_bps = situation.network.links, link_loads(situation, plan)
    crossing = [d for d in situation.demands if d.rate_bps > 0 and d.src != d.dst]
    stranded = unrouted(plan, crossing)
    carried_bps = (
        sum(demand.rate_bps for demand in crossing)
        - sum(demand.rate_bps for demand in stranded)
        + sum(situation.pinned_bps.get(name, 0.0) for name in plan.pins)
    )
    per_bit = 1 / carried_bps if carried_bps > 0 else 0.0
    return Outcome(
        situation,
        plan,
        loads_bps,
        {port: load_bps / links[port].capacity_bps for port, load_bps in loads_bps.items()},
        stranded,
        mean_hops=sum(loads_bps.values()) * per_bit,
        mean_delay_s=sum(load * links[port].delay_s for port, load in loads_bps.items()) * per_bit,
        planning_s=planning_s,
    )
