"""Follows docs/deployment.md on machines that are network namespaces inside a lab."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.security import stand_ins
from tests.waiting import eventually

GUIDE = (Path(__file__).parents[2] / "docs/deployment.md").read_text()
#: The guide's table. The switches' machine is the lab's own namespace, which has the bridge.
MACHINES = {
    "etcd-1": "10.1.0.1",
    "etcd-2": "10.1.0.2",
    "etcd-3": "10.1.0.3",
    "root-1": "10.1.0.11",
    "root-2": "10.1.0.12",
    "west-1": "10.1.0.21",
    "east-1": "10.1.0.22",
    "yours": "10.1.0.41",
}
RACK, RACK_ADDRESS = "rack-1", "10.1.0.31"
_DONE = "the step is done"


def blocks(heading, language):
    """The code blocks of one section of the guide."""
    section = GUIDE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    found = re.findall(rf"^```{language}\n(.*?)^```$", section, re.M | re.S)
    assert found, f"'{heading}' has no {language} block"
    return found


class Site:
    """The guide's machines, and the one shell in which its reader types. They end with the lab."""

    def __init__(self, lab):
        self._lab, self._root = lab, lab.directory / "machines"
        self.folder = self._root / "yours"
        self._cable()
        environment = dict(lab.inside.environment)
        environment = {k: v for k, v in environment.items() if not k.startswith("TRUNKLINE_")}
        environment |= {
            "MACHINES": str(self._root),
            "PATH": f"{self._programs()}:{environment['PATH']}",
        }
        # The lab shows the logs in its directory when a test fails.
        self._transcript = lab.directory / "guide.log"
        with self._transcript.open("w") as output:
            self._shell = lab.inside.spawn(
                ["ssh", "yours", "bash", "-eu", "-o", "pipefail"],
                executable=self._root / "bin/ssh",
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
            )

    def follow(self, heading):
        """Run a section's commands."""
        self.type("\n".join(blocks(heading, "sh")))

    def type(self, commands):
        """Run commands in the reader's shell, and return what they print."""
        start = len(self._transcript.read_text())
        self._shell.stdin.write(f"{{\n{commands}\n}} < /dev/null\necho {_DONE}\n")
        self._shell.stdin.flush()

        def output():
            text = self._transcript.read_text()[start:]
            assert self._shell.poll() is None, f"a command failed:\n{text}\n{self.logs()}"
            return text if text.endswith(f"{_DONE}\n") else None

        return eventually(output, commands, 200).removesuffix(f"{_DONE}\n")

    def status(self):
        """What ``trunkline status`` tells the reader."""
        return json.loads(self.type("trunkline status --json 2>/dev/null || true") or "{}")

    def plug(self, machine, plugged):
        """Join a machine to the management network, or cut it off without its knowing."""
        self._lab.inside.run(f"ip link set {machine} {'master mgmt' if plugged else 'nomaster'}")

    def pids(self):
        """The process of each unit."""
        return {path.stem: path.read_text() for path in self._root.glob("*/*.pid")}

    def log(self, machine):
        """All that a machine's process has written."""
        return (self._root / machine / "log").read_text()

    def logs(self):
        """The end of every machine's log."""
        paths = sorted(self._root.glob("*/log"))
        return "\n".join(f"--- {p.parent.name}\n{p.read_text()[-2000:]}" for p in paths)

    def _cable(self):
        script = [
            "set -e",
            "ip link add mgmt address 02:00:00:01:00:31 up type bridge",
            f"ip address add {RACK_ADDRESS}/24 dev mgmt",
            f"mkdir -p {self._root}/{RACK}; printf 1 > {self._root}/{RACK}/pid",
        ]
        for name, address in MACHINES.items():
            script += [
                "unshare --net sleep infinity < /dev/null > /dev/null 2>&1 &",
                'until [ "$(cat /proc/$!/comm)" = sleep ]; do sleep 0.01; done',
                f"mkdir {self._root}/{name}; printf $! > {self._root}/{name}/pid",
                f"ip link add {name} up master mgmt type veth peer name eth0 netns $!",
                "nsenter --net=/proc/$!/ns/net ip -batch - <<END",
                f"link set lo up\naddress add {address}/24 dev eth0\nlink set eth0 up\nEND",
            ]
        self._lab.inside.run("\n".join(script))

    def _programs(self):
        python, script = shlex.quote(sys.executable), shlex.quote(stand_ins.__file__)
        programs = {
            "trunkline": f'exec {python} -m trunkline "$@"',
            "ssh": f'exec {python} -I -S {script} ssh "$@"',
            "systemctl": f'exec {python} -I -S {script} systemctl "$@"',
            "chown": "true",
        }
        (folder := self._root / "bin").mkdir()
        for name, line in programs.items():
            (folder / name).write_text(f"#!/bin/sh\n{line}\n")
            (folder / name).chmod(0o755)
        return folder
