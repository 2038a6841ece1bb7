"""Works out one step of a rollout; ``rollout`` says which steps are safe.

A step looks only at the labels and switches that have not yet reached the goal, so its cost follows
what has changed and not the size of the network.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from trunkline.coordinator.routing.goal import Goal, Node, Way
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
from trunkline.runtime.tasks import Pausing

#: An unused label stays this long, for the packets that are still in queues.
LINGER_S = 1.5
#: A link that has not come up this long after it was woken has failed in its sleep.
WAKING_S = 10.0

_K = TypeVar("_K")
_V = TypeVar("_V")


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
class Standing:
    """A switch's last plan, and what is known of its fate."""

    plan: SwitchPlan = field(default_factory=SwitchPlan)
    confirmed: bool = False
    #: The labels that the switch is sure to hold, whether or not it has the last plan yet.
    holds: frozenset[int] = frozenset()
    #: The plan before, which it may still be on. None after a change of leader: we cannot know.
    before: SwitchPlan | None = None


class Progress:
    """What earlier steps have found out. Losing it costs time, and nothing else."""

    def __init__(self) -> None:
        self.meanings: dict[int, dict[Label, int]] = {}
        self.last_given: dict[int, int] = {}
        self.unused_since_s: dict[tuple[int, int], float] = {}
        self.waking_since_s: dict[Port, float] = {}
        self.start_over()

    def start_over(self) -> None:
        """Take nothing for achieved."""
        self._goal = Goal()
        #: By name, the goal's labels that have a number, and those that can be used.
        self.numbers, self.ready = {ARRIVED: ARRIVED}, {ARRIVED}
        self.needed: defaultdict[int, set[int]] = defaultdict(set)
        #: The goal's labels that are not yet ready and confirmed with their backups.
        self.pending: dict[int, Node] = {}
        #: The switches whose ingress entries are the goal's.
        self.turned: set[int] = set()

    def aim(self, goal: Goal) -> None:
        """Keep what also holds for this goal."""
        old, self._goal = self._goal, goal
        if old is goal:
            return
        for name in old.labels.keys() - goal.labels.keys():
            self.ready.discard(name)
            self.needed[old.labels[name][0]].discard(self.numbers.pop(name, ARRIVED))
        pending = [
            name
            for name, node in goal.labels.items()
            if name in self.pending or old.labels.get(name) != node
        ]
        # A label that is ready waits only for its backups, which may be later in the goal.
        pending.sort(key=self.ready.__contains__)
        self.pending = {name: goal.labels[name] for name in pending}
        self.turned = {dpid for dpid in self.turned if old.plans[dpid] == goal.plans.get(dpid)}


class Stepper:
    """Works out one step, which must then be sent."""

    def __init__(
        self,
        goal: Goal,
        conditions: Conditions,
        standings: Mapping[int, Standing],
        progress: Progress,
        version: int,
    ) -> None:
        self._goal, self._conditions, self._progress = goal, conditions, progress
        self._version = version
        self._standings = {dpid: standings.get(dpid) or Standing() for dpid in goal.plans}
        # A switch is sent one plan at a time, so it is only ever on one of two.
        self._writable = {
            dpid
            for dpid, standing in self._standings.items()
            if dpid in conditions.connected and standing.confirmed
        }
        self._edited: dict[int, dict[int, Label]] = {}

    def step(self, resend: Collection[int] = ()) -> Pausing[Step]:
        """The next step. Switches in ``resend`` get a new version even if nothing has changed."""
        progress = self._progress
        progress.aim(self._goal)
        pending, plans = {}, {}
        for name, node in progress.pending.items():
            if not self._place(name, node):
                pending[name] = node
            yield
        progress.pending = pending
        for dpid in self._goal.plans:
            plans[dpid] = self._ingress(dpid)
            yield
        arrived = (
            not progress.pending
            and len(progress.turned) == len(plans)
            and all(
                standing.confirmed and dpid not in resend
                for dpid, standing in self._standings.items()
                if dpid in self._conditions.connected
            )
        )
        tidy = yield from self._collect(plans)
        changed = {}
        for dpid in self._writable:
            plan = self._power(dpid, plans[dpid])
            tidy &= plan.asleep == self._goal.plans[dpid].asleep and not plan.waking
            if dpid in self._edited or plan != self._standings[dpid].plan or dpid in resend:
                changed[dpid] = replace(plan, version=self._version, labels=self._labels(dpid))
        return Step(changed, arrived, arrived and tidy and not changed)

    def _labels(self, dpid: int) -> Mapping[int, Label]:
        return self._edited.get(dpid, self._standings[dpid].plan.labels)

    def _edit(self, dpid: int) -> dict[int, Label]:
        if dpid not in self._edited:
            self._edited[dpid] = dict(self._standings[dpid].plan.labels)
        return self._edited[dpid]

    def _place(self, name: int, node: Node) -> bool:
        """Find or add the switch's label, and bring its backups up. Returns whether it is done."""
        dpid, purpose, segment, ways = node
        progress = self._progress
        number, standing = progress.numbers.get(name), self._standings[dpid]
        if number is not None and number not in standing.holds and dpid not in self._writable:
            return False
        primaries = [hop for primary, _ in ways if (hop := self._translate(primary))]
        if len(primaries) < len(ways):
            return False
        if number is None:
            meaning = Label(purpose, tuple(map(Branch, primaries)), segment)
            if (number := self._number(dpid, meaning)) is None:
                return False
            progress.numbers[name] = number
            progress.needed[dpid].add(number)
        old = self._labels(dpid).get(number)
        done = number in standing.holds and all(self._is_ready(dpid, way) for way, _ in ways)
        if done:
            progress.ready.add(name)

        branches = []
        for position, (_, backup) in enumerate(ways):
            hop = None if backup is None else self._translate(backup)
            if backup is not None and not self._is_ready(dpid, backup):
                done = False
                if old is not None:
                    hop = old.branches[position].backup
            branches.append(Branch(primaries[position], hop))
        label = Label(purpose, tuple(branches), segment)
        if label != old and dpid in self._writable:
            self._edit(dpid)[number] = label
        before = standing.before.labels.get(number) if standing.before else old
        return done and label == old == before

    def _translate(self, way: Way) -> Hop | None:
        number = self._progress.numbers.get(way[2])
        return None if number is None else Hop(way[0], way[1], number)

    def _is_ready(self, dpid: int, way: Way) -> bool:
        return way[2] in self._progress.ready and (dpid, way[0]) in self._conditions.working

    def _meanings(self, dpid: int) -> dict[Label, int]:
        if dpid not in self._progress.meanings:
            labels = self._standings[dpid].plan.labels
            self._progress.meanings[dpid] = {label.meaning: n for n, label in labels.items()}
        return self._progress.meanings[dpid]

    def _number(self, dpid: int, meaning: Label) -> int | None:
        """The label that has this meaning, or a free one. Numbers go round, to be reused late."""
        meanings, labels = self._meanings(dpid), self._labels(dpid)
        if meaning in meanings or dpid not in self._writable:
            return meanings.get(meaning)
        number = self._progress.last_given.get(dpid) or max(labels, default=PLAN_LABELS[-1])
        for _ in PLAN_LABELS:
            number = number + 1 if number + 1 in PLAN_LABELS else PLAN_LABELS[0]
            if number not in labels:
                self._progress.last_given[dpid] = meanings[meaning] = number
                return number
        return None

    def _ingress(self, dpid: int) -> SwitchPlan:
        """The switch's plan, with each ingress entry at the goal if its labels are ready."""
        wanted, old = self._goal.plans[dpid], self._standings[dpid].plan
        numbers, ready = self._progress.numbers, self._progress.ready
        if dpid in self._progress.turned:
            return old

        def turned(goal: Mapping[_K, _V | None], before: Mapping[_K, _V]) -> dict[_K, _V]:
            chosen = ((key, before.get(key) if new is None else new) for key, new in goal.items())
            return {key: value for key, value in chosen if value is not None}

        def split(shares: tuple[Share, ...], before: Split | None) -> Split | None:
            if not all(label in ready for label, _ in shares):
                return None
            shares = tuple(sorted(Share(numbers[label], weight) for label, weight in shares))
            if len(shares) == 1:
                return Split(shares)
            if before and len(before.shares) > 1 and before.shares[0].label == shares[0].label:
                return Split(shares, before.since)
            return Split(shares, self._version)

        routes = {t: split(each.shares, old.routes.get(t)) for t, each in wanted.routes.items()}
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
        if (routes, flows, pins, floods) == (old.routes, old.flows, old.pins, old.floods):
            self._progress.turned.add(dpid)
        return replace(
            old,
            routes=turned(routes, old.routes),
            flows=turned(flows, old.flows),
            pins=turned(pins, old.pins),
            floods=turned(floods, old.floods),
        )

    def _collect(self, plans: Mapping[int, SwitchPlan]) -> Pausing[bool]:
        """Remove the labels that have lingered unused. Returns whether only the goal's are left."""
        progress, now_s = self._progress, self._conditions.now_s
        if any(not each.confirmed and each.before is None for each in self._standings.values()):
            return False
        spare = {
            (dpid, number)
            for dpid in self._writable
            for number in self._labels(dpid).keys() - progress.needed[dpid]
        }
        unused = spare - (yield from self._reachable(plans)) if spare else spare
        progress.unused_since_s = {at: progress.unused_since_s.get(at, now_s) for at in unused}
        for (dpid, number), since_s in progress.unused_since_s.items():
            if now_s - since_s >= LINGER_S:
                self._meanings(dpid).pop(self._labels(dpid)[number].meaning, None)
                del self._edit(dpid)[number]
                yield
        return not unused

    def _reachable(self, plans: Mapping[int, SwitchPlan]) -> Pausing[set[tuple[int, int]]]:
        """The labels that a packet may meet, besides the goal's finished ones.

        Those lead only to each other, so the search stops at them.
        """
        reached = set(self._roots(plans))
        unvisited, needed = list(reached), self._progress.needed
        while unvisited:
            yield
            dpid, number = unvisited.pop()
            if (standing := self._standings.get(dpid)) is None:
                continue
            earlier = (plan.labels for plan in (standing.plan, standing.before) if plan)
            for label in {labels.get(number) for labels in (self._labels(dpid), *earlier)}:
                for _, switch, onward in label.hops() if label else ():
                    if onward not in needed[switch] and (switch, onward) not in reached:
                        reached.add((switch, onward))
                        unvisited.append((switch, onward))
        return reached

    def _roots(self, plans: Mapping[int, SwitchPlan]) -> Iterator[tuple[int, int]]:
        progress = self._progress
        for name, node in progress.pending.items():
            if name in progress.numbers:
                yield node[0], progress.numbers[name]
        for dpid, standing in self._standings.items():
            if dpid not in self._writable:
                # A label that cannot be removed must not come to lead somewhere else.
                for plan in filter(None, (standing.plan, standing.before)):
                    yield from ((dpid, number) for number in plan.labels)
            elif dpid not in progress.turned:
                for plan in (standing.plan, plans[dpid]):
                    yield from ((dpid, number) for number in plan.pushed())

    def _power(self, dpid: int, plan: SwitchPlan) -> SwitchPlan:
        wanted, conditions = self._goal.plans[dpid].asleep, self._conditions
        dormant = plan.asleep | plan.waking
        if not wanted and not dormant:
            return plan
        asleep = {n for n in wanted if n in plan.asleep or self._is_idle(Port(dpid, n))}
        waking = set()
        for number in dormant - asleep:
            port, since_s = Port(dpid, number), self._progress.waking_since_s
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
