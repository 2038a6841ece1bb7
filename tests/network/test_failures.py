"""Links and switches fail under traffic."""

from functools import partial

import pytest

from tests.network.observe import broadcasts_arrive_once, busy_link, known, pinging, settle
from tests.waiting import eventually
from trunkline.dataplane.trace import trace
from trunkline.lab import Lab, networks
from trunkline.lab.udp import UdpFlow

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def running():
    """Trunks 1-4, 2-5 and 3-6. h1 and h2 are on switches 7 and 8, h3 and h4 on 9 and 10."""
    with Lab.start(networks.multitrunk(2), policy="shortest") as lab:
        yield lab


@pytest.fixture
def lab(running):
    running.wait_converged()
    assert running.traffic.ping_all() == []
    return running


def carrying(lab, links):
    return busy_link(lab, links, lambda: lab.traffic.ping("h1", "h3", 50, interval_s=0.002))


def inner_links(lab, dpid=7):
    return [link for link in lab.blueprint.links if dpid in (link.a.switch, link.b.switch)]


@pytest.mark.parametrize("kind", ["trunk", "inner link"])
def test_a_busy_link_fails_with_three_pings_lost_at_most_and_returns_with_none(lab, kind):
    link = carrying(lab, lab.blueprint.trunks if kind == "trunk" else inner_links(lab))
    with pinging(lab, "h1", "h3", most_lost=3):
        lab.network.link_down(*link.ends)
        lab.wait_converged()
    assert broadcasts_arrive_once(lab)
    with pinging(lab, "h1", "h3"):
        lab.network.link_up(*link.ends)
        lab.wait_converged()
        assert broadcasts_arrive_once(lab)


@pytest.mark.parametrize("one_way", [False, True], ids=["both ways", "one way"])
def test_probes_find_a_link_that_silently_drops_everything(lab, one_way):
    link = carrying(lab, lab.blueprint.trunks)
    with lab.traffic.start_ping("h1", "h3") as pinger:
        lab.network.blackhole(*link.ends, one_way=one_way)
        lab.wait_converged()
        pinger.wait_for_replies()
    assert broadcasts_arrive_once(lab)
    with pinging(lab, "h1", "h3"):
        lab.network.restore(*link.ends)
        lab.wait_converged()


def test_traffic_and_broadcast_recover_when_a_transit_switch_dies_and_when_it_returns_empty(lab):
    dpid = carrying(lab, lab.blueprint.trunks).b.switch
    with lab.traffic.start_ping("h1", "h3") as pinger:
        lab.network.kill_switch(dpid)
        lab.wait_converged()
        pinger.wait_for_replies()
    assert broadcasts_arrive_once(lab)
    with pinging(lab, "h1", "h3"):
        lab.network.restart_switch(dpid)
        lab.wait_converged()
    assert broadcasts_arrive_once(lab)


def test_an_edge_switch_that_restarts_with_empty_tables_is_filled_again(lab):
    lab.network.restart_switch(8)
    eventually(lambda: not lab.traffic.ping_all(timeout_s=0.3), "all pairs to reach each other")
    lab.wait_converged()
    assert broadcasts_arrive_once(lab)


def test_a_switch_out_of_touch_stays_in_use_and_a_link_that_fails_meanwhile_is_noticed(lab):
    link = carrying(lab, inner_links(lab, 9))
    with pinging(lab, "h1", "h3", most_lost=3):
        lab.network.disconnect_switch(9)
        assert lab.wait_converged().links == len(lab.blueprint.links)
        lab.network.link_down(*link.ends)
        eventually(lambda: lab.status().links == len(lab.blueprint.links) - 1, "the failure")
        lab.network.reconnect_switch(9)
        lab.wait_converged()
    assert broadcasts_arrive_once(lab)
    lab.network.link_up(*link.ends)


def test_routes_that_a_full_switch_refuses_are_not_used(lab):
    settle(lab)
    link = carrying(lab, lab.blueprint.trunks)
    spare = [trunk for trunk in lab.blueprint.trunks if trunk != link]
    full = spare[0].b.switch
    lab.vsctl(
        *("--", "--id=@t", "create", "Flow_Table", "flow_limit=1", "overflow_policy=refuse"),
        *("--", "set", "bridge", f"s{full}", "flow_tables:10=@t"),
    )
    with pinging(lab, "h1", "h3"):
        lab.client.set_policy("ecmp")
        problems = lab.wait_converged().problems
    assert any(f"switch {full} is kept free of transit" in problem for problem in problems)
    messages = [event.message for event in lab.client.events()]
    assert any(f"switch {full} refuses entries" in m and "TABLE_FULL" in m for m in messages)
    paths = trace(lab.client.inspect(), "10.0.0.1", "10.0.0.3").paths
    assert [full in {hop.switch for hop in path.hops} for path in paths] == [False, False]
    assert lab.traffic.ping_all() == []
    lab.vsctl("clear", "bridge", f"s{full}", "flow_tables")
    lab.client.set_policy("shortest")


def test_with_the_whole_control_plane_dead_links_still_fail_over_and_return(lab):
    known(lab, "h1", "h3")
    links = [carrying(lab, lab.blueprint.trunks), carrying(lab, inner_links(lab))]
    lab.control.kill(*lab.control.names())
    for link in links:
        with pinging(lab, "h1", "h3", most_lost=3):
            lab.network.link_down(*link.ends)
        assert broadcasts_arrive_once(lab)
        with pinging(lab, "h1", "h3"):
            lab.network.link_up(*link.ends)


def test_with_bfd_a_silent_failure_costs_less_than_150_ms_of_pings():
    with Lab.start(networks.multitrunk(1, 2), policy="shortest", bfd=True) as lab:
        lab.wait_converged()
        assert lab.traffic.ping_all() == []
        known(lab, "h1", "h2")
        lab.wait_converged()
        lab.control.kill(*lab.control.names())
        send = partial(lab.traffic.ping, "h1", "h2", 200, interval_s=0.002)
        link = busy_link(lab, lab.blueprint.trunks, send)
        # Unlike ping, this sender does not slow down for want of replies: 150 are 150 ms.
        run = lab.traffic.start_udp([UdpFlow("h1", "h2", 1000 * 8 * 100, frame_bytes=100)])
        with lab.traffic.start_ping("h1", "h2") as pinger:
            pinger.wait_for_replies()
            lab.network.blackhole(*link.ends)
            pinger.wait_for_replies(100)
        assert 0 < run.stop()[0].lost() < 150
