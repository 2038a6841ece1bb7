"""The alert rules, the Grafana dashboard and the example configuration."""

import subprocess
from itertools import combinations

import pytest
import yaml

from tests.web.monitoring_files import FOLDER, PANELS, RULES, selectors
from tests.web.programs import program


@pytest.mark.parametrize(
    "arguments",
    ["check config prometheus.yml", "check rules alerts.yml", "test rules alerts_test.yml"],
)
def test_promtool_accepts(arguments):
    subprocess.run([program("promtool"), *arguments.split()], cwd=FOLDER, check=True)


def test_every_alert_is_tested_and_documented():
    cases = yaml.safe_load((FOLDER / "alerts_test.yml").read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    alerts = {rule["alert"] for rule in RULES}
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == alerts
    manual = (FOLDER.parents[1] / "docs" / "monitoring.md").read_text()
    assert [name for name in alerts if f"`{name.removeprefix('Trunkline')}`" not in manual] == []


def test_no_two_panels_overlap_or_share_an_id():
    for one, other in combinations(PANELS, 2):
        a, b = one["gridPos"], other["gridPos"]
        assert one["id"] != other["id"]
        assert any(
            a[at] + a[size] <= b[at] or b[at] + b[size] <= a[at] for at, size in ("xw", "yh")
        )


def test_the_search_for_metrics_finds_all_and_nothing_else():
    expression = 'sum by (le) (rate(a_total{x="y"}[5m])) > 0.9 and on () max(b / c) == 1'
    assert selectors(expression) == ['a_total{x="y"}', "b", "c"]
