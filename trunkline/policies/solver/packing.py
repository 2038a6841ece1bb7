"""Moves whole flows among their candidate paths, by local search.

Every step lowers the fullest link that it touches, so the search cannot cycle. The steps are
then judged in groups that share links, and a group is undone unless it is a real gain: flows in
one part of the network do not move on the strength of a gain in another.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trunkline.policies.graph import Floats, Indices
from trunkline.policies.solver.gain import is_gain
from trunkline.policies.solver.rates import fair_rates
from trunkline.policies.solver.trees import Mask

#: The moves that one search may weigh, which bounds its time. The next plan carries on.
_BUDGET = 600_000
_EXCHANGES_TRIED = 48
_TINY = 1e-4
#: A greedy flow moves for a rate this much higher.
_FASTER = 1.2
#: It accepts a rate this many times lower to fill a path that has room: one under this load.
_SLOWER, _ROOMY = 3.0, 0.75
#: How far a link's measured load may be off.
_NOISE = 0.05


class _Effects(NamedTuple):
    """For each candidate, the highest utilization among the links that its flow would...

    ``before``: leave, as they are now. ``eased``: leave, once it has. ``after``: join, once it has.
    """

    before: Floats
    eased: Floats
    after: Floats
    extra_hops: Indices


class _Step(NamedTuple):
    """The candidates that one or two flows took, and the change in each link's utilization."""

    taken: list[int]
    change: Floats


class Packing:
    """Flows, each on one of its candidate paths. ``choice`` holds the candidate of each flow."""

    def __init__(
        self, capacity_bps: Floats, fixed_bps: Floats, candidates: Sequence[Sequence[Sequence[int]]]
    ) -> None:
        """Start each flow on the first of its candidates."""
        self._paths = [path for paths in candidates for path in paths]
        self._owner = np.repeat(np.arange(len(candidates)), [len(paths) for paths in candidates])
        self._hops = np.array([len(path) for path in self._paths])
        # Paths are padded with a link that is never full, and that every path has.
        self._capacity_bps = np.append(capacity_bps, np.inf)
        self._fixed_bps = np.append(fixed_bps, 0.0)
        self._links = np.full((len(self._paths), self._hops.max() + 1), len(capacity_bps))
        for row, path in zip(self._links, self._paths, strict=True):
            row[: len(path)] = path
        self._rows = np.arange(len(self._paths))[:, None]
        self._uses = np.zeros((len(self._paths), len(self._capacity_bps)), dtype=bool)
        self._uses[self._rows, self._links] = True
        self._budget = 0
        self.choice = np.searchsorted(self._owner, np.arange(len(candidates)))
        self.rate_bps = np.zeros(len(candidates))

    @property
    def paths(self) -> list[Sequence[int]]:
        """The path of each flow."""
        return [self._paths[candidate] for candidate in self.choice]

    @property
    def crosses(self) -> Mask:
        """Whether each flow crosses each link."""
        return self._uses[self.choice, :-1]

    def load_bps(self) -> Floats:
        """The load on each link, with the fixed load."""
        return self._load_bps()[:-1]

    def admit(self, flow: int, rate_bps: float) -> None:
        """Put a flow that has counted for nothing so far on its emptiest path."""
        own = np.flatnonzero(self._owner == flow)
        fullest = ((self._load_bps() + rate_bps) / self._capacity_bps)[self._links[own]].max(axis=1)
        self.choice[flow] = own[np.argmin(fullest + 0.01 * self._hops[own])]
        self.rate_bps[flow] = rate_bps

    def fill(self, greedy: Mask, full: float) -> None:
        """Give the greedy flows their fair rates, as if links were full at this utilization."""
        self.rate_bps[greedy] = 0.0
        room_bps = full * self._capacity_bps[:-1] - self.load_bps()
        self.rate_bps[greedy] = fair_rates(self.crosses[greedy], room_bps)

    def feed(self, greedy: Mask) -> None:
        """Move greedy flows, the neediest first, to go clearly faster or to fill unused room."""
        for _ in range(2 * greedy.sum()):
            self.rate_bps[greedy] = 0.0
            steady_bps = self._load_bps()
            self.fill(greedy, 1.0)
            load_bps, present = self._load_bps(), self.choice[self._owner]
            rate_bps = self.rate_bps[self._owner]
            count = self._uses[self.choice[greedy]].sum(axis=0)
            own = self._uses[present[:, None], self._links]

            # On each link a flow would get what is spare, or else its share among the greedy.
            room_bps = self._capacity_bps - (1 + _NOISE) * steady_bps
            spare_bps = (room_bps + steady_bps - load_bps)[self._links] + own * rate_bps[:, None]
            share_bps = room_bps[self._links] / (count[self._links] + ~own).clip(min=1)
            offer_bps = np.maximum(spare_bps, share_bps).min(axis=1)
            free_bps = spare_bps.min(axis=1)

            # What a flow leaves is lost, unless another greedy flow is waiting for it.
            contended = (load_bps > self._capacity_bps * (1 - _TINY)) & (count > 1)
            has_heir = (contended[self._links[present]] & self._left(present)).any(axis=1)
            has_room = (own | (load_bps < _ROOMY * self._capacity_bps)[self._links]).all(axis=1)
            good = greedy[self._owner] & np.where(
                has_heir,
                (offer_bps > _FASTER * rate_bps) | (has_room & (_SLOWER * free_bps > rate_bps)),
                (free_bps > _FASTER * rate_bps) | (offer_bps > _FASTER * _SLOWER * rate_bps),
            )
            if not good.any():
                return
            merit = offer_bps / (rate_bps + _TINY * offer_bps.max()) / (10 + self._hops)
            self._take(int(np.argmax(np.where(good, merit, -np.inf))))

    def level(self, margin: Floats, busy: float, above: float = 0.0) -> None:
        """Lower the fullest links, of those above ``above``, where that gains a link's ``margin``.

        A flow takes a longer path only to relieve the fullest link of all, or one above ``busy``.
        """
        start, utilization = self.choice.copy(), self._utilization()
        self._budget = _BUDGET
        steps: list[_Step] = []
        now = utilization
        while self._budget > 0:
            detour_from = min(busy, now.max() - _TINY)
            taken = self._move(above, detour_from) or self._exchange(above, detour_from)
            if not taken:
                break
            earlier, now = now, self._utilization()
            steps.append(_Step(taken, now - earlier))
        self.choice = start
        for group in self._groups(steps):
            for step in _worthwhile(group, utilization, np.append(margin, np.inf)):
                for candidate in step.taken:
                    self._take(candidate)

    def shorten(self, busy: float) -> None:
        """Bring flows back from detours that no longer relieve anything."""
        for _ in range(len(self.choice)):
            effects = self._effects()
            harmless = np.maximum(
                effects.before + _TINY, 0.8 * min(busy, self._utilization().max())
            )
            shorter = (effects.extra_hops < 0) & (effects.after <= harmless)
            if not shorter.any():
                return
            self._take(
                int(np.argmin(np.where(shorter, effects.extra_hops + effects.after, np.inf)))
            )

    def _take(self, candidate: int) -> None:
        self.choice[self._owner[candidate]] = candidate

    def _load_bps(self) -> Floats:
        links = self._links[self.choice]
        rates_bps = np.repeat(self.rate_bps, links.shape[1])
        load_bps: Floats = self._fixed_bps + np.bincount(
            links.ravel(), rates_bps, len(self._fixed_bps)
        )
        return load_bps

    def _utilization(self) -> Floats:
        utilization: Floats = self._load_bps() / self._capacity_bps
        return utilization

    def _left(self, present: Indices) -> Mask:
        """For each candidate, which links of the ``present`` one it does not have."""
        return ~self._uses[self._rows, self._links[present]]

    def _effects(self) -> _Effects:
        self._budget -= len(self._owner) + 200
        utilization, present = self._utilization(), self.choice[self._owner]
        old, new, rate_bps = self._links[present], self._links, self.rate_bps[self._owner, None]
        left, joined = self._left(present), ~self._uses[present[:, None], new]
        return _Effects(
            (left * utilization[old]).max(axis=1),
            (left * (utilization[old] - rate_bps / self._capacity_bps[old])).max(axis=1),
            (joined * (utilization[new] + rate_bps / self._capacity_bps[new])).max(axis=1),
            self._hops - self._hops[present],
        )

    def _move(self, above: float, detour_from: float) -> list[int]:
        """Make the best move of one flow, if there is a good one."""
        before, eased, after, extra_hops = self._effects()
        result = np.maximum(eased, after)
        good = (result < before - _TINY) & (before > above)
        good &= (extra_hops <= 0) | (before >= detour_from)
        if not good.any():
            return []
        merit = before**4 - (result + 0.01 * after + 0.02 * before * extra_hops) ** 4
        best = int(np.argmax(np.where(good, merit, -np.inf)))
        self._take(best)
        return [best]

    def _exchange(self, above: float, detour_from: float) -> list[int]:
        """Move a flow to a path where it does not fit, and another flow out of its way."""
        before, eased, after, extra_hops = self._effects()
        start, utilization = self.choice.copy(), self._utilization()
        joined = ~self._uses[start[self._owner, None], self._links]
        target = (joined * utilization[self._links]).max(axis=1)
        hopeful = (np.maximum(target, eased) < 0.99 * before) & (before > above)
        hopeful &= (extra_hops <= 0) | (before >= detour_from)
        order = np.lexsort((after, target - before))
        for first in order[hopeful[order]][:_EXCHANGES_TRIED].tolist():
            self._take(first)
            second = self._effects()
            result = np.maximum(second.eased, second.after)
            clears = (second.before >= after[first] - _TINY) & (result < 0.995 * before[first])
            clears &= (second.extra_hops <= 0) | (before[first] >= detour_from)
            clears &= second.before <= after[first] + _TINY
            if clears.any():
                best = int(np.argmin(np.where(clears, result + 0.01 * second.extra_hops, np.inf)))
                self._take(best)
                now = self._utilization()
                touched = np.abs(now - utilization) > 1e-12
                if now[touched].max(initial=0.0) < utilization[touched].max(initial=0.0) - _TINY:
                    return [first, best]
            self.choice = start.copy()
        return []

    def _groups(self, steps: list[_Step]) -> list[list[_Step]]:
        """The steps, in groups that have no flow, and no link that they matter to, in common."""
        group_of = np.full(len(self._capacity_bps) + len(self.choice), -1)
        groups = np.arange(len(steps))
        for number, step in enumerate(steps):
            links = np.flatnonzero(np.abs(step.change) > 0.05 * np.abs(step.change).max())
            parts = np.concatenate([links, len(self._capacity_bps) + self._owner[step.taken]])
            met = group_of[parts][group_of[parts] >= 0]
            groups[np.isin(groups, met)] = number
            group_of[np.isin(group_of, met)] = number
            group_of[parts] = number
        return [[steps[i] for i in np.flatnonzero(groups == g)] for g in np.unique(groups)]


def _worthwhile(group: list[_Step], utilization: Floats, margin: Floats) -> list[_Step]:
    """None of the steps if they gain too little, or else the fewest that gain nearly as much."""
    changes = np.array([step.change for step in group])
    touched = np.abs(changes).max(axis=0) > 0.05 * np.abs(changes).max()
    before, needed = utilization[touched], float(margin[touched].min())
    states = before + np.cumsum(changes[:, touched], axis=0)
    if not is_gain(before, states[-1], needed):
        return []
    count = next(i for i, state in enumerate(states) if not is_gain(state, states[-1], needed / 4))
    return group[: count + 1]
