"""``trunkline lab`` works on a lab that outlives the command that started it."""

import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from trunkline.cli.lab import app
from trunkline.lab import Lab
from trunkline.lab.running import config_of_running_lab
from trunkline.model.errors import InputError, TrunklineError

pytestmark = pytest.mark.lab


def lab(command, status=0):
    argv = [sys.executable, "-m", "trunkline", "lab", *command.split()]
    done = subprocess.run(argv, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def lab_here(command):
    """The same without the cost of a new process, for commands that need none."""
    result = CliRunner().invoke(app, f"lab {command}", catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_lab_runs_in_the_background_until_it_is_taken_down(tmp_path, monkeypatch):
    monkeypatch.setenv("TRUNKLINE_LAB", str(tmp_path / "lab"))
    with pytest.raises(TrunklineError, match="no lab is running"):
        lab_here("status")
    lab("up split-domain --no-control-plane --delay 3-4=1ms")
    try:
        config = config_of_running_lab()
        assert config.exists()
        with pytest.raises(TrunklineError, match="already running"):
            lab_here("up")
        for dpid in (1, 2):
            Lab.attach().ofctl("add-flow", dpid, "actions=normal")
        assert "1 received" in lab("exec h1 ping -c 1 h2")
        (flow,) = json.loads(lab_here("traffic h1:h2=1M,2M --step 0.2s --duration 0.4s --json"))
        assert flow["loss"] == 0 < flow["rate_bps"]
        lab_here("link 1 2 down")
        lab("exec h1 ping -c 1 -W 0.1 h2", 1)
        lab_here("kill 4")
        states = [link["state"] for link in json.loads(lab_here("status --json"))["links"]]
        assert states == ["down", "up", "down"]
        with pytest.raises(InputError, match="no link between 1 and 3"):
            lab_here("link 1 3 down")
    finally:
        lab_here("down")
    assert not config.parent.exists()
    assert not any(tmp_path.iterdir())
