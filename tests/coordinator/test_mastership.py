"""Who is made master, and when."""

import pytest

from trunkline.coordinator.mastership import CUT_OFF_S, GRACE_S, Mastership
from trunkline.model.config import Domain
from trunkline.model.control import Term

DOMAINS = {"west": Domain(("a", "b"), (1, 2))}
HELD = Term("west", "a", 7, (1, 2))


def decide(mastership, now_s=0.0, domains=DOMAINS):
    terms = [grant.term for grant in mastership.decide(domains, now_s)]
    for term in terms:
        mastership.begin(term)
    return [(term.controller, term.epoch) for term in terms]


@pytest.fixture
def held():
    mastership = Mastership([HELD])
    for name, claimed in (("a", [HELD]), ("b", [])):
        candidate = mastership.join(name, claimed)
        candidate.switches, candidate.ever_connected = {1: 7, 2: 7}, {1, 2}
    assert decide(mastership) == []
    return mastership


def test_the_preferred_controller_is_waited_for_but_not_for_ever():
    mastership = Mastership([])
    mastership.join("b", [])
    assert decide(mastership, 10) == decide(mastership, 10 + GRACE_S - 0.1) == []
    assert decide(mastership, 10 + GRACE_S) == [("b", 1)]


def test_a_standby_takes_over_at_once_and_the_old_master_does_not_take_back(held):
    del held.candidates["a"]
    assert decide(held) == [("b", 8)]
    held.join("a", [HELD]).switches = {1: 8, 2: 8}
    held.candidates["b"].switches = {1: 8, 2: 8}
    assert decide(held, 1000) == []
    assert (held.master("west"), held.terms_of("a")) == ("b", ())


def test_a_new_leader_leaves_a_master_its_term():
    mastership = Mastership([HELD])
    mastership.join("b", [])
    assert decide(mastership) == []
    mastership.join("a", [HELD])
    assert decide(mastership, 1) == []
    assert mastership.terms_of("a") == (HELD,)


def test_a_master_that_restarted_gets_a_higher_epoch(held):
    held.join("a", [])
    assert decide(held) == [("a", 8)]


def test_an_epoch_that_a_switch_remembers_from_another_store_is_outbid(held):
    held.candidates["a"].switches = {1: 7, 2: 500}
    assert decide(held) == [("a", 501)]


def test_an_absurd_epoch_or_one_from_an_unlisted_switch_is_ignored(held):
    held.candidates["b"].switches = {1: 2**64 - 2, 2: 7, 99: 1000}
    del held.candidates["a"]
    assert decide(held) == [("b", 8)]
    assert decide(held) == []


def test_a_master_that_has_lost_its_switches_gives_way_to_a_standby_that_has_them(held):
    held.candidates["a"].switches = {}
    assert decide(held, 5) == []
    assert decide(held, 5 + CUT_OFF_S) == [("b", 8)]


def test_a_switch_that_changes_its_domain_sees_a_higher_epoch(held):
    domains = {"west": Domain(("a", "b"), (1,)), "east": Domain(("b",), (2,))}
    assert decide(held, domains=domains) == [("a", 8), ("b", 9)]
