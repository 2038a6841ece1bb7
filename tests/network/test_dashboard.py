"""The dashboard in a real browser, on a live network."""

import pytest

from tests.waiting import eventually
from tests.web.browser import Dashboard, chromium
from trunkline.lab import Lab, networks
from trunkline.lab.udp import UdpFlow

pytestmark = pytest.mark.lab

MARKUP = "<img src=x onerror=alert(1)>[red]"
TRUNKS = {"1:1-4:1", "2:1-5:1", "3:1-6:1"}


@pytest.fixture(scope="module")
def lab():
    names = {"switches": {7: {"name": MARKUP}}}
    with Lab.start(networks.multitrunk(), policy="shortest", extra_config=names) as lab:
        yield lab


@pytest.fixture(scope="module")
def dashboard(lab):
    with chromium() as browser:
        status = lab.wait_converged()
        assert lab.traffic.ping_all([("h1", "h6")]) == []
        eventually(lambda: {"10.0.0.1", "10.0.0.6"} <= addresses(lab), "both hosts")
        with Dashboard(browser, status.dashboard) as dashboard:
            eventually(lambda: len(dashboard.links()) == 33, "every link on the page")
            yield dashboard


def addresses(lab):
    return {address for host in lab.client.hosts() for address in host.addresses}


def test_status_and_the_log_give_the_address_and_the_page_names_the_control_plane(lab, dashboard):
    url = f"http://{lab.address('root-1', 'dashboard')}/"
    assert lab.status().dashboard == url
    assert f"dashboard at {url}" in lab.log("root-1")
    dashboard.wait_for("#facts", "Leader\nroot-1")
    dashboard.wait_for("#domains", "west\twest-1\teast-1\t8/8")


def test_a_flow_appears_in_its_trunks_chart(lab, dashboard):
    with lab.traffic.start_udp([UdpFlow("h1", "h6", 5e6, src_port=4000, dst_port=5000)]):
        dashboard.wait_for("#charts", "udp 10.0.0.1:4000 > 10.0.0.6:5000")
        eventually(lambda: any("%" in e["label"] for e in dashboard.links().values()), "a load")


def test_a_cut_link_is_marked_and_the_chosen_path_leaves_it_while_no_switch_moves(lab, dashboard):
    places = dashboard.positions()
    dashboard.trace("10.0.0.1", "10.0.0.6")
    dashboard.wait_for("#path", "Delivered over 3 links")
    assert MARKUP in dashboard.text("#path")
    (trunk,) = dashboard.highlighted() & TRUNKS
    ends = [int(port.partition(":")[0]) for port in trunk.split("-")]

    lab.network.link_down(*ends)
    eventually(lambda: dashboard.links()[trunk]["label"] == "✕", "the link's mark")
    dashboard.wait_for("#problems", f"link {trunk} is down")
    dashboard.wait_for("#events", f"link {trunk} is down")
    eventually(lambda: (now := dashboard.highlighted()) & TRUNKS and trunk not in now, "a new path")
    assert dashboard.positions() == places

    lab.network.link_up(*ends)
    eventually(lambda: not dashboard.links()[trunk]["dashes"], "the link's return")


def test_a_switchs_name_reaches_the_terminal_as_it_is(lab, dashboard):
    assert MARKUP in lab.cli("topology").stdout


def test_the_page_says_when_the_coordinator_has_stopped_and_recovers_with_it(lab, dashboard):
    eventually(lambda: not dashboard.text("#notice"), "a live page")
    assert lab.control.stop("root-1") == 0
    dashboard.wait_for("#notice", "Lost the connection to the coordinator")
    assert dashboard.text("#verdict") == "Disconnected"
    lab.control.start("root-1")
    dashboard.wait_for("#verdict", "Converged")
    assert dashboard.text("#notice") == ""
    assert "Traceback" not in lab.log("root-1")
