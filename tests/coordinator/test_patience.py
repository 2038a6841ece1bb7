"""A plan waits for a network that is still appearing, and not for ports that never settle."""

from itertools import repeat

import pytest

from trunkline.coordinator.patience import PORT_S, WAIT_S, Patience

TICK_S = 0.01


def waited(probing):
    """The time until the plan, and the ports that are still being probed then."""
    patience = Patience()
    for tick, ports in enumerate(probing):
        if patience.is_over(ports, tick * TICK_S):
            return tick * TICK_S, ports
    raise AssertionError("the wait does not end")


def test_with_nothing_being_probed_there_is_no_wait():
    assert waited([0]) == (0, 0)


def test_a_large_network_on_slow_controllers_is_waited_for_to_its_last_port():
    wait_s, left = waited([*range(5000, 0, -3), 0])
    assert left == 0
    assert wait_s > 1.5 * (WAIT_S + 5000 * PORT_S)


def test_ports_that_never_settle_are_waited_for_once():
    assert waited(repeat(4, 1000)) == (pytest.approx(WAIT_S + 4 * PORT_S, abs=TICK_S), 4)


def test_ports_that_come_and_go_do_not_start_the_wait_again():
    wait_s, _ = waited([8, 4, 2, 1] * 250)
    assert wait_s < 1.2 * WAIT_S
