"""The demo, as somebody sees it who has installed the wheel and has no checkout."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.lab


def test_the_demo_runs_from_a_wheel_and_leaves_nothing_behind(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    root, site = Path(__file__).parents[2], tmp_path / "site"
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, root], check=True)
    wheel = next(tmp_path.glob("*.whl"))
    subprocess.run([*pip, "install", "--no-deps", "--target", site, wheel], check=True)

    def run(*command):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert run(sys.executable, "-c", "import trunkline; print(trunkline.__file__)").startswith(
        str(site)
    )
    labs = set(Path(tempfile.gettempdir()).glob("trunkline-lab-*"))
    shown = run(site / "bin/trunkline", "demo")
    print(shown)

    assert shown.count("90 of 90 host pairs") == 2
    assert "dashboard     http://127.0.0.1:" in shown
    rates = dict(re.findall(r"Throughput under (\w+): +([\d.]+) Mbit/s", shown))
    assert float(rates["shortest"]) < 20
    assert float(rates["greedy"]) >= 0.9 * 57.3
    cut, killed = map(int, re.findall(r"(\d+) of \d+ pings lost", shown))
    assert (cut <= 3, killed) == (True, 0)
    assert set(Path(tempfile.gettempdir()).glob("trunkline-lab-*")) <= labs
