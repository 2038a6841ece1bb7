"""An edited configuration is applied under traffic. The tests are successive edits of one file."""

import sys
from contextlib import contextmanager

import pytest
import yaml

from tests.network.observe import masters, pinging
from tests.network.operating import rule_ages_s, run, untouched
from tests.waiting import eventually
from trunkline.dataplane.pipeline import Table
from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint

pytestmark = pytest.mark.lab

SOUTH_PORT = 6660
SSH, TELNET, DNS = (
    {"action": "deny", "match": {"protocol": "tcp", "dst_port": port}} for port in (22, 23, 53)
)


@pytest.fixture(scope="module")
def lab():
    """The line h1-1-2-3-4-h2. The file does not yet list 5, with h3, or 6, with h4."""
    links = [(1, 2), (2, 3), (3, 4), (2, 5), (3, 6)]
    blueprint = Blueprint.of({"west": [1, 2, 5], "east": [3, 4, 6]}, links, [1, 4, 5, 6])
    config = {
        "domains": {"west": {"switches": [1, 2]}, "east": {"switches": [3, 4]}},
        "access": [SSH, TELNET],
    }
    with Lab.start(blueprint, policy="shortest", extra_config=config) as lab:
        lab.wait_converged(switches=4, links=3)
        assert lab.traffic.ping_all([("h1", "h2"), ("h2", "h1")]) == []
        settle_on_what_is_listed(lab)
        yield lab


def settle_on_what_is_listed(lab):
    """Wait until the hosts' rules are in, and no label of the first plans lingers."""
    eventually(lambda: sum(bool(host.addresses) for host in lab.client.hosts()) == 2, "h1 and h2")
    # A change with a drain in it returns only when no old label is left.
    run(lab, "drain switch 1")
    run(lab, "undrain switch 1")


@contextmanager
def editing(lab):
    config = lab.config
    yield config
    lab.config_path.write_text(yaml.safe_dump(config))


def is_about_neighbours(dpid, table, text):
    """Hosts speak IPv6 when they like, and so come to be known by more addresses."""
    return table == Table.RESOLVE and "nd_target" in text


def test_a_changed_capacity_touches_no_rule(lab):
    with editing(lab) as config:
        config["links"] = [{"between": [2, 3], "capacity": "50Mbit"}]
    with untouched(lab, is_about_neighbours), pinging(lab, "h1", "h2"):
        run(lab, "apply --dry-run")
        assert 50e6 not in [link.capacity_bps for link in lab.client.topology().links]
        assert "takes a restart" in run(lab, "apply").out
    assert [link.capacity_bps for link in lab.client.topology().links if link.trunk] == [50e6]


def test_a_rule_inserted_in_the_file_leaves_the_others_alone(lab):
    def concerned(dpid, table, text):
        return is_about_neighbours(dpid, table, text) or (
            table == Table.ACCESS and "tp_dst=53" in text
        )

    def access_rules():
        return {rule for rule in rule_ages_s(lab, [1]) if rule[1] == Table.ACCESS}

    before = access_rules()
    with editing(lab) as config:
        config["access"].insert(0, {**DNS, "action": "allow"})
    with untouched(lab, concerned), pinging(lab, "h1", "h2"):
        run(lab, "apply")
    assert len(access_rules() - before) == 2
    rules = run(lab, "access list --json").json
    assert [(r["name"], r["match"]["dst_port"]) for r in rules] == [
        ("rule-1", 53),
        ("rule-2", 22),
        ("rule-3", 23),
    ]


def test_an_invalid_or_conflicting_file_changes_nothing_and_says_why(lab):
    run(lab, "access deny --name guests --src-ip 192.0.2.0/24")
    good, before = lab.config_path.read_text(), lab.client.backup()
    with untouched(lab, is_about_neighbours):
        for changes, reason in (
            ({"domains": {"east": {"switches": [2, 3, 4]}}}, "switch 2 is in both"),
            ({"policy": "fastest"}, "fastest"),
            ({"access": [{**SSH, "name": "guests"}]}, "guests, which was set otherwise at run"),
        ):
            lab.edit_config(changes)
            assert reason in run(lab, "apply", status=2).err
            lab.config_path.write_text(good)
    assert lab.client.backup() == before


def test_a_switch_moves_to_another_domain_and_a_domain_is_renamed_with_no_rule_touched(lab):
    with untouched(lab, is_about_neighbours), pinging(lab, "h1", "h2"):
        with editing(lab) as config:
            config["domains"]["west"]["switches"].remove(2)
            config["domains"]["east"]["switches"].append(2)
        run(lab, "apply")
        assert {(s.dpid, s.domain) for s in lab.client.topology().switches if s.connected} == {
            (1, "west"),
            *((dpid, "east") for dpid in (2, 3, 4)),
        }
        with editing(lab) as config:
            config["domains"]["left"] = config["domains"].pop("west")
        run(lab, "apply")
        assert masters(lab) == {"left": "west-1", "east": "east-1"}
        assert lab.status().switches == 4


def is_about(new, neighbour):
    """The rules of a new switch and its neighbour, for its host, and of labels and floods.

    Until the switch is listed its neighbour takes it for a host, and so has routes leading to it.
    """
    host = new - 2
    routes = ("priority=1,", f"metadata=0x{new}/", f"metadata=0x{neighbour}/")

    def concerned(dpid, table, text):
        return (
            dpid in (new, neighbour)
            or is_about_neighbours(dpid, table, text)
            or any(mark in text for mark in (f"10.0.0.{host}", f"02:00:00:00:00:0{host}"))
            or table == Table.LABEL
            or (table == Table.ROUTE and any(mark in text for mark in routes))
        )

    return concerned


def test_a_new_switch_joins(lab):
    with editing(lab) as config:
        config["domains"]["east"]["switches"].append(5)
    with untouched(lab, is_about(5, neighbour=2)), pinging(lab, "h1", "h2"):
        run(lab, "apply")
        lab.wait_converged(switches=5, links=4)
        assert lab.traffic.ping_all([("h3", "h1"), ("h2", "h3")]) == []


def test_a_new_domain_joins_once_its_new_controller_is_started_and_can_leave_again(lab):
    before = lab.config_path.read_text()
    with editing(lab) as config:
        config["controllers"]["south-1"] = {"listen": f"127.0.0.1:{SOUTH_PORT}"}
        config["domains"]["south"] = {"controllers": ["south-1"], "switches": [6]}
    with untouched(lab, is_about(6, neighbour=3)), pinging(lab, "h1", "h2"):
        assert "controller south-1 is new; start it" in run(lab, "apply").out
        command = ["controller", "--config", lab.config_path, "--name", "south-1"]
        lab.inside.spawn([sys.executable, "-m", "trunkline", *command])
        lab.network.set_controllers([SOUTH_PORT], 6)
        lab.wait_converged(switches=6, links=5)
        assert masters(lab)["south"] == "south-1"
        assert lab.traffic.ping_all([("h4", "h1"), ("h2", "h4")]) == []

        lab.config_path.write_text(before)
        assert "the network loses switch 6" in run(lab, "apply").out
        lab.wait_converged(switches=5, links=4)


def test_a_switch_given_to_a_controller_that_is_not_running_forwards_and_holds_nothing_up(lab):
    with editing(lab) as config:
        config["controllers"]["north-1"] = {"listen": f"127.0.0.1:{SOUTH_PORT + 1}"}
        config["domains"]["east"]["switches"].remove(3)
        config["domains"]["north"] = {"controllers": ["north-1"], "switches": [3]}
    with pinging(lab, "h1", "h2"):
        assert "no controller of north is connected to switch 3" in run(lab, "apply").out
        assert run(lab, "access remove guests --json").json["applied"]
