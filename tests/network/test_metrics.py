"""A real Prometheus scrapes every process of a live network, which logs in JSON."""

import json
import re
import shutil
import subprocess
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from tests.waiting import eventually
from tests.web.monitoring_files import FOLDER, RULES, expressions, selectors
from tests.web.programs import program
from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint, LinkSpec
from trunkline.lab.udp import UdpFlow
from trunkline.runtime.ports import free_port

pytestmark = pytest.mark.lab

PROCESSES = {"root-1", "root-2", "west-1", "east-1"}


def get(address, path):
    with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=20) as response:
        return response.read().decode()


@pytest.fixture(scope="module")
def lab():
    trunks = [LinkSpec(1, 2, 20e6), LinkSpec(1, 2, 10e6)]
    blueprint = Blueprint.of({"west": [1], "east": [2]}, trunks, hosts=[1, 2])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TRUNKLINE_LOG_FORMAT", "json")
        with Lab.start(blueprint, coordinators=2, etcd_members=1) as lab:
            yield lab


@pytest.fixture(scope="module")
def prometheus(lab, tmp_path_factory):
    """The address of a server that runs the example configuration on the lab's processes."""
    folder, address = tmp_path_factory.mktemp("prometheus"), f"127.0.0.1:{free_port()}"
    config = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
    config["global"]["scrape_interval"] = "1s"
    config["scrape_configs"][0]["static_configs"] = [
        {"targets": [str(lab.address(name, "metrics"))], "labels": {"instance": name}}
        for name in PROCESSES
    ]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(FOLDER / "alerts.yml", folder)
    argv = [
        program("prometheus"),
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'data'}",
        f"--web.listen-address={address}",
    ]

    def ready():
        try:
            return get(address, "/-/ready")
        except OSError:
            return None

    with subprocess.Popen(argv, cwd=folder) as server:
        try:
            lab.wait_converged()
            assert lab.traffic.ping_all() == []
            eventually(ready, "Prometheus to start", 60)
            yield address
        finally:
            server.kill()


def query(prometheus, expression, *labels):
    """The values, by these labels."""
    answer = json.loads(get(prometheus, f"/api/v1/query?{urlencode({'query': expression})}"))
    return {
        " ".join(series["metric"][label] for label in labels): float(series["value"][1])
        for series in answer["data"]["result"]
    }


def expect(prometheus, expression, labels, values):
    def agrees():
        return query(prometheus, expression, *labels.split()) == values

    eventually(agrees, f"{expression} to be {values}", 30, 0.1)


def test_every_process_is_scraped_and_only_the_leader_reports_the_network(lab, prometheus):
    expect(prometheus, "up", "instance", dict.fromkeys(PROCESSES, 1))
    expect(prometheus, "sum(trunkline_leader)", "", {"": 1})
    expect(prometheus, "sum(trunkline_converged)", "", {"": 1})
    expect(prometheus, "trunkline_etcd_reachable", "instance", {"root-1": 1, "root-2": 1})
    expect(prometheus, "sum(trunkline_hosts)", "", {"": 2})
    expect(prometheus, "sum by (domain) (trunkline_master)", "domain", {"west": 1, "east": 1})
    capacities = {"1:1 2:1": 20e6, "2:1 1:1": 20e6, "1:2 2:2": 10e6, "2:2 1:2": 10e6}
    expect(prometheus, "trunkline_trunk_capacity_bps", "src dst", capacities)


def test_every_metric_that_the_alerts_and_the_panels_name_is_in_the_scrape(lab, prometheus):
    named = {selector for expression in expressions() for selector in selectors(expression)}
    assert {'up{job="trunkline"}', "trunkline_plan_seconds_bucket"} < named

    def all_are_there():
        named.difference_update([selector for selector in named if query(prometheus, selector)])
        return not named

    eastward = 'sum(trunkline_trunk_load_bps{src=~"1:.*"})'
    with lab.traffic.start_udp([UdpFlow("h1", "h2", 4e6)]):
        eventually(lambda: query(prometheus, f"{eastward} > 2e6"), "the trunks' load", 30, 0.1)
        try:
            eventually(all_are_there, "every metric", 20, 0.2)
        finally:
            assert named == set()
    for expression in expressions():
        query(prometheus, expression)  # Prometheus answers bad PromQL with an HTTP error.
    (group,) = json.loads(get(prometheus, "/api/v1/rules"))["data"]["groups"]
    assert len(group["rules"]) == len(RULES)


def test_the_metrics_are_well_formed_documented_and_name_no_host(lab, prometheus):
    manual = (FOLDER.parents[1] / "docs" / "monitoring.md").read_text()
    for name in PROCESSES:
        scrape = get(lab.address(name, "metrics"), "/metrics")
        subprocess.run([program("promtool"), "check", "metrics"], input=scrape.encode(), check=True)
        families = re.findall(r"^# TYPE trunkline_(?:controller_)?(\w+)", scrape, re.M)
        assert families
        assert [family for family in families if f"`{family}`" not in manual] == []
        assert not re.search(r"10\.0\.0\.|02:00:00|fd00:", scrape)


def test_a_failed_trunk_shows_in_the_gauges(lab, prometheus):
    link = lab.blueprint.links[1]
    lab.network.link_down(*link.ends)
    expect(prometheus, "trunkline_links > 0", "state", {"up": 1, "down": 1})
    expect(prometheus, "trunkline_trunk_down", "src", {"1:1": 0, "1:2": 1})
    lab.network.link_up(*link.ends)
    lab.wait_converged()


def test_a_standbys_dashboard_points_to_the_leaders(lab, prometheus):
    def points_to_the_leader():
        status = lab.status()
        (standby,) = {"root-1", "root-2"} - {status.leader}
        state = json.loads(get(lab.address(standby, "dashboard"), "/api/state"))
        told = state["leads"], state["status"]["leader"], state["leader_dashboard"]
        return told == (False, status.leader, status.dashboard)

    eventually(points_to_the_leader, "the standby to name the leader")


def test_every_line_that_a_process_logs_is_json(lab, prometheus):
    for name in PROCESSES:
        records = [json.loads(line) for line in lab.log(name).splitlines()]
        assert {record["process"] for record in records} == {name}
        assert all({"time", "level", "logger", "message"} <= record.keys() for record in records)
