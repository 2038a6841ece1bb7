"""Stands in for ``ssh`` and ``systemctl`` where a machine is a network namespace and a folder.

``$MACHINES/NAME`` holds what the machine has under /etc/trunkline and /var/lib, and in ``pid`` the
process that keeps its namespace.
"""

import configparser
import contextlib
import os
import re
import select
import shutil
import signal
import string
import subprocess
import sys
from pathlib import Path

UNITS = Path(__file__).parents[2] / "deploy/systemd"


def read_unit(kind, instance):
    """The Service section of a unit of deploy/systemd."""
    text = (UNITS / f"{kind}@.service").read_text().replace("\\\n", " ").replace("%i", instance)
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string(text)
    return unit["Service"]


def _rooted(text, home):
    return re.sub(r"(?=/etc/trunkline|/var/lib/trunkline)", str(home), text)


def ssh(machine, *words):
    home = Path(os.environ["MACHINES"], machine)
    argv = ["nsenter", f"--net=/proc/{(home / 'pid').read_text()}/ns/net"]
    argv += ["sh", "-c", _rooted(" ".join(words), home)]
    script = _rooted(sys.stdin.read(), home).encode() if words[0] == "sh" else None
    return subprocess.run(argv, input=script, cwd=home, check=False).returncode


def systemctl(*words):
    *verb, unit = words
    assert verb in (["enable", "--now"], ["restart"]), f"no stand-in for systemctl {verb}"
    home, service = Path.cwd(), read_unit(*unit.split("@"))
    if verb == ["restart"]:
        # This fails if the process has ended by itself, which systemd would hide.
        process = os.pidfd_open(int((home / f"{unit}.pid").read_text()))
        signal.pidfd_send_signal(process, signal.SIGTERM)
        assert select.select([process], [], [], 60)[0], f"{unit} does not stop"
    settings = {}
    with contextlib.suppress(KeyError):
        lines = Path(_rooted(service["EnvironmentFile"], home)).read_text().splitlines()
        settings = dict(line.split("=", 1) for line in lines)
    command = string.Template(_rooted(service["ExecStart"], home)).substitute(settings)
    program, *arguments = command.split()
    with (home / "log").open("a") as log:
        child = subprocess.Popen(
            [shutil.which(Path(program).name), *arguments],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            umask=int(service["UMask"], 8),
            start_new_session=True,
        )
    (home / f"{unit}.pid").write_text(str(child.pid))
    return 0


if __name__ == "__main__":
    sys.exit({"ssh": ssh, "systemctl": systemctl}[sys.argv[1]](*sys.argv[2:]))
