"""The processes as an operator meets them: each mistake gets one message, with its fix."""

import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from tests.waiting import eventually
from trunkline.cli.main import COMMANDS, assemble
from trunkline.client import Client
from trunkline.runtime.ports import free_port


@pytest.fixture
def ports():
    return {"root": free_port(), "west": free_port()}


@pytest.fixture
def config(tmp_path, ports):
    path = tmp_path / "net.yaml"
    path.write_text(
        f"coordinators: {{root-1: {{listen: '127.0.0.1:{ports['root']}'}}}}\n"
        f"controllers: {{west-1: {{listen: '127.0.0.1:{ports['west']}'}}}}\n"
        "domains: {west: {controllers: [west-1], switches: [1]}}\n"
    )
    return path


def complaint(*arguments, status, **environment):
    """The one line that a failing command prints besides its log."""
    done = subprocess.run(
        [sys.executable, "-m", "trunkline", *map(str, arguments)],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=60,
    )
    (line,) = (line for line in done.stderr.splitlines() if not re.match(r"\d{4}-\d\d-\d\d ", line))
    assert done.returncode == status
    return line


@pytest.mark.parametrize("command", ["check", "up", "coordinator"])
def test_a_wrong_policy_is_named_with_a_suggestion(command, config):
    config.write_text(config.read_text() + "policy: gredy\n")
    line = complaint(command, "--config", config, status=2)
    assert all(word in line for word in ("net.yaml", "gredy", "greedy"))


def test_a_bad_file_is_named_with_its_line(config):
    config.write_text(config.read_text().replace("switches: [1]", "switches: [1, 1]"))
    assert "net.yaml:3: " in complaint("up", "--config", config, status=2)


def test_a_name_that_the_file_lacks_gets_the_list(config):
    assert "west-1" in complaint("controller", "--config", config, "--name", "east", status=2)


@pytest.mark.parametrize("command", ["up", "coordinator"])
def test_a_missing_etcd_says_how_to_install_it(command, config, tmp_path):
    line = complaint(command, "--config", config, status=1, PATH=str(tmp_path))
    assert "apt install etcd-server" in line


@pytest.mark.parametrize(
    ("command", "taken", "key"),
    [
        ("coordinator", "root", "coordinators.root-1.listen"),
        ("controller", "west", "controllers.west-1.listen"),
        ("up", "west", "controllers.west-1.listen"),
    ],
)
def test_a_port_in_use_names_the_key_to_change(command, taken, key, config, ports):
    with socket.create_server(("127.0.0.1", ports[taken])):
        line = complaint(command, "--config", config, status=1)
    assert "the port is in use" in line
    assert key in line


def test_asking_a_network_that_is_not_there_says_so(config, tmp_path):
    assert "no coordinator answers" in complaint("status", "--config", config, status=1)
    assert "--config" in complaint("hosts", status=2, TRUNKLINE_LAB=str(tmp_path / "none"))


def test_status_imports_no_solver(config):
    command = [sys.executable, "-X", "importtime", "-m", "trunkline", "status", "--config", config]
    imported = subprocess.run(command, capture_output=True, text=True).stderr
    assert "trunkline.client" in imported
    assert not re.search(r"\| +(numpy|scipy|highspy|networkx|os_ken)\b", imported)


def test_each_command_loads_only_its_own_module():
    for commands in COMMANDS.values():
        assert tuple(typer.main.get_group(assemble(commands[0])).commands) == commands


def descendants(pid):
    children = [
        c for f in Path(f"/proc/{pid}/task").glob("*/children") for c in f.read_text().split()
    ]
    return [each for child in children for each in (int(child), *descendants(child))]


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_up_restarts_what_crashes_and_takes_everything_with_it_when_it_ends(config, ending):
    def command_line(pid):
        try:
            return Path(f"/proc/{pid}/cmdline").read_text()
        except OSError:
            return ""

    up = subprocess.Popen([sys.executable, "-m", "trunkline", "up", "--config", config])
    try:
        with Client.from_config(config) as client:
            eventually(lambda: client.status().converged, "the start", 60)
            if ending is signal.SIGTERM:
                client.set_policy("ecmp")
                for pid in descendants(up.pid):
                    if "\0controller\0" in command_line(pid) or "/etcd\0" in command_line(pid):
                        os.kill(pid, signal.SIGKILL)
                eventually(lambda: client.status().domains[0].epoch == 2, "the restart", 60)
                assert client.status().policy == "ecmp"
        family = descendants(up.pid)
        assert len(family) >= 4
    finally:
        up.send_signal(ending)
        assert up.wait(10) == (0 if ending is signal.SIGTERM else -ending)
    eventually(lambda: not any(map(command_line, family)), "every process to end", 10)
