"""What a port is taken for, given what it hears."""

import pytest

from trunkline.controller.discovery import FRESH_S, HURRY_S, PINGS_FOR_SILENCE, PortDiscovery
from trunkline.controller.probes import ProbeKind
from trunkline.model.control import PortKind, PortState
from trunkline.model.topology import Port

LINK_UP, EDGE_UP = (PortKind.LINK, PortState.UP), (PortKind.EDGE, PortState.UP)


class Cable:
    """Two ports, each with a switch that returns pings once it takes its port for a link."""

    def __init__(self):
        self.a, self.b = PortDiscovery(Port(1, 1)), PortDiscovery(Port(2, 7))
        self.now_s = 100.0
        self.passing = {self.a: True, self.b: True}
        self.controlled = {self.a: True, self.b: True}
        self.carrier(True)

    def carrier(self, on):
        for port in (self.a, self.b):
            port.describe(on, 1e9, "", self.now_s)

    def run(self, seconds):
        for _ in range(round(seconds / HURRY_S)):
            self.now_s += HURRY_S
            for port in filter(self.controlled.get, (self.a, self.b)):
                for probe in port.probes_due(self.now_s, 0.5):
                    self.send(port, probe)
        return [(port.report.kind, port.report.state) for port in (self.a, self.b)]

    def send(self, port, probe):
        far = self.b if port is self.a else self.a
        if not self.passing[port]:
            return
        if probe.kind is ProbeKind.PING:
            if far.report.kind is PortKind.LINK and self.passing[far]:
                port.hear(probe, self.now_s + 0.004)
        elif self.controlled[far] and (answer := far.hear(probe, self.now_s)):
            self.send(far, answer)


@pytest.fixture
def link():
    cable = Cable()
    assert cable.run(0.2) == [LINK_UP] * 2
    return cable


def test_two_ports_that_greet_each_other_are_a_link_with_a_measured_round_trip(link):
    assert (link.a.report.peer, link.b.report.peer) == (link.b.port, link.a.port)
    assert link.a.delay_s([(link.now_s, 0.001)]) == pytest.approx(0.0015, abs=1e-5)


def test_a_port_is_an_edge_only_after_probing_and_a_link_once_its_neighbour_starts():
    cable = Cable()
    cable.controlled[cable.b] = False
    assert cable.run(0.3)[0] == (PortKind.NEW, PortState.PROBING)
    assert cable.run(0.1)[0] == EDGE_UP
    cable.controlled[cable.b] = True
    assert cable.run(0.2) == [LINK_UP] * 2


def test_a_link_stays_up_while_the_far_controller_is_away(link):
    link.controlled[link.b] = False
    assert link.run(60) == [LINK_UP] * 2


def test_a_stall_of_our_own_fails_no_link(link):
    link.now_s += 3600
    assert link.run(0.1) == [LINK_UP] * 2


@pytest.mark.parametrize("both_ways", [True, False])
def test_both_ends_find_a_silent_link_and_its_recovery(link, both_ways):
    link.passing = {link.a: False, link.b: not both_ways}
    assert link.run((PINGS_FOR_SILENCE - 1) * HURRY_S) == [LINK_UP] * 2
    assert link.a.loss > 0
    assert link.run(1.2) == [(PortKind.LINK, PortState.SILENT)] * 2
    assert link.run(60) == [(PortKind.LINK, PortState.SILENT)] * 2
    link.passing = {link.a: True, link.b: True}
    assert link.run(0.5) == [LINK_UP] * 2


def test_a_flapping_link_is_held_down_for_longer_each_time_and_forgiven_in_the_end(link):
    def flap():
        link.carrier(False)
        link.carrier(True)
        back_s = link.now_s
        while link.run(0.1) != [LINK_UP] * 2:
            pass
        return link.now_s - back_s

    assert [flap() for _ in range(5)] == pytest.approx([0.1, 0.6, 1.1, 2.1, 4.1], abs=0.51)
    link.run(31)
    assert flap() == pytest.approx(0.1)


def test_a_link_whose_cable_is_moved_to_a_host_becomes_an_edge_when_the_host_speaks(link):
    link.passing = {link.a: False, link.b: False}
    link.a.hear_host()
    assert link.run(3)[0] == (PortKind.LINK, PortState.SILENT)
    link.a.hear_host()
    assert link.run(0.5)[0] == EDGE_UP
    assert link.a.report.peer is None


def test_a_replayed_greeting_or_a_late_answer_makes_no_link():
    cable = Cable()
    (greeting,) = cable.a.probes_due(cable.now_s, 0.5)
    assert cable.a.hear(greeting, cable.now_s) is None
    answer = cable.b.hear(greeting, cable.now_s)
    cable.a.hear(answer, cable.now_s + FRESH_S)
    third = PortDiscovery(Port(3, 3))
    third.describe(True, 1e9, "", cable.now_s)
    third.hear(answer, cable.now_s)
    assert [port.report.peer for port in (cable.a, cable.b, third)] == [None] * 3


def test_a_locked_port_is_an_edge_at_once_and_for_good():
    cable = Cable()
    cable.a.locked = True
    cable.carrier(True)
    assert cable.run(0)[0] == EDGE_UP
    assert cable.run(5) == [EDGE_UP] * 2


def test_a_controller_that_reads_every_answer_late_fails_no_link(link):
    for _ in range(2 * PINGS_FOR_SILENCE):
        link.now_s += 1
        ping = link.a.probes_due(link.now_s, 0.5)[0]
        link.now_s += 2 * FRESH_S
        link.a.hear(ping, link.now_s)
        assert link.a.report.state is PortState.UP


def test_replaying_an_answered_ping_keeps_no_link_up(link):
    link.now_s += 1
    ping = link.a.probes_due(link.now_s, 0.5)[0]
    for _ in range(2 * PINGS_FOR_SILENCE):
        link.a.hear(ping, link.now_s)
        link.now_s += 1
        link.a.probes_due(link.now_s, 0.5)
    assert link.a.report.state is PortState.SILENT


def test_a_cable_that_moves_without_losing_its_carrier_is_found(link):
    link.b = moved = PortDiscovery(Port(3, 1), link.b.report._replace(number=1))
    link.passing[moved] = link.controlled[moved] = True
    link.run(11)
    assert link.a.report.peer == moved.port


def test_a_busy_controller_does_not_take_its_own_queue_for_a_links_delay(link):
    echoes = [(link.now_s - 0.05, 0.001)]
    for _ in range(10):
        link.now_s += 1
        link.a.hear(link.a.probes_due(link.now_s, 0.5)[0], link.now_s + 0.3)
        echoes.append((link.now_s, 0.3))
    assert link.a.delay_s(echoes) == pytest.approx(0, abs=1e-5)


def test_a_late_answer_to_a_greeting_is_not_answered():
    cable = Cable()
    (greeting,) = cable.a.probes_due(cable.now_s, 0.5)
    answer = cable.b.hear(greeting, cable.now_s)
    assert cable.a.hear(answer, cable.now_s + FRESH_S) is None
