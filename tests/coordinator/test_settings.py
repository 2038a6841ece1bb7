"""Edits of the intent, and the three-way merge of an edited file with what is in force."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trunkline.coordinator.settings import applied, describe, edited, policy_of, restored
from trunkline.model.config import Domain, NetworkConfig
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.intent import (
    DIFFSERV,
    MAX_CLASSES,
    AccessRule,
    Between,
    HeaderMatch,
    Intent,
    LinkEnd,
    Pin,
    PolicyChoice,
    Segment,
    TrafficClass,
)
from trunkline.model.topology import Port
from trunkline.model.views import Backup, Removal

A, B, C, D = (f"02:00:00:00:00:0{n}" for n in (1, 2, 3, 4))


def file(switches=(1, 2, 3), **intent):
    return NetworkConfig({"west": Domain(("c",), switches)}, intent=Intent(**intent))


def link(a, b):
    return Between(LinkEnd(a), LinkEnd(b))


def pin(name, *path, dst=B):
    return Pin(name, A, dst, tuple(map(LinkEnd, path)))


def to_port(number):
    return HeaderMatch(protocol=6, dst_port=number)


def listing(*ports):
    """A file whose rules have neither names nor orders. Those for odd ports allow."""
    rules = (
        AccessRule(f"rule-{n}", bool(port % 2), to_port(port), 10 * n)
        for n, port in enumerate(ports, 1)
    )
    return file(access=tuple(rules))


def orders(now):
    return {rule.match.dst_port: rule.order for rule in now.intent.access}


def numbers(items):
    return {item.name: item.number for item in items}


def add(now, **intent):
    return edited(now, Intent(**intent), Removal())


def remove(now, **removal):
    return edited(now, Intent(), Removal(**removal))


def test_what_the_file_gains_and_loses_the_intent_does_and_run_time_intent_stays():
    now = applied(None, file(pins=(pin("old", 1, 2),), drained_switches=(1,)))
    now = add(now, pins=(pin("mine", 1, 3, dst=C),), drained_switches=(2,))
    new = applied(now, file(pins=(pin("new", 1, 3, 2),), drained_links=(link(1, 2),)))
    assert [each.name for each in new.intent.pins] == ["mine", "new"]
    assert (new.intent.drained_switches, new.intent.drained_links) == ((2,), (link(1, 2),))
    assert describe(now, new) == (
        "applied a configuration, set pin new, removed pin old, drained link 1-2, "
        "undrained switch 1"
    )


def test_what_was_changed_at_run_time_stays_so_while_the_file_says_the_same_of_it():
    declared = {"pins": (pin("p", 1, 2),), "classes": DIFFSERV}
    now = applied(None, file(drained_links=(link(1, 2),), **declared))
    now = remove(
        add(now, pins=(pin("p", 1, 3, 2),)), classes=("bulk",), drained_links=(link(2, 1),)
    )
    new = applied(now, file((1, 2, 3, 4), drained_links=(link(2, 1),), **declared))
    assert new.intent == now.intent


def test_a_policy_set_at_run_time_outranks_the_files():
    now = applied(None, file(policy=PolicyChoice("ecmp")))
    assert policy_of(applied(now, file(policy=PolicyChoice("greedy")))).name == "greedy"
    now = add(now, policy=PolicyChoice("shortest"))
    assert policy_of(applied(now, file(policy=PolicyChoice("greedy")))).name == "shortest"


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (file(pins=(pin("p", 2, 1),)), "the file sets pin p, which was set otherwise at run time"),
        (file(), "the file drops pin p, which was set otherwise at run time"),
        (file((1, 2), pins=(pin("p", 1, 2),)), "run time: pin p: switch 3 is in no domain"),
        (
            file(pins=(pin("p", 1, 2),), segments=(Segment("blue", (A,)),)),
            f"run time: segment blue: {A} is also in red",
        ),
    ],
)
def test_a_file_that_conflicts_with_run_time_intent_is_refused(edit, reason):
    now = applied(None, file(pins=(pin("p", 1, 2),)))
    now = add(now, pins=(pin("p", 1, 3, 2),), segments=(Segment("red", (A,)),))
    with pytest.raises(InputError, match=reason):
        applied(now, edit)


def test_a_file_may_take_over_what_was_set_at_run_time():
    intent = {"pins": (pin("p", 1, 2),), "segments": (Segment("red", (A,)),), "classes": DIFFSERV}
    now = add(applied(None, file()), **intent)
    declared = applied(now, file(**intent))
    assert declared.intent == now.intent
    assert applied(declared, file()).intent == Intent()


@pytest.mark.parametrize(
    ("removal", "reason"),
    [
        ({"classes": ("vioce",)}, "no class is called vioce; there is voice, video, bulk"),
        ({"pins": ("p",)}, "no pin is called p; there is none"),
        ({"drained_links": (link(1, 2),)}, "link 1-2 is not drained"),
        ({"drained_switches": (1,)}, "switch 1 is not drained"),
    ],
)
def test_only_what_is_there_can_be_removed(removal, reason):
    with pytest.raises(InputError, match=reason):
        remove(applied(None, file(classes=DIFFSERV)), **removal)


def test_inserting_or_deleting_a_rule_in_the_file_leaves_the_others_their_orders():
    now = applied(None, listing(1, 2, 3))
    new = applied(now, listing(4, 1, 5, 2, 3, 6))
    assert orders(new) == {4: 4, 1: 10, 5: 15, 2: 20, 3: 30, 6: 60}
    assert [rule.name for rule in new.intent.access] == [f"rule-{n}" for n in range(1, 7)]
    last = applied(new, listing(1, 5, 2, 3, 6))
    assert orders(last) == {1: 10, 5: 15, 2: 20, 3: 30, 6: 60}
    assert describe(new, last) == "applied a configuration, removed access rule rule-1"


def test_an_inserted_rule_moves_no_other_past_a_rule_set_at_run_time():
    now = add(applied(None, listing(2)), access=(AccessRule("mine", True, to_port(9), 15),))
    assert list(orders(applied(now, listing(4, 2)))) == [4, 2, 9]


def test_an_inserted_rule_does_not_bring_back_one_removed_at_run_time():
    now = remove(applied(None, listing(1, 2, 3)), access=("rule-1",))
    assert list(orders(applied(now, listing(4, 1, 2, 3)))) == [4, 2, 3]


def test_a_shifted_name_does_not_replace_a_rule_set_at_run_time():
    now = add(applied(None, listing(1)), access=(AccessRule("rule-2", False, to_port(8), 50),))
    for edit in (listing(4, 1), listing(1, 4)):
        with pytest.raises(InputError, match=r"rule-2.* at run time"):
            applied(now, edit)


def test_an_order_written_in_the_file_is_kept_to():
    first, second = listing(1, 2).intent.access
    now = applied(None, listing(1, 2))
    assert orders(applied(now, file(access=(first, replace(second, order=3))))) == {2: 3, 1: 10}


@settings(max_examples=60)
@given(st.lists(st.lists(st.integers(1, 9), max_size=12), min_size=1, max_size=8))
def test_after_any_edits_the_rules_rank_as_in_the_file_and_applying_it_again_changes_nothing(files):
    now = None
    for ports in files:
        now = applied(now, listing(*ports))
        rules = now.intent.access
        assert [rule.match.dst_port for rule in rules] == ports
        assert len({rule.order for rule in rules}) == len(rules)
        assert applied(now, listing(*ports)) == now


def test_rules_are_renumbered_once_there_is_no_room_between_them():
    now = applied(None, listing(1, 2))
    ports = (1, *range(10, 22), 2)
    assert orders(applied(now, listing(*ports))) == {p: 10 * n for n, p in enumerate(ports, 1)}


def test_a_class_keeps_its_number_and_a_new_one_does_not_take_one_just_freed():
    now = applied(None, file(classes=DIFFSERV))
    new = applied(now, file(classes=(TrafficClass("web"), *DIFFSERV[1:])))
    assert numbers(new.intent.classes) == {"video": 2, "bulk": 3, "web": 4}


def test_a_full_set_of_classes_can_be_replaced_but_not_exceeded():
    def classes(prefix):
        return tuple(TrafficClass(f"{prefix}{n}") for n in range(MAX_CLASSES))

    new = applied(applied(None, file(classes=classes("a"))), file(classes=classes("b")))
    assert sorted(numbers(new.intent.classes).values()) == list(range(1, MAX_CLASSES + 1))
    with pytest.raises(InputError, match="over the limit"):
        add(new, classes=DIFFSERV)


@pytest.mark.parametrize(
    ("after", "expected"),
    [
        ({"blue": (C, D)}, {"blue": 2}),
        ({"green": (A, B), "blue": (C, D)}, {"green": 1, "blue": 2}),
        ({"red": (A,), "blue": (B, C, D)}, {"red": 1, "blue": 2}),
        ({"green": (A,), "blue": (C, D)}, {"green": 3, "blue": 2}),
        ({"red": (A, C), "blue": (B, D)}, {"red": 3, "blue": 4}),
    ],
    ids=["one removed", "renamed", "a member moves", "replaced", "members swap"],
)
def test_a_segment_keeps_its_number_unless_that_could_join_strangers(after, expected):
    now = applied(None, file(segments=(Segment("red", (A, B)), Segment("blue", (C, D)))))
    new = applied(now, file(segments=tuple(Segment(*item) for item in after.items())))
    assert numbers(new.intent.segments) == expected


def test_a_restore_takes_force_only_if_run_time_intent_would_be_lost():
    backup = Backup(file(), Intent())
    now = applied(applied(None, listing(1, 2)), listing(4, 1, 2))
    assert restored(now, backup, force=False).intent == Intent()
    now = add(now, segments=(Segment("red", ports=(Port(1, 1),)),))
    with pytest.raises(TrunklineError, match="would lose it"):
        restored(now, backup, force=False)
    assert restored(now, backup, force=True).intent == Intent()
