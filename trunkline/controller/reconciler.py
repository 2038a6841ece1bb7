"""The difference between what a switch should hold and what it does.

::

    sections --want--> desired --+
                                 +--stages--> switch --confirm--+
    switch ---adopt--> installed +<-----------------------------+

First start, reconnection, takeover, a new plan and repair all take this one path. Only keys
marked dirty are compared, so the work is in proportion to the change.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence

from trunkline.controller.openflow.connection import Write
from trunkline.controller.openflow.entries import Command
from trunkline.model.tables import Entry, EntryKey, Group, GroupKind, Meter, Rule, Tables, Verb

#: A group outlives its last user by this long. Open vSwitch goes on forwarding from a cache for a
#: moment after it has confirmed a change, and drops what that cache sends to a deleted group.
GROUP_LINGER_S = 1.0


class Reconciler:
    """Desired and installed entries of one switch."""

    def __init__(self) -> None:
        self._sections: dict[Hashable, tuple[Entry, ...]] = {}
        self._desired: dict[EntryKey, Entry] = {}
        self._installed: dict[EntryKey, Entry] = {}
        self._dirty: set[EntryKey] = set()
        #: Since when each installed group has been unwanted.
        self.lingering_s: dict[EntryKey, float] = {}
        #: Why the switch refused each entry that it lacks. They are tried again at each audit.
        self.refused: dict[EntryKey, str] = {}

    @property
    def size(self) -> int:
        """How many entries the switch holds."""
        return len(self._installed)

    def want(self, section: Hashable, entries: tuple[Entry, ...]) -> None:
        """Replace one section of the desired entries."""
        for old in self._sections.pop(section, ()):
            key = old.key
            # An entry that another section has taken over in the meantime is not ours to remove.
            if self._desired.get(key) is old:
                del self._desired[key]
                self._dirty.add(key)
        if entries:
            self._sections[section] = entries
        for entry in entries:
            key = entry.key
            self._desired[key] = entry
            self._dirty.add(key)

    def adopt(self, tables: Tables) -> int:
        """Take what was read from the switch as installed. Returns how many entries surprise."""
        found = {entry.key: entry for entry in tables.entries()}
        changed = {key for key, entry in found.items() if self._installed.get(key) != entry}
        changed |= self._installed.keys() - found.keys()
        self._installed = found
        self._dirty |= changed | self.refused.keys()
        return len(changed)

    def holds(self, section: Hashable) -> bool:
        """Whether the switch has confirmed every entry of a section."""
        entries = self._sections.get(section, ())
        return bool(entries) and all(self._installed.get(e.key) == e for e in entries)

    def stages(self, now_s: float) -> list[list[Write]]:
        """The writes that make installed equal desired, in an order that breaks nothing.

        What is used comes before its user: meters and groups before rules, and later tables
        before earlier ones. Removal runs the other way.
        """
        making: dict[int, list[Write]] = {}
        breaking: dict[int, list[Write]] = {}
        unwanted_s, self.lingering_s = self.lingering_s, {}
        for key in self._dirty.union(unwanted_s):
            desired, installed = self._desired.get(key), self._installed.get(key)
            if desired == installed:
                self.refused.pop(key, None)
            elif desired is not None:
                # Only an addition clears a timeout that somebody else has set on the rule.
                anew = installed is None or _is_foreign(installed)
                write = Write(Command.ADD if anew else Command.MODIFY, desired)
                making.setdefault(_rank(desired), []).append(write)
            elif isinstance(installed, Group) and (
                now_s - unwanted_s.get(key, now_s) < GROUP_LINGER_S
            ):
                self.lingering_s[key] = unwanted_s.get(key, now_s)
            elif installed is not None:
                breaking.setdefault(_rank(installed), []).append(Write(Command.DELETE, installed))
        self._dirty.clear()
        # Within a table an exception is in place before the rule that it is an exception to.
        return [
            *(sorted(making[rank], key=_priority, reverse=True) for rank in sorted(making)),
            *(sorted(breaking[rank], key=_priority) for rank in sorted(breaking, reverse=True)),
        ]

    def confirm(self, stages: Iterable[Sequence[Write]], refused: Mapping[Write, str]) -> None:
        """Record what the switch made of the writes."""
        for stage in stages:
            for write in stage:
                key = write.entry.key
                if refused and write in refused:
                    self.refused[key] = refused[write]
                    continue
                self.refused.pop(key, None)
                if write.command is Command.DELETE:
                    del self._installed[key]
                else:
                    self._installed[key] = write.entry

    def interrupt(self, stages: Iterable[Sequence[Write]]) -> None:
        """Record that the writes may or may not have been made. ``adopt`` must follow."""
        self._dirty.update(write.entry.key for stage in stages for write in stage)


def _rank(entry: Entry) -> int:
    if isinstance(entry, Meter):
        return 0
    if isinstance(entry, Group):
        return 1 if entry.kind is not GroupKind.SELECT else 2
    return 300 - entry.table


def _priority(write: Write) -> int:
    return write.entry.priority if isinstance(write.entry, Rule) else 0


def _is_foreign(entry: Entry) -> bool:
    return isinstance(entry, Rule) and any(a.verb is Verb.FOREIGN for a in entry.actions)
