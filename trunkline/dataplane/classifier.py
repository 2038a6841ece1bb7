"""Takes a whole set of packets through a switch's tables, and parts it by what is done to them.

Which rules match never depends on the state of a port, because a group works on a clone. So the
parts hold under any failure, and only their actions have to be carried out again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple

from trunkline.dataplane.header_space import EVERYTHING, NOTHING, Headers, HeaderSpace
from trunkline.dataplane.switch import Packet, SwitchModel
from trunkline.model.tables import CONTROLLER, Action, Match, Rule, Tables, Verb

Actions = tuple[Action, ...]

#: The fields whose values are always known, so that sets of headers leave them out.
_ALWAYS_KNOWN = ("in_port", "metadata", "vlan_vid")
_REWRITES = (Verb.SET_FIELD, Verb.PUSH_VLAN, Verb.POP_VLAN)


class _Effect(NamedTuple):
    """What a rule does that can bear on where a packet goes. The default is a table's miss."""

    actions: Actions = ()
    metadata: int = 0
    metadata_mask: int = 0
    goto: int | None = None


#: Rules by priority and effect, with the headers that they match.
_Rules = frozenset[tuple[int, _Effect, Headers]]
#: Rules by their tests on the known fields: first the names and masks, then the values.
_Index = dict[tuple[tuple[str, int], ...], dict[tuple[int, ...], _Rules]]
#: Shared by all switches, many of whose tables are alike.
Partitions = dict[tuple[_Rules, ...], Mapping[_Effect, Headers]]


def header_matches(tables: Iterable[Tables]) -> Iterator[Match]:
    """Every test that these tables make on what a sender chooses."""
    for match in {rule.match for held in tables for rule in held.rules}:
        yield tuple(test for test in match if test.name not in _ALWAYS_KNOWN)


class Classifier:
    """One switch's tables, less all that only serves the controller's copies."""

    def __init__(
        self, tables: Tables, model: SwitchModel, space: HeaderSpace, partitions: Partitions
    ) -> None:
        self._model, self._space, self._partitions = model, space, partitions
        busy = {r.table for r in tables.rules if r.goto is not None or _forwarding(r.actions)}
        self._rules: dict[int, list[Rule]] = {table: [] for table in busy}
        self._tested: dict[int, set[str]] = {table: set() for table in busy}
        self._metadata_read = 0
        for rule in tables.rules:
            if rule.table in busy:
                self._rules[rule.table].append(rule)
                for name, _, mask in rule.match:
                    self._tested[rule.table].add(name)
                    if name == "metadata":
                        self._metadata_read |= -1 if mask is None else mask
        self._indexes: dict[tuple[int, frozenset[str]], _Index] = {}

    def classify(self, known: Packet, headers: Headers) -> dict[Actions, Headers]:
        """The lists of actions that packets get, each with its packets.

        ``known`` holds ``in_port``, ``vlan_vid`` and any other field that has one value for all.
        The parts overlap where rules of one priority do.
        """
        space = self._space
        done: dict[Actions, Headers] = {}
        # The packets before each table, by their metadata and their actions so far.
        waiting: defaultdict[int, dict[tuple[int, Actions], Headers]] = defaultdict(dict)
        waiting[0][0, ()] = headers
        while waiting:
            table = min(waiting)
            for (metadata, before), arrived in waiting.pop(table).items():
                packet = {**self._rewritten(known, before), "metadata": metadata}
                for effect, matching in self._partition(table, packet).items():
                    if not (part := space.both(arrived, matching)):
                        continue
                    actions = before + effect.actions
                    if effect.goto is None:
                        done[actions] = space.either(done.get(actions, NOTHING), part)
                    else:
                        onward = waiting[effect.goto]
                        key = (metadata & ~effect.metadata_mask | effect.metadata, actions)
                        onward[key] = space.either(onward.get(key, NOTHING), part)
        return done

    def _rewritten(self, packet: Packet, actions: Actions) -> Packet:
        if rewrites := [action for action in actions if action.verb in _REWRITES]:
            return self._model.perform(rewrites, packet, lambda port: True)[0].packet
        return packet

    def _partition(self, table: int, packet: Packet) -> Mapping[_Effect, Headers]:
        """A table's effects on packets with these known fields."""
        known = frozenset(self._tested.get(table, set()).intersection(packet))
        if (index := self._indexes.get((table, known))) is None:
            index = self._indexes[table, known] = self._index(table, known)
        candidates = tuple(
            rules
            for shape, by_values in index.items()
            if (rules := by_values.get(tuple([packet[name] & mask for name, mask in shape])))
        )
        if (partition := self._partitions.get(candidates)) is None:
            partition = self._partitions[candidates] = self._by_priority(candidates)
        return partition

    def _by_priority(self, candidates: Iterable[_Rules]) -> dict[_Effect, Headers]:
        ranks: defaultdict[int, dict[_Effect, Headers]] = defaultdict(dict)
        for priority, effect, matching in chain.from_iterable(candidates):
            rank = ranks[priority]
            rank[effect] = self._space.either(rank.get(effect, NOTHING), matching)
        ranked = [ranks[priority] for priority in sorted(ranks, reverse=True)]
        return self._space.first_match([*ranked, {_Effect(): EVERYTHING}])

    def _index(self, table: int, known: frozenset[str]) -> _Index:
        merged: defaultdict[Match, dict[tuple[int, _Effect], Headers]] = defaultdict(dict)
        for rule in self._rules.get(table, ()):
            alike = merged[tuple([test for test in rule.match if test.name in known])]
            rest = self._space.matching(tuple([t for t in rule.match if t.name not in known]))
            key = (rule.priority, self._effect(rule))
            alike[key] = self._space.either(alike.get(key, NOTHING), rest)
        index: _Index = {}
        for tests, alike in merged.items():
            shape = tuple([(name, -1 if mask is None else mask) for name, _, mask in tests])
            rules = frozenset([(*key, headers) for key, headers in alike.items()])
            index.setdefault(shape, {})[tuple([test.value for test in tests])] = rules
        return index

    def _effect(self, rule: Rule) -> _Effect:
        mask = rule.metadata_mask & self._metadata_read
        onward = rule.goto is not None and rule.goto > rule.table and rule.goto in self._rules
        goto = rule.goto if onward else None
        return _Effect(_forwarding(rule.actions), rule.metadata & mask, mask, goto)


def _forwarding(actions: Actions) -> Actions:
    copy = Action(Verb.OUTPUT, CONTROLLER)
    return tuple([a for a in actions if a != copy and a.verb is not Verb.SET_QUEUE])
