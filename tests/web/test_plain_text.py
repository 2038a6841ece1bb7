"""Names from switches, hosts and files stay plain text in the terminal, logs and metrics."""

import io
import json
import logging
from dataclasses import replace
from types import SimpleNamespace

import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from tests.cli.in_process import trunkline
from tests.web.sources import MadeUp
from trunkline.cli import screens
from trunkline.coordinator.gauges import MAX_FIGURES, gauges
from trunkline.lab.blueprint import Blueprint
from trunkline.model.views import Move, Outcome
from trunkline.runtime.logs import start_logging

HOSTILE = '[red]a[/]:smile:"\x1b[2J\x9b\u202e\nforged'
ESCAPED = r'[red]a[/]:smile:"\x1b[2J\x9b\u202e\nforged'


@pytest.fixture
def reading():
    reading = MadeUp(Blueprint.of({HOSTILE: [1]}, [], [1], {1: HOSTILE})).reading
    status = replace(reading.status, policy=HOSTILE, problems=(HOSTILE,), notes=(HOSTILE,))
    return replace(reading, status=status)


@pytest.fixture
def log(monkeypatch):
    """A logger, in a logging set-up that is undone afterwards."""
    monkeypatch.setattr(logging.root, "handlers", [])
    yield logging.getLogger("trunkline.test")
    logging.getLogger("trunkline").setLevel(logging.NOTSET)


def test_no_name_can_style_or_drive_the_terminal(reading):
    moved = Outcome(False, moves=(Move(HOSTILE, 1.0, (HOSTILE,), (HOSTILE,)),), notes=(HOSTILE,))
    for screen in (
        screens.status(reading.status),
        screens.topology(reading.topology),
        screens.hosts(reading.hosts),
        screens.outcome(moved, "done"),
    ):
        console = Console(file=io.StringIO(), width=400, color_system=None)
        console.print(screen)
        shown = console.file.getvalue()
        assert shown.count(ESCAPED) == shown.count("forged") > 0
        assert all(line.isprintable() for line in shown.split("\n"))


def test_no_name_in_a_file_can_drive_the_terminal_through_a_report_or_an_error(tmp_path):
    nodes, edges = [{"id": HOSTILE}, {"id": "b"}], [{"source": HOSTILE, "target": "b"}]
    (tmp_path / "net.json").write_text(json.dumps({"nodes": nodes, "edges": edges}))
    (tmp_path / "bad.csv").write_text("src,dst,rate\n[red]x\x1b[2J,b,1\n")
    for demands, status in (("gravity", 0), (tmp_path / "bad.csv", 2)):
        done = trunkline(
            "plan", tmp_path / "net.json", "--policy", "shortest", "--demands", demands
        )
        assert done.status == status
        assert "[red]" in done.out + done.err
        assert all(line.isprintable() for line in (done.out + done.err).split("\n"))


def test_no_name_can_forge_a_line_of_the_log(log, capsys):
    start_logging("root-1")
    log.info("switch %s is up", HOSTILE)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(f"info    root-1: switch {ESCAPED} is up")


def test_a_json_log_keeps_a_name_whole_on_one_printable_line(log, capsys):
    start_logging("root-1", as_json=True)
    log.warning("%s", HOSTILE, exc_info=ValueError(HOSTILE))
    (line,) = capsys.readouterr().err.splitlines()
    assert line.isprintable()
    assert json.loads(line)["message"] == HOSTILE


def test_a_policys_figures_can_neither_forge_a_metric_nor_grow_without_bound(reading):
    figures = {HOSTILE: 1.0} | {f"z{n}": 0.0 for n in range(1000)}
    reading = replace(reading, status=replace(reading.status, figures=figures))
    scrape = generate_latest(SimpleNamespace(collect=lambda: gauges(reading, True, 0))).decode()
    families = {family.name: family for family in text_string_to_metric_families(scrape)}
    names = [sample.labels["figure"] for sample in families["trunkline_plan_figure"].samples]
    assert (names[0], len(names)) == (ESCAPED, MAX_FIGURES)
    assert all(name.startswith("trunkline_") for name in families)
