"""The page in a real browser, on made-up networks."""

import math
from dataclasses import replace
from itertools import combinations

import pytest

from tests.waiting import eventually
from tests.web.browser import Dashboard, chromium
from tests.web.sources import MadeUp, flow, served
from trunkline.lab import networks
from trunkline.lab.blueprint import Blueprint
from trunkline.model.control import Event
from trunkline.model.topology import Port
from trunkline.model.views import Condition, Status

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def test_parallel_links_show_their_own_load_and_state_and_nothing_moves(browser):
    # These two datapath ids are one number to JavaScript.
    a, b = 2**60, 2**60 + 1
    source = MadeUp(Blueprint.of({"west": [1], "east": [2]}, [(1, 2)] * 5, hosts=[1, 2]))
    west, east = source.reading.topology.switches
    switches = replace(west, dpid=a), replace(east, dpid=b)
    source.change(topology=replace(source.reading.topology, switches=switches))
    for index in range(5):
        source.change_link(index, a=Port(a, index + 1), b=Port(b, index + 1))
    with served(source) as address, Dashboard(browser, f"http://{address}/") as dashboard:
        places = eventually(dashboard.positions, "the switches")
        assert places.keys() == {str(a), str(b)}
        for index, state in enumerate((Condition.DOWN, Condition.DRAINED, Condition.ASLEEP)):
            source.change_link(index, state=state)
        source.change(flows=(flow(1, 12e6, Port(a, 4)), flow(2, 6e6, Port(a, 4))))
        source.change_link(3, forward_bps=19e6, utilization=0.95)
        dashboard.wait_for("#charts", "other traffic\n1 Mbit/s")
        assert "10.0.0.1:40001 > 10.0.0.6:5001\n12 Mbit/s" in dashboard.text("#charts")

        links = list(dashboard.links().values())
        assert [link["label"].strip() for link in links] == ["✕", "⊘", "☾", "95%", ""]
        assert len({link["color"]["color"] for link in links}) == 5
        assert len({(link["smooth"]["type"], link["smooth"]["roundness"]) for link in links}) == 5
        assert dashboard.positions() == places

        dashboard.graph(f"graph.drawing.moveNode('{a}', 0, 50)")
        assert dashboard.positions() != places
        dashboard.page.get_by_role("button", name="Rearrange").click()
        assert dashboard.positions() == places
        assert all(url.startswith(f"http://{address}/") for url in dashboard.requests)


def test_names_stay_plain_text_everywhere_on_the_page(browser):
    source = MadeUp(Blueprint.of({MARKUP: [1], "east": [2]}, [(1, 2)], [1, 2], {1: MARKUP}))
    sly = f"{MARKUP}\u202e\x1b[2J"
    status = replace(source.reading.status, policy=sly, problems=(sly,), notes=(sly,))
    source.change(status=status, events=(Event("pin", sly, True, 1, 1e9),))
    with served(source) as address, Dashboard(browser, f"http://{address}/") as dashboard:
        for part in ("#facts", "#problems", "#notes", "#events"):
            dashboard.wait_for(part, rf"{MARKUP}\u202e\x1b[2J")
        dashboard.page.fill("#find", "1")
        dashboard.trace("10.0.0.1", "10.0.0.2")
        for part in ("#domains", "#charts", "#details", "#path"):
            dashboard.wait_for(part, MARKUP)
        dashboard.trace("<img src=x>", "10.0.0.2")
        dashboard.wait_for("#path .bad", "<img src=x>")
        assert dashboard.page.locator("img[src=x]").count() == 0


def test_a_standby_names_the_leader_and_links_to_it(browser):
    source = MadeUp(networks.single())
    source.change(status=Status(leader="root-2"), leader_dashboard="http://127.0.0.1:8401/")
    with served(source) as address, Dashboard(browser, f"http://{address}/") as dashboard:
        dashboard.wait_for("#standby", "The leader is root-2.")
        assert dashboard.page.get_attribute("#standby a", "href") == "http://127.0.0.1:8401/"
        assert dashboard.text("main") == ""


def test_200_switches_fit_the_screen_apart_from_each_other_and_grouped_by_domain(browser):
    source = MadeUp(networks.from_topology("gabriel/200/0", domains=8))
    domain = {str(switch.dpid): switch.domain for switch in source.reading.topology.switches}
    with served(source) as address, Dashboard(browser, f"http://{address}/") as dashboard:
        places = eventually(dashboard.positions, "the switches")
        box = dashboard.page.locator("#graph").bounding_box()
        diameter = dashboard.graph(
            "2 * graph.drawing.body.nodes[1].options.size * graph.drawing.getScale()"
        )
    assert len(places) == 200
    assert all(0 < x < box["width"] and 0 < y < box["height"] for x, y in places.values())
    assert diameter >= 5
    assert min(math.dist(p, q) for p, q in combinations(places.values(), 2)) > diameter
    for dpid, place in places.items():
        nearest = min(places.keys() - {dpid}, key=lambda other: math.dist(place, places[other]))
        assert domain[nearest] == domain[dpid]
