"""What the switches should hold, before their labels have numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from trunkline.model.forwarding import Purpose, SwitchPlan

#: A port, the switch that it leads to, and the name of that switch's label.
Way = tuple[int, int, int]
#: A label: its switch, purpose and segment, and a primary and a backup for each branch.
#: Plain tuples, because a large network has a hundred thousand, and they cross between processes.
Node = tuple[int, Purpose, int, tuple[tuple[Way, Way | None], ...]]

_CODES = {purpose: code for code, purpose in enumerate(Purpose)}


def name_of(switch: int, purpose: Purpose, segment: int, *primaries: Way) -> int:
    """A label's name, which follows from its meaning and so is the same in every goal.

    Python hashes a tuple of integers alike in every process, to 64 bits.
    """
    return hash((switch, _CODES[purpose], segment, primaries))


@dataclass(frozen=True)
class Goal:
    """``labels`` are by name, each after those that it leads to.

    ``plans`` hold the ingress entries and sleeping ports of every switch of the network, with names
    where numbers will be. ``protected`` is False if the backups had to be left out.
    """

    labels: Mapping[int, Node] = field(default_factory=dict)
    plans: Mapping[int, SwitchPlan] = field(default_factory=dict)
    protected: bool = True
