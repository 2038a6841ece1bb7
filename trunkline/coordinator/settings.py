"""How the operator's settings change: by an edit of the intent, or by an edited file."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, TypeVar

from trunkline.coordinator.store import Settings
from trunkline.files.intent_checks import check_intent
from trunkline.files.network_checks import check_network
from trunkline.model.config import DEFAULT_POLICY, NetworkConfig
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.intent import (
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
                known = f"there is {', '.join(names[:8])}" if names else "there is none"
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
    add: dict[str, Any] = {}
    remove: dict[str, Any] = {}
    for part, noun in _NAMED.items():
        before, now, after = (_by_name(getattr(each, part)) for each in (old, intent, new))
        add[part] = tuple(item for name, item in after.items() if before.get(name) != item)
        remove[part] = tuple(before.keys() - after.keys())
        for item in add[part]:
            if now.get(item.name, item) not in (item, before.get(item.name)):
                raise InputError(
                    f"the file's {noun} {item.name} differs from the one that was set at run time; "
                    "remove that one first, or rename one of them"
                )
    for part in ("drained_links", "drained_switches"):
        was, wanted = getattr(old, part), getattr(new, part)
        add[part] = tuple(item for item in wanted if item not in was)
        remove[part] = tuple(item for item in was if item not in wanted)
    merged = _merged(intent, Intent(None, **add), Removal(**remove))
    return _checked(Settings(network, merged, settings.file_digests if settings else {}))


def restored(settings: Settings, backup: Backup, force: bool) -> Settings:
    """The settings of a backup. Unless forced, it does not replace intent set at run time."""
    check_network(backup.network)
    segments = _numbered(backup.intent.segments, settings.intent.segments)
    new = _checked(
        Settings(backup.network, replace(backup.intent, segments=segments), settings.file_digests)
    )
    if not force and settings.intent not in (new.intent, applied(None, settings.network).intent):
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
    switches = {*intent.drained_switches, *add.drained_switches} - set(remove.drained_switches)
    segments = _upserted(intent.segments, add.segments, remove.segments)
    return Intent(
        add.policy or intent.policy,
        _upserted(intent.pins, add.pins, remove.pins),
        tuple(between for between in links if between not in undrained),
        tuple(sorted(switches)),
        _upserted(intent.classes, add.classes, remove.classes),
        tuple(sorted(_upserted(intent.access, add.access, remove.access), key=lambda r: r.order)),
        _numbered(segments, intent.segments),
    )


def _upserted(
    old: Iterable[_Named], add: Iterable[_Named], remove: Collection[str]
) -> tuple[_Named, ...]:
    kept = {item.name: item for item in old if item.name not in remove}
    return tuple((kept | {item.name: item for item in add}).values())


def _numbered(segments: Iterable[Segment], old: Iterable[Segment]) -> tuple[Segment, ...]:
    """A segment keeps its number. A new one gets none that a switch may still hold for another."""
    numbers = {segment.name: segment.number for segment in old}
    free = (number for number in itertools.count(1) if number not in numbers.values())
    return tuple(replace(each, number=numbers.get(each.name) or next(free)) for each in segments)


def _by_name(items: Iterable[_Named]) -> dict[str, _Named]:
    """For comparing, so without the numbers that the coordinator gives to segments."""
    return {i.name: replace(i, number=0) if isinstance(i, Segment) else i for i in items}


def _ordered(between: Between) -> Between:
    return between if between.a.switch <= between.b.switch else Between(between.b, between.a)
