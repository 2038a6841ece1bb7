import json
import re
import shlex
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

import pytest

from tests.cli.in_process import trunkline
from tests.files.saved_forms import SAMPLES
from trunkline.cli.plan.progress import Progress
from trunkline.client import Client
from trunkline.files.topology import read_topology
from trunkline.model.intent import Between, Intent, LinkEnd, PolicyChoice
from trunkline.model.plan import Situation
from trunkline.model.traffic import Demand
from trunkline.policies.registry import Registry

GUIDE = (Path(__file__).parents[2] / "docs" / "planning.md").read_text("utf-8")
TRIANGLE = [("a", "b", 10), ("a", "c", 20), ("c", "b", 20)]


@pytest.fixture
def plan(tmp_path):
    def plan(*options, links=TRIANGLE, demands="a,b,12"):
        nodes = [{"id": end} for end in sorted({end for link in links for end in link[:2]})]
        edges = [{"source": a, "target": b, "capacity": mbps} for a, b, mbps in links]
        (tmp_path / "net.json").write_text(json.dumps({"nodes": nodes, "edges": edges}))
        (tmp_path / "d.csv").write_text(f"src,dst,rate\n{demands}")
        return trunkline("plan", tmp_path / "net.json", "--demands", tmp_path / "d.csv", *options)

    return plan


def test_the_default_policy_splits_in_proportion_to_capacity(plan):
    document = plan("--json").json
    [route] = document["routes"]
    assert (route["src"], route["dst"], route["rate"], document["asleep"]) == ("a", "b", 12, [])
    shares = {"".join(path["nodes"]): path["share"] for path in route["paths"]}
    assert shares == pytest.approx({"ab": 1 / 3, "acb": 2 / 3}, abs=0.01)
    assert document["max_utilization"] == pytest.approx(0.4, rel=0.01)


def test_the_routes_add_up_to_the_loads_and_to_the_load_asked_for():
    document = trunkline("plan", "sndlib/geant", "--load", "60%", "--json").json
    loads = Counter()
    for route in document["routes"]:
        for path in route["paths"]:
            loads.update(dict.fromkeys(pairwise(path["nodes"]), route["rate"] * path["share"]))
    assert len(document["routes"]) == 462
    for link in document["links"]:
        assert loads[link["src"], link["dst"]] == pytest.approx(link["load"])
    assert max(loads.values()) / 1000 == pytest.approx(document["max_utilization"])
    assert document["max_utilization"] == pytest.approx(0.6, rel=0.02)


def test_parallel_links_are_told_apart_by_port(plan):
    links = [("a", "b", 10), ("a", "b", 30)]
    paths = plan("--json", links=links).json["routes"][0]["paths"]
    shares = {tuple(path["ports"]): path["share"] for path in paths}
    assert shares == pytest.approx({(1,): 0.25, (2,): 0.75}, abs=0.01)
    assert plan("--json", "--fail", "a:2,b", links=links).json["max_utilization"] == 1.2
    assert plan("--json", "--fail", "a,b", links=links).json["routes"] == []


def test_the_report_says_what_was_assumed_and_lists_routes(plan):
    out = plan("--policy", "shortest", "--routes").out
    assert "Assumed: no delay, distance or coordinates for 3 links" in out
    assert "Maximum utilization: 120.0%" in out
    assert "Overloaded: 1 link direction" in out
    assert "a > b: 12.0 Mbit/s\n  100.0%  a > b\n" in out


def test_a_locale_that_cannot_write_a_name_still_gets_the_report():
    result = trunkline("plan", SAMPLES / "square.json", encoding="ascii")
    assert (result.status, "K?ln" in result.out) == (0, True)


def test_energy_savings_are_called_modelled(plan):
    links = [(1, 2, 10), (1, 3, 20), (2, 3, 20), (2, 4, 20), (3, 4, 10)]
    demands = "".join(f"{a},{b},0.15\n" for a in "1234" for b in "1234" if a != b)
    out = plan("--policy", "energy", links=links, demands=demands).out
    assert "Modelled saving: 37.5 W (20.0%) of the 187.5 W" in out
    document = plan("--policy", "energy", "--json", links=links, demands=demands).json
    assert document["asleep"] == [["2", "3"]]


def test_an_unreachable_demand_is_named_and_the_rest_is_planned(plan):
    result = plan("--json", links=[*TRIANGLE, ("x", "y", 10)], demands="a,b,12\na,x,3")
    assert result.status == 1
    assert "no route for 1 demand of 3.0 Mbit/s: a > x" in result.err
    assert result.json["unrouted"] == [{"src": "a", "dst": "x", "rate": 3}]
    assert len(result.json["routes"]) == 1


def test_a_demand_for_an_unknown_node_stops_the_plan(plan):
    result = plan(demands="a,b,1\na,z,1")
    assert (result.status, result.out) == (2, "")
    assert "d.csv:3: the topology has no node 'z'" in result.err


@pytest.mark.parametrize(
    ("failure", "title", "utilization"),
    [
        ("a,b", "link a - b", 0.6),
        ("B-A", "link b - a", 0.6),
        ("c", "switch c", 1.2),
        ("worst", "link a - c", 1.2),
        ("worst-switch", "switch c", 1.2),
    ],
)
def test_a_failure_is_planned_around(plan, failure, title, utilization):
    document = plan("--json", "--fail", failure).json
    assert document["failure"] == title
    assert document["max_utilization"] == pytest.approx(utilization)
    assert document["max_utilization_before"] == pytest.approx(0.4, rel=0.01)


def test_cutting_traffic_off_is_worse_than_overloading_a_link(plan):
    result = plan("--fail", "worst-link", links=[*TRIANGLE, ("c", "d", 9)], demands="a,b,12\nd,c,1")
    assert result.status == 0
    assert "Worst of 4 single failures: link c - d" in result.out
    assert "No route for 1 demand of 1.0 Mbit/s: d > c" in result.out


def test_failures_combine_and_a_failed_switch_takes_its_demands_along(plan):
    document = plan("--json", "--fail", "c", "--fail", "a,b", demands="a,b,1\nc,a,2").json
    assert document["unrouted"] == [{"src": "a", "dst": "b", "rate": 1}]
    assert document["gone"] == [{"src": "c", "dst": "a", "rate": 2}]


def test_a_comparison_runs_every_policy_best_first(plan):
    document = plan("--compare", "--json").json
    reached = {each["policy"]: each["max_utilization"] for each in document["policies"]}
    assert set(reached) == set(Registry().names())
    assert reached["shortest"] == 1.2
    assert document["policies"][0]["max_utilization"] == pytest.approx(0.4, rel=0.01)
    assert re.search(r"shortest +120.0% +3.00x", plan("--compare").out)


PLUGIN = '''"""Goes by way of the port that it is told."""
from trunkline.model.plan import Pair, Plan, Route
from trunkline.model.topology import Port
from trunkline.policies.options import PolicyOptions

class Options(PolicyOptions):
    port: int = 1

def plan(situation, options):
    path = {1: (Port(1, 1),), 2: (Port(1, 2), Port(3, 2))}[options.port]
    return Plan(routes={Pair(1, 2): (Route(path),)})
'''


def test_a_plugin_file_gets_its_options_and_its_fault_spares_the_others(plan, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    mine = ("--policy", tmp_path / "mine.py", "--json", "--option")
    assert plan(*mine, "port=2").json["max_utilization"] == 0.6
    assert plan(*mine, "port=3").status == 1
    compared = plan(*mine, "port=3", "--policy", "ecmp", "--routes").json
    assert [(p["policy"], len(p["routes"])) for p in compared["policies"]] == [("ecmp", 1)]
    assert "KeyError" in compared["skipped"]["mine"]


def test_a_saved_scenario_plans_the_same(plan, tmp_path):
    first = plan("--json", "--save", tmp_path / "saved.json").json
    again = trunkline("plan", tmp_path / "saved.json", "--json").json
    assert (again["routes"], again["links"]) == (first["routes"], first["links"])


def test_a_live_plan_keeps_the_running_policy_and_the_intent(monkeypatch, tmp_path):
    network = read_topology(SAMPLES / "square.json").network
    intent = Intent(PolicyChoice("shortest"), drained_links=(Between(LinkEnd(1), LinkEnd(2)),))
    snapshot = Situation(network, (Demand(1, 2, 15e6),), intent=intent)
    monkeypatch.setattr(Client, "snapshot", lambda _: snapshot)
    live = ("plan", "--live", "--coordinator", "127.0.0.1:7400", "--json")
    document = trunkline(*live).json
    assert (document["policy"], document["max_utilization"]) == ("shortest", 0.5)
    assert document["routes"][0]["paths"][0]["nodes"] == ["Köln", "Gießen", "Bad Ems", "Bonn"]
    (tmp_path / "d.csv").write_text("src,dst,rate\n0x1,4,3")
    assert trunkline(*live, "--demands", tmp_path / "d.csv").json["max_utilization"] == 0.1


def test_the_plot_has_a_panel_for_each_policy(plan, tmp_path):
    path = tmp_path / "plot.svg"
    plan("--policy", "ecmp", "--policy", "balanced", "--fail", "a,b", "--plot", path)
    for policy in ("ecmp", "balanced"):
        assert f"{policy} without link a - b: 60.0%" in path.read_text()


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ("--policy balanecd", "did you mean balanced"),
        ("--policy missing.py", "no such file"),
        ("--option x", "write KEY=VALUE"),
        ("--option x=1", "has no option 'x'"),
        ("--compare --option x=1", "none of these policies has the option 'x'"),
        ("--fail a,z", "no node 'z'"),
        ("--fail a,a", "there is no link"),
        ("--fail worst --fail a", "give no other --fail"),
        ("--load 0.6", "not a percentage"),
        ("--load nan", "not a percentage"),
        ("--capacity 0", "too small"),
        ("--plot out.doc", "use .png, .svg or .pdf"),
        ("--live", "plan needs one network"),
        ("--demands dataset", "comes with no demands"),
    ],
)
def test_a_wrong_option_is_refused_with_its_fix(plan, options, told):
    result = plan(*options.split())
    assert (result.status, result.out) == (2, "")
    assert told in result.err


def test_a_long_step_reports_how_far_it_is(capsys):
    seen, deadline = "", time.monotonic() + 60
    with Progress(interval_s=0.01) as progress:
        progress.start("trying failures", total=4)
        progress.advance()
        while "1 of 4" not in seen and time.monotonic() < deadline:
            time.sleep(0.01)
            seen += capsys.readouterr().err
    assert re.search(r"trying failures: \d+ s, 1 of 4, about \d+ s left", seen)


@pytest.mark.parametrize("command", re.findall(r"^trunkline (\w+ sndlib/.*)", GUIDE, re.MULTILINE))
def test_the_guide_s_commands_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = trunkline(*shlex.split(command))
    assert (result.status, bool(result.out)) == (0, True)


def test_the_guide_names_every_key_of_the_json(plan):
    keys = plan("--json", "--fail", "c").json
    assert [key for key in keys if f"`{key}`" not in GUIDE] == []
