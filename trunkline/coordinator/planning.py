"""The leader's two loops: one makes plans, the other rolls the latest out."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Collection
from dataclasses import replace
from time import monotonic

from trunkline.coordinator import metrics
from trunkline.coordinator.domains import Domains
from trunkline.coordinator.mastership import GRACE_S
from trunkline.coordinator.patience import Patience
from trunkline.coordinator.routing.encoding import StepEncoder
from trunkline.coordinator.routing.goal import NO_GOAL, Goal
from trunkline.coordinator.routing.stepping import Conditions, Step
from trunkline.coordinator.routing.workers import Job, Solution, Workers
from trunkline.coordinator.state import State
from trunkline.model.config import NetworkConfig
from trunkline.model.errors import TrunklineError
from trunkline.model.plan import Plan
from trunkline.model.text import counted
from trunkline.runtime.tasks import in_turns, until, wait_for

#: News comes in bursts, such as both ends of a link. One plan should answer a whole burst.
_GATHER_S = 0.01
#: A step waits this long for slow switches, and then goes on with the others.
_STRAGGLER_S = 1.0
_TIDY_S = 0.25
#: A policy that has failed is left alone for this long, so that it cannot hold up repairs.
_FAILED_PAUSE_S = 10.0
#: While there is no traffic, routine plans take no more of the time than this.
_IDLE_SHARE = 0.05


class Planning:
    """The latest plan, and how far the network has got with it."""

    def __init__(self, state: State, domains: Domains, workers: Workers) -> None:
        self.solution: Solution | None = None
        #: Why the policy failed, while the last good plan stands in for it.
        self.failure = ""
        #: The revisions that the switches follow, and of which nothing older is left in them.
        self.arrived = self.tidy = 0
        self._state, self._domains, self._workers = state, domains, workers
        self._goal: Goal | None = None
        self._planned = 0
        self._planned_with: NetworkConfig | None = None
        self._resend: set[int] = set()
        self._due_s = self._rest_until_s = 0.0
        self._encoder = StepEncoder()

    @property
    def summary(self) -> Plan:
        """The latest plan, without its routes."""
        return Plan() if self.solution is None else self.solution.summary

    @property
    def protected(self) -> bool:
        """Whether the latest plan has backups."""
        return self._goal is None or self._goal.protected

    def reconfirm(self, dpids: Collection[int]) -> None:
        """Have these switches confirm again, which shows that they have the latest intent."""
        self._resend.update(dpids)

    def job(self, config: NetworkConfig) -> Job:
        """The job of planning the network as it is now, under a configuration."""
        choice, before = config.intent.policy, self._planned_with
        return Job(
            self._state.situation(config),
            choice,
            self.solution.pickled if self.solution else b"",
            forget=before is None or before.intent.policy != choice,
            avoid=self._state.avoided(),
            base=self._goal.serial if self._goal else NO_GOAL,
        )

    async def plan_forever(self) -> None:
        """Plan whenever the last plan is out of date, and as often as the policy asks."""
        state = self._state
        if state.rollout.plans:
            # A plan made before the loads are in would take every placed flow off its path.
            await until(self._all_have_reported, GRACE_S + 2)
        while True:
            await wait_for(state.replan, 0.1)
            state.replan.clear()
            state.avoided()
            last, due = self.solution, monotonic() >= self._due_s
            if state.revision != self._planned:
                await asyncio.sleep(_GATHER_S)
                await self._let_probing_end()
                await self._plan("")
            elif due and (self.failure or (last and last.follows_load and not self._is_resting())):
                await self._plan("the load changed")
            elif state.new_flows and last is not None and last.follows_new_flows:
                await self._plan("a new flow")

    async def roll_forever(self) -> None:
        """Take a step whenever the switches have confirmed the last."""
        state, rollout = self._state, self._state.rollout
        sent_s, pause_s = 0.0, _TIDY_S
        while True:
            await wait_for(state.progress, 3600 if self.tidy == self._planned else pause_s)
            state.progress.clear()
            wiring, goal, planned = state.view.wiring, self._goal, self._planned
            awaited = rollout.awaited(wiring.connected)
            if goal is None or (awaited and monotonic() - sent_s < max(_STRAGGLER_S, pause_s)):
                continue
            conditions = Conditions(wiring.connected, wiring.working, wiring.peers, monotonic())
            resend = self._resend & wiring.connected
            stepper, started_s = rollout.stepper(goal, conditions), monotonic()
            step = await in_turns(stepper.step(resend))
            # A rollout that is held up must not keep a processor busy with finding that out.
            pause_s = max(_TIDY_S, 3 * (monotonic() - started_s))
            gone = rollout.plans.keys() - state.domain_by_switch.keys()
            if goal is self._goal:
                self.arrived = planned if step.arrived else 0
                self.tidy = planned if step.tidy else 0
            if step.plans or gone:
                await self._commit(step, gone)
                sent_s = monotonic()

    async def _commit(self, step: Step, gone: Collection[int]) -> None:
        """Store a step before any switch sees it, so that a successor knows all that they hold."""
        state, rollout = self._state, self._state.rollout
        encoded = await in_turns(self._encoder.encode(rollout.plans, step.plans))
        await state.store.save_step(rollout.number + 1, encoded.records, gone)
        dormancy = any(
            plan.asleep or plan.waking or (dpid in rollout.plans and rollout.plans[dpid].waking)
            for dpid, plan in step.plans.items()
        )
        rollout.sent(step.plans)
        rollout.forget(gone)
        self._resend -= step.plans.keys()
        self._domains.send_step(encoded.changes)
        metrics.ROLLOUT_STEPS.inc()
        if dormancy:
            state.rewire()

    async def _let_probing_end(self) -> None:
        view, patience = self._state.view, Patience()
        await until(lambda: patience.is_over(view.wiring.probing, monotonic()), math.inf)

    def _is_resting(self) -> bool:
        return monotonic() < self._rest_until_s and not self._state.view.has_traffic()

    def _all_have_reported(self) -> bool:
        state, wiring = self._state, self._state.view.wiring
        return (
            all(map(self._domains.mastership.master, state.config.domains))
            and wiring.connected >= wiring.switches
            and state.view.is_measured()
        )

    async def _plan(self, routine: str) -> None:
        state, config, started_s = self._state, self._state.config, monotonic()
        job = self.job(config)
        revision, trigger = state.revision, ", ".join(state.triggers) or routine
        job = replace(job, relabel=revision != self._planned or self._goal is None)
        state.triggers, state.new_flows = [], False

        solution = None
        if not self.failure or job.forget or started_s >= self._due_s:
            solution = await self._solve(job)
            pause_s = _FAILED_PAUSE_S if solution is None else config.timers.plan_interval_s
            self._due_s = max(started_s + pause_s, monotonic() + pause_s / 2)
            idle = not (job.situation.demands or job.situation.flows)
            self._rest_until_s = started_s + idle * (monotonic() - started_s) / _IDLE_SHARE
        if solution is None and job.relabel:
            solution = await self._solve(replace(job, choice=None))
        self._planned_with = config
        if solution is None:
            # Nothing better can be had, so this revision is not tried again at once.
            self._planned = revision
            self._goal = None if job.relabel else self._goal
            return

        metrics.PLAN_SECONDS.observe(monotonic() - started_s)
        self._tell(trigger, solution, structural=job.relabel)
        self.solution, self._planned = solution, revision
        if solution.goal is not None:
            self._goal, self.arrived, self.tidy = solution.goal.applied_to(self._goal), 0, 0
            state.progress.set()

    async def _solve(self, job: Job) -> Solution | None:
        try:
            solution = await self._workers.solve(job, self._state.config.timers.plan_timeout_s)
        except TrunklineError as error:
            metrics.PLANS.labels("failed").inc()
            if self.failure != str(error):
                self._state.history.add("plan", f"{error}; the last good plan stays", warning=True)
            self.failure = str(error)
            return None
        if job.choice is not None:
            metrics.PLANS.labels("same" if solution.goal is None else "changed").inc()
            self.failure = ""
        return solution

    def _tell(self, trigger: str, solution: Solution, structural: bool) -> None:
        history, outcome = self._state.history, solution.outcome
        old, new = self.summary, solution.summary
        for name, reason in new.broken_pins.items():
            if name not in old.broken_pins:
                history.add("pin", f"pin {name} is broken: {reason}", warning=True)
        for name in old.broken_pins.keys() & new.pins.keys():
            history.add("pin", f"pin {name} holds again")
        metrics.MOVED_FLOWS.inc(outcome.moved_flows)
        if not (
            structural or outcome.moved_flows or outcome.moved_routes or old.asleep != new.asleep
        ):
            return
        flows, routes = counted(outcome.moved_flows, "flow"), counted(outcome.moved_routes, "route")
        moved = f"moved {flows} and {routes}"
        if outcome.moves:
            move = outcome.moves[0]
            before, after = (" + ".join(paths) or "nowhere" for paths in (move.before, move.after))
            moved += f" (the largest: {move.what} from {before} to {after})"
        if old.asleep != new.asleep:
            moved += f", {counted(len(new.asleep) // 2, 'link')} asleep"
        history.add(
            "plan",
            f"new plan ({trigger}): utilization {outcome.utilization_before:.0%} to "
            f"{outcome.utilization_after:.0%}, {moved}",
        )
