"""Make before break: the steps that take the switches from what they hold to a goal.

Each step changes a switch's plan only in ways that are safe whatever the other switches have or
have not yet done with the same step:

* a label is added, which nothing uses yet;
* an ingress or a backup turns to a label that is *ready*: confirmed, as is all that follows it;
* a label is removed that nothing possibly installed has led to for a while;
* a link that no label uses is put to sleep, or one is woken.

The switches' plans are the whole state, since a label's content is its meaning. A new leader
therefore carries on from the stored plans, at whatever point the old one stopped.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from trunkline.coordinator.routing.goal import Goal
from trunkline.coordinator.routing.stepping import Conditions, Progress, Standing, Stepper
from trunkline.model.forwarding import SwitchPlan


class Rollout:
    """The plans that have been sent, and how far the switches have got with them."""

    def __init__(self, plans: Mapping[int, SwitchPlan], number: int = 0) -> None:
        self.number = number
        self.plans = dict(plans)
        self._standings = {dpid: Standing(plan) for dpid, plan in plans.items()}
        self._progress = Progress()
        self._lost_labels = False

    def confirm(self, dpid: int, version: int | None, refused: Collection[int] = ()) -> bool:
        """Take in a switch's report. Returns whether it was news."""
        old = self._standings.get(dpid, Standing())
        if version != old.plan.version:
            return False
        new = Standing(old.plan, True, frozenset(old.plan.labels).difference(refused))
        self._standings[dpid] = new
        self._lost_labels |= not old.holds <= new.holds
        return (old.confirmed, old.holds) != (True, new.holds)

    def awaited(self, among: Iterable[int]) -> list[int]:
        """Those of these switches that have not confirmed their last plan."""
        return [d for d in among if d not in self._standings or not self._standings[d].confirmed]

    def stepper(self, goal: Goal, conditions: Conditions) -> Stepper:
        """What works out the next step. Reports may come in meanwhile, but no other step."""
        if self._lost_labels:
            self._lost_labels = False
            self._progress.start_over()
        return Stepper(goal, conditions, self._standings, self._progress, self.number + 1)

    def sent(self, plans: Mapping[int, SwitchPlan]) -> None:
        """Record that a step has been stored and sent."""
        self.number += 1
        self.plans.update(plans)
        for dpid, plan in plans.items():
            old = self._standings.get(dpid, Standing())
            self._standings[dpid] = Standing(plan, False, old.holds & plan.labels.keys(), old.plan)

    def forget(self, dpids: Iterable[int]) -> None:
        """Drop switches that are no longer part of the network."""
        for dpid in dpids:
            self.plans.pop(dpid, None)
            self._standings.pop(dpid, None)
            self._progress.meanings.pop(dpid, None)
