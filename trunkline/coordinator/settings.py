"""How the operator's settings change: by an edit of the intent, or by an edited file."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from trunkline.coordinator.access_edits import Versions, aligned
from trunkline.coordinator.storage.store import Settings
from trunkline.files.intent_checks import check_intent
from trunkline.files.network_checks import check_network
from trunkline.files.wording import listed
from trunkline.model.config import DEFAULT_POLICY, NetworkConfig
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.intent import (
    MAX_CLASSES,
    AccessRule,
    Between,
    Intent,
    Pin,
    PolicyChoice,
    Segment,
    TrafficClass,
)
from trunkline.model.views import Backup, Removal

_Named = TypeVar("_Named", Pin, TrafficClass, AccessRule, Segment)
#: The parts of an intent that have names, and what one of each is called.
_NAMED = {"pins": "pin", "classes": "class", "access": "access rule", "segments": "segment"}


def policy_of(settings: Settings) -> PolicyChoice:
    """The policy in force. One set at run time wins over the file's."""
    return settings.intent.policy or settings.network.intent.policy or DEFAULT_POLICY


def in_force(settings: Settings) -> NetworkConfig:
    """The configuration, with the intent in force in place of the file's."""
    return replace(settings.network, intent=replace(settings.intent, policy=policy_of(settings)))


def edited(settings: Settings, add: Intent, remove: Removal) -> Settings:
    """The settings after an edit of the intent. Raises InputError if they would be invalid."""
    intent = settings.intent
    for part, noun in _NAMED.items():
        names = [item.name for item in getattr(intent, part)]
        for name in getattr(remove, part):
            if name not in names:
                known = f"there is {listed(names, most=8)}" if names else "there is none"
                raise InputError(f"no {noun} is called {name}; {known}")
    drained_links = [_ordered(between) for between in intent.drained_links]
    for between in remove.drained_links:
        if _ordered(between) not in drained_links:
            raise InputError(f"link {between} is not drained; 'trunkline intent' lists the drains")
    for dpid in set(remove.drained_switches) - set(intent.drained_switches):
        raise InputError(f"switch {dpid} is not drained; 'trunkline intent' lists the drains")
    return _checked(replace(settings, intent=_merged(intent, add, remove)))


def applied(settings: Settings | None, network: NetworkConfig) -> Settings:
    """The settings after applying a file: what its declared intent gained or lost, the intent does.

    Intent that was set at run time stays. Raises InputError if the two conflict.
    """
    check_network(network)
    old = Intent() if settings is None else settings.network.intent
    intent, new = Intent() if settings is None else settings.intent, network.intent
    access = aligned(Versions(old.access, intent.access, new.access))
    old, intent, new = (
        replace(each, access=rules) for each, rules in zip((old, intent, new), access, strict=True)
    )
    add: dict[str, Any] = {}
    remove: dict[str, Any] = {}
    for part, noun in _NAMED.items():
        before, now, after = (_by_name(getattr(each, part)) for each in (old, intent, new))
        add[part] = tuple(item for name, item in after.items() if before.get(name) != item)
        remove[part] = tuple(name for name in before if name not in after)
        for name in (*(item.name for item in add[part]), *remove[part]):
            if name in now and now[name] not in (before.get(name), after.get(name)):
                raise InputError(
                    f"the file {'sets' if name in after else 'drops'} {noun} {name}, which was "
                    "set otherwise at run time; remove that one first, or make the file agree"
                )
    for part in ("drained_links", "drained_switches"):
        was, wanted = (_drains(each, part) for each in (old, new))
        add[part] = tuple(item for item in wanted if item not in was)
        remove[part] = tuple(item for item in was if item not in wanted)
    merged = _merged(intent, Intent(None, **add), Removal(**remove))
    try:
        return _checked(Settings(network, merged, settings.file_digests if settings else {}))
    except InputError as error:
        raise InputError(f"the file conflicts with intent set at run time: {error}") from None


def restored(settings: Settings, backup: Backup, force: bool) -> Settings:
    """The settings of a backup. Unless forced, it does not replace intent set at run time."""
    check_network(backup.network)
    intent = replace(
        backup.intent,
        classes=_numbered_classes(backup.intent.classes, settings.intent.classes),
        segments=_numbered_segments(backup.intent.segments, settings.intent.segments),
    )
    new = _checked(Settings(backup.network, intent, settings.file_digests))
    harmless = (new.intent, applied(None, settings.network).intent)
    if not force and _meaning(settings.intent) not in map(_meaning, harmless):
        raise TrunklineError(
            "refused: the network has intent that was set at run time, and would lose it; "
            "back it up, then use --force"
        )
    return new


def describe(old: Settings, new: Settings) -> str:
    """What has changed, in a few words."""
    changes = ["applied a configuration"] if old.network != new.network else []
    if (policy := policy_of(new)) != policy_of(old):
        options = "".join(f" {key}={value}" for key, value in policy.options.items())
        changes.append(f"set policy {policy.name}{options}")
    for part, noun in _NAMED.items():
        before, after = (_by_name(getattr(each.intent, part)) for each in (old, new))
        if part == "access":
            before, after = _not_just_renamed(before, after), _not_just_renamed(after, before)
        changes += (f"set {noun} {name}" for name in after if before.get(name) != after[name])
        changes += (f"removed {noun} {name}" for name in before if name not in after)
    for part, noun in (("drained_links", "link"), ("drained_switches", "switch")):
        was, now = getattr(old.intent, part), getattr(new.intent, part)
        changes += (f"drained {noun} {item}" for item in now if item not in was)
        changes += (f"undrained {noun} {item}" for item in was if item not in now)
    return ", ".join(changes)


def _checked(settings: Settings) -> Settings:
    check_intent(settings.intent, settings.network.domain_by_switch())
    return settings


def _merged(intent: Intent, add: Intent, remove: Removal) -> Intent:
    links = dict.fromkeys(map(_ordered, (*intent.drained_links, *add.drained_links)))
    undrained = set(map(_ordered, remove.drained_links)) - set(map(_ordered, add.drained_links))
    switches = set(intent.drained_switches) - set(remove.drained_switches)
    segments = _upserted(intent.segments, add.segments, remove.segments)
    return Intent(
        add.policy or intent.policy,
        _upserted(intent.pins, add.pins, remove.pins),
        tuple(between for between in links if between not in undrained),
        tuple(sorted(switches.union(add.drained_switches))),
        _numbered_classes(_upserted(intent.classes, add.classes, remove.classes), intent.classes),
        tuple(sorted(_upserted(intent.access, add.access, remove.access), key=lambda r: r.order)),
        _numbered_segments(segments, intent.segments),
    )


def _upserted(
    old: Iterable[_Named], add: Iterable[_Named], remove: Collection[str]
) -> tuple[_Named, ...]:
    kept = {item.name: item for item in old if item.name not in remove}
    return tuple((kept | {item.name: item for item in add}).values())


def _numbered_classes(
    classes: Sequence[TrafficClass], old: Sequence[TrafficClass]
) -> tuple[TrafficClass, ...]:
    """A class keeps its number. A new one gets that of one just removed only as a last resort."""
    held = {each.name: each.number for each in old}
    kept = {held.get(each.name) for each in classes}
    unused = (number for number in range(1, MAX_CLASSES + 1) if number not in kept)
    free = iter(sorted(unused, key=lambda number: number in held.values()))
    # Numbers run out only with too many classes, which the checks then refuse.
    return tuple(replace(each, number=held.get(each.name) or next(free, 0)) for each in classes)


def _numbered_segments(segments: Sequence[Segment], old: Sequence[Segment]) -> tuple[Segment, ...]:
    """A segment keeps its number, even if it is renamed. A new one gets none that is in use.

    Switches do not change all at once. A segment that loses a member to another segment and gains
    one from another is therefore new: under one number, those two could meet for a moment.
    """
    by_members = {_members(each): each for each in old if _members(each)}
    by_name = {each.name: each for each in old}
    was_in_one, is_in_one = ({m for each in one for m in _members(each)} for one in (old, segments))
    numbers = {
        s.name: by_members[_members(s)].number for s in segments if _members(s) in by_members
    }
    for segment in segments:
        before = by_name.get(segment.name)
        if before is not None and before.number not in numbers.values():
            gained, lost = (
                _members(a) - _members(b) for a, b in ((segment, before), (before, segment))
            )
            if gained.isdisjoint(was_in_one) or lost.isdisjoint(is_in_one):
                numbers.setdefault(segment.name, before.number)
    held = {each.number for each in old}
    free = (number for number in itertools.count(1) if number not in held)
    return tuple(replace(each, number=numbers.get(each.name) or next(free)) for each in segments)


def _members(segment: Segment) -> frozenset[object]:
    return frozenset((*segment.macs, *segment.ports))


def _drains(intent: Intent, part: str) -> list[Between | int]:
    return [_ordered(d) if isinstance(d, Between) else d for d in getattr(intent, part)]


def _meaning(intent: Intent) -> object:
    """Equal for two intents that differ only in what the history of their edits has left."""
    return (
        intent.policy,
        [_by_name(getattr(intent, part)) for part in ("pins", "classes", "segments")],
        [replace(rule, order=0) for rule in intent.access],
        {*_drains(intent, "drained_links"), *intent.drained_switches},
    )


def _not_just_renamed(
    rules: dict[str, AccessRule], others: dict[str, AccessRule]
) -> dict[str, AccessRule]:
    same = {replace(rule, name="") for rule in others.values()}
    return {name: rule for name, rule in rules.items() if replace(rule, name="") not in same}


def _by_name(items: Iterable[_Named]) -> dict[str, _Named]:
    """For comparing, so without the numbers that the coordinator gives out."""
    return {
        i.name: replace(i, number=0) if isinstance(i, Segment | TrafficClass) else i for i in items
    }


def _ordered(between: Between) -> Between:
    return between if between.a.switch <= between.b.switch else Between(between.b, between.a)
