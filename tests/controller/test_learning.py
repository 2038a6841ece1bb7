"""How a switch's hosts are learned and forgotten."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import REGISTRY

from trunkline.controller.compiler.hosts import host_rules
from trunkline.controller.frames import Sighting
from trunkline.controller.learning import ANSWER_S, Learner
from trunkline.controller.openflow.entries import Counted
from trunkline.model.config import Limits
from trunkline.model.directory import Directory
from trunkline.model.topology import Host, Port

LIMITS = Limits(hosts_per_port=2, addresses_per_host=2)
A, B, C = (f"02:00:00:00:00:0{n}" for n in "abc")
EVERYBODY, ADDRESS = "ff:ff:ff:ff:ff:ff", "10.0.0.1"
QUESTION = Sighting(B, A, asks_for=ADDRESS)


class Switch:
    """Switch 1's learner, and the directory that it changes."""

    def __init__(self):
        self.hosts, self.news = Directory(), 0
        self.learner = Learner(1, self.hosts, self._found, self.hosts.remove)

    def _found(self, host):
        self.hosts.put(host)
        self.news += 1

    def hears(self, mac, port=1, address=None, at_s=0.0):
        return self.learner.sight(port, Sighting(mac, EVERYBODY, address), LIMITS, at_s)

    def audit(self, at_s, byte_counts, exempt=()):
        rules = [
            Counted(rule, byte_counts[host.mac], at_s)
            for host in self.hosts
            for rule in host_rules(1, host, 0)
        ]
        self.learner.age(rules, 300.0, exempt, at_s)


@pytest.fixture
def switch():
    switch = Switch()
    switch.hears(A, address=ADDRESS)
    return switch


def test_a_host_is_announced_once_however_often_it_is_heard(switch):
    switch.hears(A, address=ADDRESS)
    switch.hears(A)
    assert (list(switch.hosts), switch.news) == ([Host(A, Port(1, 1), (ADDRESS,))], 1)


def test_a_host_that_moves_keeps_its_addresses(switch):
    switch.hears(A, port=2)
    assert list(switch.hosts) == [Host(A, Port(1, 2), (ADDRESS,))]


def test_a_full_port_keeps_its_hosts_and_takes_none_from_another_port(switch):
    assert switch.hears(B)
    assert switch.hears(C, port=2)
    assert not switch.hears(C)
    assert switch.hosts.get(C).port == Port(1, 2)
    assert switch.hears(B, address="10.0.0.2")


def test_an_address_too_many_replaces_the_oldest_and_is_counted(switch):
    def limited():
        labels = {"limit": "addresses_per_host"}
        return REGISTRY.get_sample_value("trunkline_controller_limited_total", labels) or 0

    before = limited()
    switch.hears(A, address="10.0.0.2")
    switch.hears(A, address="10.0.0.3")
    assert switch.hosts.get(A).addresses == ("10.0.0.2", "10.0.0.3")
    assert limited() == before + 1


def test_an_owner_that_does_not_answer_loses_the_address_but_stays_known(switch):
    switch.learner.expire_addresses(5.0)
    switch.learner.overhear(QUESTION, 5.0)
    switch.learner.expire_addresses(5.0 + ANSWER_S / 2)
    assert switch.hosts.get(A).addresses == (ADDRESS,)
    switch.learner.expire_addresses(5.0 + ANSWER_S * 2)
    assert switch.hosts.get(A).addresses == ()


@pytest.mark.parametrize("answer_overtakes", [False, True])
def test_an_owner_that_answers_keeps_the_address(switch, answer_overtakes):
    switch.learner.expire_addresses(5.0)
    copies = [
        lambda: switch.learner.overhear(QUESTION, 5.0),
        lambda: switch.hears(A, address=ADDRESS, at_s=5.0),
    ]
    for copy in reversed(copies) if answer_overtakes else copies:
        copy()
    switch.learner.expire_addresses(9.0)
    assert switch.hosts.get(A).addresses == (ADDRESS,)


@pytest.mark.parametrize("question", [QUESTION._replace(dst_mac=C), QUESTION._replace(src_mac=A)])
def test_a_question_that_was_not_put_to_the_owner_takes_nothing_from_it(switch, question):
    switch.learner.expire_addresses(5.0)
    switch.learner.overhear(question, 5.0)
    switch.learner.expire_addresses(9.0)
    assert switch.hosts.get(A).addresses == (ADDRESS,)


def test_hosts_are_forgotten_with_their_port_and_other_switches_hosts_are_not(switch):
    switch.hears(B, port=2)
    switch.hosts.put(Host(C, Port(2, 1)))
    switch.learner.keep_only({2})
    assert {host.mac for host in switch.hosts} == {B, C}


def test_a_host_whose_counter_stands_still_is_forgotten_unless_it_is_exempt(switch):
    switch.hears(B)
    switch.hears(C, port=2)
    switch.audit(0.0, {A: 60, B: 60, C: 60})
    switch.audit(299.0, {A: 60, B: 120, C: 60})
    assert len(switch.hosts) == 3
    switch.audit(300.0, {A: 60, B: 120, C: 60}, exempt={C})
    assert {host.mac for host in switch.hosts} == {B, C}


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 2), st.integers(1, 5)), max_size=40))
def test_no_sequence_of_frames_exceeds_a_limit_or_gives_an_address_two_owners(frames):
    switch = Switch()
    for sender, port, address in frames:
        switch.hears(f"02:00:00:00:00:0{sender}", port, f"10.0.0.{address}")
        hosts = list(switch.hosts)
        assert max(Counter(host.port for host in hosts).values()) <= LIMITS.hosts_per_port
        assert max(len(host.addresses) for host in hosts) <= LIMITS.addresses_per_host
        assert max(Counter(a for host in hosts for a in host.addresses).values(), default=1) == 1
