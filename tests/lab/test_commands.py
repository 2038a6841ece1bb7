"""``trunkline lab`` works on a lab that outlives the command that started it."""

import json
import subprocess
import sys

import pytest

from trunkline.lab.running import config_of_running_lab

pytestmark = pytest.mark.lab


def lab(command, status=0):
    argv = [sys.executable, "-m", "trunkline", "lab", *command.split()]
    done = subprocess.run(argv, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def test_a_lab_runs_in_the_background_until_it_is_taken_down(tmp_path, monkeypatch):
    monkeypatch.setenv("TRUNKLINE_LAB", str(tmp_path / "lab"))
    assert "no lab is running" in lab("status", 1)
    lab("up split-domain --no-control-plane --delay 3-4=1ms")
    try:
        config = config_of_running_lab()
        assert config.exists()
        assert "already running" in lab("up", 1)
        for bridge in ("s1", "s2"):
            lab(f"exec switches ovs-ofctl -O OpenFlow13 add-flow {bridge} actions=normal")
        assert "1 received" in lab("exec h1 ping -c 1 h2")
        (flow,) = json.loads(lab("traffic h1:h2=1M,2M --step 0.2s --duration 0.4s --json"))
        assert flow["loss"] == 0 < flow["rate_bps"]
        lab("link 1 2 down")
        lab("exec h1 ping -c 1 -W 0.1 h2", 1)
        lab("kill 4")
        states = [link["state"] for link in json.loads(lab("status --json"))["links"]]
        assert states == ["down", "up", "down"]
        assert "no link between 1 and 3" in lab("link 1 3 down", 2)
    finally:
        lab("down")
    assert not config.parent.exists()
    assert not any(tmp_path.iterdir())
