"""What the switches should hold, before their labels have numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from trunkline.model.forwarding import Purpose, SwitchPlan

#: A port, the switch that it leads to, and the name of that switch's label.
Way = tuple[int, int, int]
#: A label: its switch, purpose and segment, and a primary and a backup for each branch.
#: Plain tuples, because a large network has a hundred thousand, and they cross between processes.
Node = tuple[int, Purpose, int, tuple[tuple[Way, Way | None], ...]]

#: The serial of a goal that there is not.
NO_GOAL = 0

_CODES = {purpose: code for code, purpose in enumerate(Purpose)}
_V = TypeVar("_V")


def name_of(switch: int, purpose: Purpose, segment: int, *primaries: Way) -> int:
    """A label's name, which follows from its meaning and so is the same in every goal.

    Python hashes a tuple of integers alike in every process, to 64 bits.
    """
    return hash((switch, _CODES[purpose], segment, primaries))


@dataclass(frozen=True)
class Goal:
    """``labels`` are by name, each after those that its primaries lead to.

    ``plans`` hold the ingress entries and sleeping ports of every switch of the network, with names
    where numbers will be. ``protected`` is False if the backups had to be left out. ``serial``
    tells one goal from another across processes.
    """

    labels: Mapping[int, Node] = field(default_factory=dict)
    plans: Mapping[int, SwitchPlan] = field(default_factory=dict)
    protected: bool = True
    serial: int = field(default=NO_GOAL, compare=False)


@dataclass(frozen=True)
class GoalChange:
    """The next goal, with only the labels and plans that differ from those of the goal ``base``."""

    base: int
    goal: Goal
    removed_labels: frozenset[int] = frozenset()
    removed_switches: frozenset[int] = frozenset()

    def applied_to(self, old: Goal | None) -> Goal:
        """The whole goal."""
        if self.base == NO_GOAL:
            return self.goal
        if old is None or old.serial != self.base:
            raise ValueError("the change was made for another goal")
        return replace(
            self.goal,
            labels=_changed(old.labels, self.goal.labels, self.removed_labels),
            plans=_changed(old.plans, self.goal.plans, self.removed_switches),
        )


def _changed(old: Mapping[int, _V], new: Mapping[int, _V], gone: frozenset[int]) -> dict[int, _V]:
    whole = {**old, **new}
    for key in gone:
        whole.pop(key, None)
    return whole
