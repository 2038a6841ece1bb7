"""Which flows get a rule of their own, and when they lose it."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trunkline.controller.compiler.ingress import TrackedFlow, flow_match, flow_rule
from trunkline.controller.flows import EVICTABLE_S, FlowTracker
from trunkline.controller.openflow.entries import Counted
from trunkline.model.config import Limits
from trunkline.model.forwarding import Share, Split, SwitchPlan, Target
from trunkline.model.traffic import BEST_EFFORT, FlowKey

LIMITS = Limits(flows_per_port=2, flows_per_switch=3)
CLASSES = {BEST_EFFORT: 0, "voice": 1}
IDLE_S = 10.0


def flow(number, port=1, egress=2, traffic_class=BEST_EFFORT):
    key = FlowKey("10.0.0.1", "10.0.0.2", 6, number, 80)
    return TrackedFlow(key, port, Target(egress, traffic_class))


def tracking(*flows):
    tracker = FlowTracker()
    assert all(tracker.track(each, LIMITS, 0.0) for each in flows)
    return tracker


def counted(each, byte_count, age_s):
    return Counted(flow_rule(each, SwitchPlan(), CLASSES), byte_count, age_s)


def measure(tracker, now_s, byte_counts):
    counters = {flow_match(f, CLASSES): counted(f, n, now_s) for f, n in byte_counts.items()}
    tracker.measure(counters, CLASSES, IDLE_S, now_s)


def test_a_full_port_refuses_a_newcomer_and_another_port_does_not():
    tracker = tracking(flow(1), flow(2))
    before = tracker.flows
    assert not tracker.track(flow(3), LIMITS, 1.0)
    assert tracker.flows is before
    assert tracker.track(flow(3, port=2), LIMITS, 1.0)
    assert len(before) == 2


def test_a_newcomer_on_a_full_port_replaces_the_quietest_flow_of_that_port_alone():
    tracker = tracking(flow(9, port=2), flow(1), flow(2))
    measure(tracker, 1.0, {flow(1): 500})
    assert tracker.track(flow(3), LIMITS, EVICTABLE_S)
    assert set(tracker.flows.values()) == {flow(9, port=2), flow(1), flow(3)}


def test_a_full_switch_keeps_its_active_flows_and_gives_up_a_quiet_one():
    tracker = tracking(flow(1), flow(2), flow(3, port=2))
    assert not tracker.track(flow(4, port=3), LIMITS, 1.0)
    measure(tracker, 1.0, {flow(1): 500, flow(3, port=2): 500})
    assert tracker.track(flow(4, port=3), LIMITS, EVICTABLE_S)
    assert flow(2).key not in tracker.flows


def test_further_copies_of_a_tracked_flow_change_nothing():
    tracker = tracking(flow(1), flow(2))
    before = tracker.flows
    assert tracker.track(flow(1), LIMITS, 5.0)
    assert tracker.flows is before


def test_a_flow_follows_its_receiver_once_it_has_settled_even_on_a_full_port():
    tracker, moved = tracking(flow(1), flow(2)), flow(1, egress=3)
    assert tracker.track(moved, LIMITS, 0.5)
    assert tracker.flows[moved.key] == flow(1)
    assert tracker.track(moved, LIMITS, 2.0)
    assert set(tracker.flows.values()) == {moved, flow(2)}


def test_a_flow_ends_when_its_counter_stands_still_or_its_rule_never_appears():
    tracker = tracking(flow(1), flow(2), flow(3, port=2))
    measure(tracker, 1.0, {flow(1): 100, flow(2): 100})
    measure(tracker, 1.0 + IDLE_S, {flow(1): 200, flow(2): 100})
    assert list(tracker.flows.values()) == [flow(1)]


@given(st.floats(0, 1e7), st.floats(0.01, 100))
def test_a_flow_ends_with_its_class_at_the_next_measurement(now_s, idle_s):
    tracker = tracking(flow(1, traffic_class="voice"))
    tracker.measure({}, {BEST_EFFORT: 0}, idle_s, now_s)
    assert tracker.flows == {}


def test_a_flow_s_load_has_its_label_its_rate_and_its_age():
    tracker = tracking(flow(1))
    measure(tracker, 2.0, {flow(1): 250_000})
    (load,) = tracker.loads(SwitchPlan(routes={Target(2): Split((Share(7, 1),))}), 2.0)
    assert (load.label, load.rate_bps, load.age_s) == (7, pytest.approx(1e6), 2.0)


def test_a_new_master_adopts_the_flows_whose_egress_and_class_it_knows():
    kept = [flow(1), flow(2, port=4, traffic_class="voice")]
    tracker = FlowTracker()
    tracker.adopt([counted(f, 900, 30.0) for f in (*kept, flow(3, egress=9))], [2], CLASSES, 100.0)
    assert list(tracker.flows.values()) == kept
    assert {(load.byte_count, load.age_s) for load in tracker.loads(SwitchPlan(), 100.0)} == {
        (900, 30.0)
    }


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 3), st.floats(0, 4)), max_size=30))
def test_no_sequence_of_copies_exceeds_a_limit(copies):
    tracker, now_s = FlowTracker(), 0.0
    for number, port, pause_s in copies:
        now_s += pause_s
        tracker.track(flow(number, port), LIMITS, now_s)
        per_port = Counter(each.in_port for each in tracker.flows.values())
        assert max(per_port.values()) <= LIMITS.flows_per_port
        assert len(tracker.loads(SwitchPlan(), now_s)) <= LIMITS.flows_per_switch
