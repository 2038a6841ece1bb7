"""Follows access rules from one version of the file to the next.

A rule without a name or an order gets them from its position, so inserting one shifts those of
all that follow. Taken at face value, that would rewrite them all in the switches, move them past
the rules that were set at run time, and bring back those that were removed at run time.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import pairwise
from typing import NamedTuple

from trunkline.model.errors import InputError
from trunkline.model.intent import MAX_ORDER, AccessRule

Rules = tuple[AccessRule, ...]

#: The distance between the orders that the file gives by position.
_STEP = 10


class Versions(NamedTuple):
    """The rules of the old file, those in force, and those of the new file."""

    before: Rules
    now: Rules
    after: Rules


def aligned(versions: Versions) -> Versions:
    """The three with one name and one order for each rule that the edit has only shifted.

    Names follow the new file, since no switch knows them. Orders stay as they are in force.
    """
    if versions.before == versions.after:
        return versions
    old, new = _by_identity(versions.before), _by_identity(versions.after)
    names = {
        rule.name: new[key].name if key in new else f"{rule.name} of the old file"
        for key, rule in old.items()
        if key != rule.name
    }
    now = tuple(replace(rule, name=names.get(rule.name, rule.name)) for rule in versions.now)
    for name, uses in Counter(rule.name for rule in now).items():
        if uses > 1:
            raise InputError(
                f"an access rule of the file would now be called {name}, like one that was set "
                "at run time; remove that one first, or name the file's"
            )

    in_force = {rule.name: rule.order for rule in versions.now}
    was_loose, loose = _ordered_by_position(versions.before), _ordered_by_position(versions.after)
    fixed = {rule.name: rule.order for rule in versions.after if rule.name not in loose}
    for key in _unmoved(list(old), list(new)):
        if old[key].name in was_loose and old[key].name in in_force:
            fixed.setdefault(new[key].name, in_force[old[key].name])
    orders = _fitted(versions.after, fixed)

    def as_it_was(key: Hashable, rule: AccessRule) -> AccessRule:
        order = rule.order
        if rule.name in was_loose and rule.name in in_force:
            order = in_force[rule.name]
        elif rule.name in was_loose and key in new and new[key].name in loose:
            order = orders[new[key].name]
        return replace(rule, name=names.get(rule.name, rule.name), order=order)

    return Versions(
        tuple(as_it_was(key, rule) for key, rule in old.items()),
        now,
        tuple(replace(rule, order=orders[rule.name]) for rule in versions.after),
    )


def _by_identity(rules: Rules) -> dict[Hashable, AccessRule]:
    """A rule is known by its name, or if it was given none, by what it says."""
    seen: Counter[Hashable] = Counter()
    known: dict[Hashable, AccessRule] = {}
    for position, rule in enumerate(rules, 1):
        content = rule.allow, rule.match
        if rule.name == f"rule-{position}":
            seen[content] += 1
            known[content, seen[content]] = rule
        else:
            known[rule.name] = rule
    return known


def _ordered_by_position(rules: Rules) -> set[str]:
    return {rule.name for position, rule in enumerate(rules, 1) if rule.order == _STEP * position}


def _unmoved(old: Sequence[Hashable], new: Sequence[Hashable]) -> Iterator[Hashable]:
    for start, _, size in SequenceMatcher(None, old, new, autojunk=False).get_matching_blocks():
        yield from old[start : start + size]


def _fitted(rules: Rules, fixed: Mapping[str, int]) -> dict[str, int]:
    """Orders that rank the rules as the file does: round the fixed ones, if there is room."""
    ranked = sorted(rules, key=lambda rule: rule.order)
    orders = dict(fixed)
    anchors = [index for index, rule in enumerate(ranked) if rule.name in fixed]
    for first, last in pairwise((-1, *anchors, len(ranked))):
        low = fixed[ranked[first].name] if first >= 0 else -1
        high = fixed[ranked[last].name] if last < len(ranked) else MAX_ORDER + 1
        run = ranked[first + 1 : last]
        fits = all(low < rule.order < high for rule in run)
        step = min(_STEP, (high - low) // (len(run) + 1))
        orders |= {r.name: r.order if fits else low + n * step for n, r in enumerate(run, 1)}
    faithful = min(orders.values(), default=0) >= 0 and all(
        orders[a.name] < orders[b.name] if a.order < b.order else orders[a.name] == orders[b.name]
        for a, b in pairwise(ranked)
    )
    return orders if faithful else {rule.name: rule.order for rule in rules}
