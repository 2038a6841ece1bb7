"""The steps of docs/mininet.md, with the machine's own ``mn``."""

import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.waiting import eventually
from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint

pytestmark = pytest.mark.lab

ROOT = Path(__file__).parents[2]


def start_mininet(lab):
    """The lab lends its sealed namespaces and its Open vSwitch, and nothing else."""
    guide = (ROOT / "docs/mininet.md").read_text().replace("\\\n", " ")
    command = re.search(r"sudo (mn .*)", guide)[1].replace("OpenFlow13", "OpenFlow13,datapath=user")
    # When mn fails it clears out /tmp, so it gets one of its own.
    ovs = shlex.quote(lab.inside.environment["OVS_RUNDIR"])
    script = f"mount --bind {ovs} /mnt && mount -t tmpfs none /tmp && cd / && exec {command}"
    environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "OVS_RUNDIR": "/mnt"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return lab.inside.spawn(["unshare", "--mount", "sh", "-c", script], env=environment, **pipes)


@pytest.mark.parametrize("first", ["trunkline", "mininet"])
def test_a_network_from_mn_works_whichever_starts_first(first, tmp_path):
    config = shutil.copy(ROOT / "examples/mininet.yaml", tmp_path)
    trunkline = [sys.executable, "-m", "trunkline"]
    with Lab.start(Blueprint.of({"unused": [1]}), control_plane=False) as lab:
        lab.vsctl("del-br", "s1")

        def status():
            shown = lab.inside.run(
                [*trunkline, "status", "--config", config, "--json"], check=False
            )
            return json.loads(shown.stdout or "{}")

        if first == "mininet":
            mininet = start_mininet(lab)
            eventually(lambda: len(lab.vsctl("list-br").split()) == 9, "the switches", 60)
        with (lab.directory / "up.log").open("w") as log:
            up = lab.inside.spawn([*trunkline, "up", "--config", config], stderr=log)
        if first == "trunkline":
            eventually(lambda: status().get("converged"), "the control plane", 60)
            mininet = start_mininet(lab)

        def complete():
            now = status()
            return now.get("converged") and (now["switches"], now["links"]) == (9, 18)

        eventually(complete, "9 switches and 18 links", 60)
        assert "0% dropped (72/72 received)" in mininet.communicate("pingall\nexit\n", 60)[0]

        up.send_signal(signal.SIGTERM)
        assert up.wait(10) == 0
        assert not re.search(r"--name|etcd", lab.inside.run("ps -eo args").stdout)
        assert "Traceback" not in lab.log("up")
