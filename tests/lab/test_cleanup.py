"""A lab leaves nothing behind, however it ends."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from trunkline.lab import Lab, networks
from trunkline.lab.commands import wait_for

pytestmark = pytest.mark.lab

OWNER = """
import sys
from trunkline.lab import Lab, networks
with Lab.start(networks.single(2), control_plane=False, etcd_members=1) as lab:
    lab.control.start("etcd-1")
    lab.control.freeze("etcd-1")
    lab.host("h1").run("setsid sleep 600 >/dev/null 2>&1 &")
    lab.host("h2").spawn(["sleep", 600])
    print(lab.directory, lab.coordinators[0].port, flush=True)
    sys.stdin.readline()
"""


def processes_of(directory):
    """Every process of a lab has its directory in the environment."""
    found = []
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if os.fsencode(directory) in environment.read_bytes():
                found.append(environment.parent)
    return found


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_the_owner(ending):
    interfaces = socket.if_nameindex()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", OWNER], text=True, **pipes) as owner:
        directory, port = owner.stdout.readline().split()
        names = [(process / "comm").read_text().strip() for process in processes_of(directory)]
        assert {"ovs-vswitchd", "etcd", "sleep"} <= set(names)
        assert socket.if_nameindex() == interfaces
        if ending:
            owner.send_signal(ending)
            owner.wait()
    wait_for(lambda: not processes_of(directory), "the lab's processes to end")
    assert not Path(directory).exists()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", int(port)))


def test_nothing_outlives_a_crash_of_the_lab_itself():
    with Lab.start(networks.single(), control_plane=False) as lab:
        os.kill(int(lab.inside.proc.name), signal.SIGKILL)
        wait_for(lambda: not processes_of(lab.directory), "the lab's processes to end")
        assert not lab.directory.exists()
        assert "the lab has ended" in lab.diagnostics()
