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

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeVar

from trunkline.model.forwarding import (
    ARRIVED,
    PLAN_LABELS,
    Branch,
    Hop,
    Label,
    PinPlacement,
    Placement,
    Share,
    Split,
    SwitchPlan,
)
from trunkline.model.topology import Port

#: An unused label stays this long, for the packets that are still in queues.
LINGER_S = 1.5
#: A link that has not come up this long after it was woken has failed in its sleep.
WAKING_S = 10.0

_EMPTY = SwitchPlan()
_K = TypeVar("_K")
_V = TypeVar("_V")


@dataclass(frozen=True)
class Goal:
    """What the switches should hold, with labels numbered across the network from ``FIRST``.

    ``labels`` gives each one's switch and content, and each follows those that it leads to.
    ``plans`` hold the ingress entries and sleeping ports of every switch of the network.
    """

    FIRST: ClassVar[int] = ARRIVED + 1

    labels: tuple[tuple[int, Label], ...] = ()
    plans: Mapping[int, SwitchPlan] = field(default_factory=dict)
    protected: bool = True


@dataclass(frozen=True)
class Conditions:
    """The switches under control, and the links that work, as ports and their peers."""

    connected: Collection[int]
    working: Collection[Port]
    peers: Mapping[Port, Port]
    now_s: float


@dataclass(frozen=True)
class Step:
    """The plans to send next.

    With ``arrived``, all traffic follows the goal, and the switches have confirmed it. With
    ``tidy`` there is nothing left to do: no old label remains, so no packet is on an old path.
    """

    plans: Mapping[int, SwitchPlan]
    arrived: bool
    tidy: bool


@dataclass(frozen=True)
class _Standing:
    """A switch's last plan, and what is known of its fate."""

    plan: SwitchPlan = _EMPTY
    confirmed: bool = False
    #: The labels that the switch is sure to hold, whether or not it has the last plan yet.
    holds: frozenset[int] = frozenset()
    #: The plan before, which it may still be on. None after a change of leader: we cannot know.
    before: SwitchPlan | None = None


class Rollout:
    """The plans that have been sent, and how far the switches have got with them."""

    def __init__(self, plans: Mapping[int, SwitchPlan], number: int = 0) -> None:
        self.number = number
        self.plans = dict(plans)
        self._standings = {dpid: _Standing(plan) for dpid, plan in plans.items()}
        self._memory = _Memory()

    def confirm(self, dpid: int, version: int | None, refused: Collection[int] = ()) -> bool:
        """Take in a switch's report. Returns whether it was news."""
        old = self._standings.get(dpid, _Standing())
        if version != old.plan.version:
            return False
        new = _Standing(old.plan, True, frozenset(old.plan.labels).difference(refused))
        self._standings[dpid] = new
        return (old.confirmed, old.holds) != (True, new.holds)

    def awaited(self, among: Iterable[int]) -> list[int]:
        """Those of these switches that have not confirmed their last plan."""
        return [dpid for dpid in among if not self._standings.get(dpid, _Standing()).confirmed]

    def stepper(self, goal: Goal, conditions: Conditions) -> Stepper:
        """What works out the next step. It may run in another thread, but only one at a time."""
        return Stepper(goal, conditions, dict(self._standings), self._memory, self.number + 1)

    def sent(self, plans: Mapping[int, SwitchPlan]) -> None:
        """Record that a step has been stored and sent."""
        self.number += 1
        self.plans.update(plans)
        for dpid, plan in plans.items():
            old = self._standings.get(dpid, _Standing())
            self._standings[dpid] = _Standing(plan, False, old.holds & plan.labels.keys(), old.plan)

    def forget(self, dpids: Iterable[int]) -> None:
        """Drop switches that are no longer part of the network."""
        for dpid in dpids:
            self.plans.pop(dpid, None)
            self._standings.pop(dpid, None)


@dataclass
class _Memory:
    """What one step leaves for the next. Losing it costs time, and nothing else."""

    meanings: dict[int, tuple[SwitchPlan, dict[Label, int]]] = field(default_factory=dict)
    last_given: dict[int, int] = field(default_factory=dict)
    unused_since_s: dict[tuple[int, int], float] = field(default_factory=dict)
    waking_since_s: dict[Port, float] = field(default_factory=dict)


class Stepper:
    """Works out one step."""

    def __init__(
        self,
        goal: Goal,
        conditions: Conditions,
        standings: Mapping[int, _Standing],
        memory: _Memory,
        version: int,
    ) -> None:
        self._goal, self._conditions, self._memory = goal, conditions, memory
        self._version = version
        self._standings = {dpid: _Standing() for dpid in goal.plans} | dict(standings)
        # A switch is sent one plan at a time, so it is only ever on one of two.
        self._writable = {
            dpid
            for dpid in goal.plans
            if dpid in conditions.connected and self._standings[dpid].confirmed
        }
        self._labels = {dpid: dict(self._standings[dpid].plan.labels) for dpid in goal.plans}
        self._numbers = {ARRIVED: ARRIVED}
        self._ready = {ARRIVED}
        self._short = False

    def step(self, resend: Collection[int] = ()) -> Step:
        """The next step. Switches in ``resend`` get a new version even if nothing has changed."""
        for index, (dpid, label) in enumerate(self._goal.labels, Goal.FIRST):
            self._place(index, dpid, label)
        plans = {dpid: self._ingress(dpid) for dpid in self._goal.plans}
        arrived = not self._short and all(
            plan == self._standings[dpid].plan for dpid, plan in plans.items()
        )
        tidy = self._collect(plans)
        changed = {}
        for dpid in self._writable:
            plan = self._power(dpid, plans[dpid])
            tidy &= plan.asleep == self._goal.plans[dpid].asleep and not plan.waking
            if plan != self._standings[dpid].plan or dpid in resend:
                changed[dpid] = replace(plan, version=self._version)
        arrived &= all(
            self._standings[dpid].confirmed and dpid not in resend
            for dpid in self._goal.plans
            if dpid in self._conditions.connected
        )
        return Step(changed, arrived, arrived and tidy and not changed)

    def _place(self, index: int, dpid: int, wanted: Label) -> None:
        """Find or add the switch's label for one of the goal's, and bring its backups up."""
        primaries = [self._translate(branch.primary) for branch in wanted.branches]
        meaning = wanted._replace(branches=tuple(Branch(hop) for hop in primaries if hop))
        if len(meaning.branches) < len(primaries):
            return
        labels = self._labels[dpid]
        number = self._meanings(dpid).get(meaning)
        if number is None and dpid in self._writable:
            number = self._free_number(dpid)
        if number is None:
            self._short = True
            return
        self._numbers[index] = number
        if number in self._standings[dpid].holds and all(
            self._is_ready(dpid, branch.primary) for branch in wanted.branches
        ):
            self._ready.add(index)

        old, branches = labels.get(number), []
        for position, (_, backup) in enumerate(wanted.branches):
            hop = None if backup is None else self._translate(backup)
            if backup is not None and not self._is_ready(dpid, backup):
                self._short = True
                if old is not None:
                    hop = old.branches[position].backup
            branches.append(Branch(meaning.branches[position].primary, hop))
        if dpid in self._writable:
            labels[number] = wanted._replace(branches=tuple(branches))
        elif old is not None and old.branches != tuple(branches):
            self._short = True

    def _translate(self, hop: Hop) -> Hop | None:
        number = self._numbers.get(hop.label)
        return None if number is None else Hop(hop.port, hop.switch, number)

    def _is_ready(self, dpid: int, hop: Hop) -> bool:
        return hop.label in self._ready and (dpid, hop.port) in self._conditions.working

    def _meanings(self, dpid: int) -> dict[Label, int]:
        plan, cached = self._standings[dpid].plan, self._memory.meanings.get(dpid)
        if cached is None or cached[0] is not plan:
            cached = plan, {label.meaning: number for number, label in plan.labels.items()}
            self._memory.meanings[dpid] = cached
        return cached[1]

    def _free_number(self, dpid: int) -> int | None:
        """Numbers go round, so that one is used again as late as possible."""
        labels = self._labels[dpid]
        number = self._memory.last_given.get(dpid) or max(labels, default=PLAN_LABELS[-1])
        for _ in PLAN_LABELS:
            number = number + 1 if number + 1 in PLAN_LABELS else PLAN_LABELS[0]
            if number not in labels:
                self._memory.last_given[dpid] = number
                return number
        return None

    def _ingress(self, dpid: int) -> SwitchPlan:
        """The switch's plan, with each ingress entry at the goal if its labels are ready."""
        wanted, old = self._goal.plans[dpid], self._standings[dpid].plan
        numbers, ready = self._numbers, self._ready

        def turned(goal: Mapping[_K, _V | None], before: Mapping[_K, _V]) -> dict[_K, _V]:
            self._short |= None in goal.values()
            chosen = ((key, before.get(key) if new is None else new) for key, new in goal.items())
            return {key: value for key, value in chosen if value is not None}

        def split(shares: tuple[Share, ...]) -> Split | None:
            if not all(label in ready for label, _ in shares):
                return None
            return Split(tuple(sorted(Share(numbers[label], weight) for label, weight in shares)))

        routes = {target: split(shares) for target, (shares,) in wanted.routes.items()}
        flows = {
            key: Placement(egress, numbers[label]) if label in ready else None
            for key, (egress, label) in wanted.flows.items()
        }
        pins = {
            name: PinPlacement(match, egress, numbers[label]) if label in ready else None
            for name, (match, egress, label) in wanted.pins.items()
        }
        floods = {
            s: numbers[label] if label in ready else None for s, label in wanted.floods.items()
        }
        return replace(
            old,
            labels=self._labels[dpid],
            routes=turned(routes, old.routes),
            flows=turned(flows, old.flows),
            pins=turned(pins, old.pins),
            floods=turned(floods, old.floods),
        )

    def _collect(self, plans: Mapping[int, SwitchPlan]) -> bool:
        """Remove the labels that have lingered unused. Returns whether none is left unused."""
        if any(not s.confirmed and s.before is None for s in map(self._standings.get, plans) if s):
            return False
        used = set(self._roots(plans))
        unvisited = list(used)
        while unvisited:
            dpid, number = unvisited.pop()
            for plan in self._possible(dpid, plans):
                for hop in plan.labels[number].hops() if number in plan.labels else ():
                    if (point := (hop.switch, hop.label)) not in used:
                        used.add(point)
                        unvisited.append(point)

        now_s, since_s = self._conditions.now_s, self._memory.unused_since_s
        self._memory.unused_since_s = since_s = {
            point: since_s.get(point, now_s)
            for dpid in self._writable
            for number in self._labels[dpid]
            if (point := (dpid, number)) not in used
        }
        for (dpid, number), at_s in since_s.items():
            if now_s - at_s >= LINGER_S:
                del self._labels[dpid][number]
        return not since_s

    def _roots(self, plans: Mapping[int, SwitchPlan]) -> Iterator[tuple[int, int]]:
        for index, (dpid, _) in enumerate(self._goal.labels, Goal.FIRST):
            if index in self._numbers:
                yield dpid, self._numbers[index]
        for dpid in plans:
            for plan in self._possible(dpid, plans):
                # A label that cannot be removed must not come to lead somewhere else.
                kept = plan.pushed() if dpid in self._writable else plan.labels
                yield from ((dpid, number) for number in kept)

    def _possible(self, dpid: int, plans: Mapping[int, SwitchPlan]) -> Iterator[SwitchPlan]:
        """The plans that a switch may be on, now or after this step."""
        if dpid in plans:
            standing = self._standings[dpid]
            yield from (plan for plan in (plans[dpid], standing.plan, standing.before) if plan)

    def _power(self, dpid: int, plan: SwitchPlan) -> SwitchPlan:
        wanted, conditions = self._goal.plans[dpid].asleep, self._conditions
        dormant = plan.asleep | plan.waking
        if not wanted and not dormant:
            return plan
        asleep = {n for n in wanted if n in plan.asleep or self._is_idle(Port(dpid, n))}
        waking = set()
        for number in dormant - asleep:
            port, since_s = Port(dpid, number), self._memory.waking_since_s
            if number in plan.asleep:
                since_s[port] = conditions.now_s
            overdue = conditions.now_s - since_s.setdefault(port, conditions.now_s) > WAKING_S
            if number in plan.asleep or not (port in conditions.working or overdue):
                waking.add(number)
        return replace(plan, asleep=frozenset(asleep), waking=frozenset(waking))

    def _is_idle(self, port: Port) -> bool:
        """Whether both ends have confirmed plans in which no label uses the link."""
        peer = self._conditions.peers.get(port)
        return peer is not None and all(
            end.switch in self._writable
            and not any(
                hop.port == end.number
                for label in self._standings[end.switch].plan.labels.values()
                for hop in label.hops()
            )
            for end in (port, peer)
        )
