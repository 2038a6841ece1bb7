"""What one OpenFlow 1.3 switch does with a packet, worked out from its tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from trunkline.dataplane.headers import TAGGED, UNTAGGED
from trunkline.model.tables import (
    CONTROLLER,
    IN_PORT,
    MAX_PORT,
    Action,
    Bucket,
    Group,
    GroupKind,
    Rule,
    Tables,
    Verb,
)

#: Header values by OXM field name. A field that is left out reads as 0.
Packet = Mapping[str, int]

_MAX_GROUP_DEPTH = 8
_Shape = tuple[tuple[str, int | None], ...]


class Output(NamedTuple):
    """A packet that leaves by ``port``. ``spare`` is the next port of its failover group."""

    port: int
    packet: Packet
    spare: int | None = None
    on_backup: bool = False


class Passage(NamedTuple):
    """One way through a switch; there are several where a select group chooses by its own hash.

    ``share`` is the part of all flows that go this way. ``faults`` say why something that the
    rules asked for did not happen, and ``opaque`` that one of them is an action of unknown effect.
    ``watched`` are the ports whose state made a difference. ``missed`` is the table in which no
    rule matched, and ``tied`` says that a rule was one of several with the same priority.
    """

    packet: Packet
    rules: tuple[Rule, ...] = ()
    outputs: tuple[Output, ...] = ()
    copies: tuple[Packet, ...] = ()
    faults: tuple[str, ...] = ()
    watched: frozenset[int] = frozenset()
    share: float = 1.0
    missed: int | None = None
    opaque: bool = False
    tied: bool = False

    def fault(self, reason: str) -> Passage:
        """This passage, with one more fault."""
        return self._replace(faults=(*self.faults, reason))

    def written(self, **fields: int) -> Passage:
        """This passage, with these fields of the packet changed."""
        return self._replace(packet={**self.packet, **fields})


class SwitchModel:
    """A switch's tables, indexed for looking packets up.

    OpenFlow does not say which of two matching rules of one priority wins. With ``every_tie``
    each of them makes a passage.
    """

    def __init__(self, tables: Tables, *, every_tie: bool = False) -> None:
        self._every_tie = every_tie
        self.groups = {group.number: group for group in tables.groups}
        # Rules that match the same fields under the same masks share one hash table.
        self._shapes: defaultdict[int, dict[_Shape, dict[tuple[int, ...], Rule]]]
        self._shapes = defaultdict(dict)
        for rule in sorted(tables.rules, key=lambda rule: rule.priority):
            shape = tuple((field.name, field.mask) for field in rule.match)
            values = tuple(field.value for field in rule.match)
            self._shapes[rule.table].setdefault(shape, {})[values] = rule

    def lookup(self, table: int, packet: Packet) -> Rule | None:
        """The rule of a table that a packet matches."""
        return next(iter(self._best(table, packet)), None)

    def _best(self, table: int, packet: Packet) -> list[Rule]:
        best: list[Rule] = []
        for shape, rules in self._shapes[table].items():
            rule = rules.get(
                tuple(packet.get(name, 0) & (-1 if mask is None else mask) for name, mask in shape)
            )
            if rule is None:
                continue
            if not best or rule.priority > best[0].priority:
                best = [rule]
            elif rule.priority == best[0].priority and self._every_tie:
                best += [rule] if all(effect(rule) != effect(other) for other in best) else []
        return best

    def process(
        self, in_port: int, packet: Packet, live: Callable[[int], bool] = lambda port: True
    ) -> list[Passage]:
        """Every way in which a packet that arrives on ``in_port`` can go."""
        start = Passage({"vlan_vid": UNTAGGED, **packet, "in_port": in_port, "metadata": 0})
        return list(self._from_table(0, start, live))

    def perform(
        self, actions: Iterable[Action], packet: Packet, live: Callable[[int], bool]
    ) -> list[Passage]:
        """Every way in which these actions can go, on a packet that has ``in_port``."""
        return self._apply(actions, Passage(packet), live, 0)

    def _from_table(
        self, table: int, passage: Passage, live: Callable[[int], bool]
    ) -> Iterator[Passage]:
        rules = self._best(table, passage.packet)
        if not rules:
            yield passage._replace(missed=table)
        elif len(rules) > 1:
            passage = passage._replace(share=passage.share / len(rules), tied=True)
        for rule in rules:
            yield from self._follow(rule, passage, live)

    def _follow(
        self, rule: Rule, passage: Passage, live: Callable[[int], bool]
    ) -> Iterator[Passage]:
        passage = passage._replace(rules=(*passage.rules, rule))
        for after in self._apply(rule.actions, passage, live, 0):
            if rule.metadata_mask:
                kept = after.packet["metadata"] & ~rule.metadata_mask
                after = after.written(metadata=kept | rule.metadata)
            if rule.goto is None or rule.goto <= rule.table:
                yield after
            else:
                yield from self._from_table(rule.goto, after, live)

    def _apply(
        self, actions: Iterable[Action], passage: Passage, live: Callable[[int], bool], depth: int
    ) -> list[Passage]:
        passages = [passage]
        for action in actions:
            if action.verb is Verb.GROUP:
                passages = [
                    after
                    for before in passages
                    for after in self._group(action.value, before, live, depth)
                ]
            else:
                passages = [_act(action, before) for before in passages]
        return passages

    def _group(
        self, number: int, passage: Passage, live: Callable[[int], bool], depth: int
    ) -> list[Passage]:
        group = self.groups.get(number)
        if group is None or depth > _MAX_GROUP_DEPTH:
            return [passage.fault(f"group {number:#x} is missing or chains to itself")]

        def run(bucket: Bucket, before: Passage) -> list[Passage]:
            # A bucket works on a clone, so the packet is unchanged afterwards.
            afters = self._apply(bucket.actions, before, live, depth + 1)
            return [after._replace(packet=before.packet) for after in afters]

        if group.kind is GroupKind.FAILOVER:
            return _fail_over(group, passage, live, run)
        if group.kind is GroupKind.SELECT and (total := sum(b.weight for b in group.buckets)):
            return [
                after
                for bucket in group.buckets
                if bucket.weight
                for after in run(
                    bucket, passage._replace(share=passage.share * bucket.weight / total)
                )
            ]
        passages = [passage]
        for bucket in group.buckets:
            passages = [after for before in passages for after in run(bucket, before)]
        return passages


def effect(rule: Rule) -> Rule:
    """What a rule does, apart from the packets that it does it to."""
    return Rule(rule.table, 0, (), None, rule.actions, rule.metadata, rule.metadata_mask, rule.goto)


def _fail_over(
    group: Group,
    passage: Passage,
    live: Callable[[int], bool],
    run: Callable[[Bucket, Passage], list[Passage]],
) -> list[Passage]:
    for index, bucket in enumerate(group.buckets):
        if bucket.watch_port is not None:
            passage = passage._replace(watched=passage.watched | {bucket.watch_port})
            if not live(bucket.watch_port):
                continue
        spare = next((later.watch_port for later in group.buckets[index + 1 :]), None)
        sent = len(passage.outputs)
        return [
            after._replace(
                outputs=after.outputs[:sent]
                + tuple(o._replace(spare=spare, on_backup=index > 0) for o in after.outputs[sent:]),
            )
            for after in run(bucket, passage)
        ]
    return [passage.fault(f"every port of failover group {group.number:#x} is down")]


def _act(action: Action, passage: Passage) -> Passage:
    packet = passage.packet
    match action.verb:
        case Verb.OUTPUT if action.value == CONTROLLER:
            return passage._replace(copies=(*passage.copies, packet))
        case Verb.OUTPUT if action.value == packet["in_port"]:
            # OpenFlow sends a packet back only when told to by IN_PORT. Floods rely on that.
            return passage
        case Verb.OUTPUT if action.value > MAX_PORT and action.value != IN_PORT:
            return _opaque(passage, f"output to the reserved port {action.value:#x}")
        case Verb.OUTPUT:
            port = packet["in_port"] if action.value == IN_PORT else action.value
            return passage._replace(outputs=(*passage.outputs, Output(port, packet)))
        case Verb.PUSH_VLAN if packet["vlan_vid"] != UNTAGGED:
            return passage.fault("a second VLAN tag is pushed")
        case Verb.PUSH_VLAN:
            return passage.written(vlan_vid=TAGGED)
        case Verb.POP_VLAN:
            return passage.written(vlan_vid=UNTAGGED)
        case Verb.SET_FIELD:
            return passage.written(**{action.field: action.value})
        case Verb.SET_QUEUE:
            return passage.written(queue=action.value)
        case _:
            return _opaque(passage, action.field)


def _opaque(passage: Passage, what: str) -> Passage:
    return passage.fault(f"the effect of {what} is unknown")._replace(opaque=True)
