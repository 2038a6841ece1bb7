"""Runs a lab's coordinators, controllers and etcd members, and makes them fail."""

from __future__ import annotations

import re
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from trunkline.lab.commands import run
from trunkline.lab.deployment import ControlProcess, Role
from trunkline.model.errors import InputError, TrunklineError

# Each process runs in a group of its own, by which the lab's firewall knows its packets.
_FIRST_GID = 61000
_STOP_TIMEOUT_S = 10.0


class ControlPlane:
    """The control processes by name, such as ``root-1``, ``west-1`` and ``etcd-2``."""

    def __init__(self, directory: Path, processes: Sequence[ControlProcess]) -> None:
        self._directory = directory
        self._processes = {process.name: process for process in processes}
        self._gids = {name: _FIRST_GID + i for i, name in enumerate(self._processes)}
        self._started: dict[str, subprocess.Popen[bytes]] = {}
        self._frozen: set[str] = set()
        self._partitioned: set[str] = set()

    def names(self, role: Role | None = None) -> list[str]:
        """The processes of one role, or all."""
        return [name for name, process in self._processes.items() if role in (None, process.role)]

    def states(self) -> dict[str, str]:
        """Whether each is running, frozen, partitioned, stopped, or crashed: ended by itself."""
        return {name: self._state(name) for name in self._processes}

    def start(self, *names: str) -> None:
        """Start those of these processes that are not running. It does not wait for them."""
        for name in self._known(names):
            if self._state(name) in ("stopped", "crashed"):
                with (self._directory / f"{name}.log").open("ab") as log:
                    self._started[name] = subprocess.Popen(
                        self._processes[name].argv,
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                        group=self._gids[name],
                        start_new_session=True,
                    )
                self._frozen.discard(name)

    def kill(self, *names: str) -> None:
        """Send SIGKILL, and wait until the processes are gone."""
        self._signal(names, signal.SIGKILL)
        for name in set(names):
            self._started.pop(name).wait()

    def stop(self, name: str) -> int:
        """Send SIGTERM, wait until the process is gone, and return its exit status."""
        self._signal([name], signal.SIGTERM)
        self._frozen.discard(name)
        self._started[name].send_signal(signal.SIGCONT)
        try:
            self._started[name].wait(_STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise TrunklineError(f"{name} still runs {_STOP_TIMEOUT_S:g} s after SIGTERM") from None
        return self._started.pop(name).returncode

    def freeze(self, *names: str) -> None:
        """Send SIGSTOP. The connections stay open, and nothing answers on them."""
        self._signal(names, signal.SIGSTOP)
        self._frozen.update(names)

    def thaw(self, *names: str) -> None:
        """Let frozen processes run on."""
        self._signal(names, signal.SIGCONT)
        self._frozen.difference_update(names)

    def partition(self, *names: str) -> None:
        """Silently drop all traffic between these processes and everything else.

        They still reach each other, and a coordinator still reaches its private etcd. A second
        call adds to the same side.
        """
        self._partitioned.update(self._known(names))
        self._write_firewall()

    def heal(self, *names: str) -> None:
        """End the partition of these processes, or of all if none is named."""
        self._partitioned.difference_update(self._known(names) or self._processes)
        self._write_firewall()

    def inner_pid(self, name: str) -> int:
        """A running process's pid inside the lab."""
        return self._running(name).pid

    def _state(self, name: str) -> str:
        if name not in self._started:
            return "stopped"
        if self._started[name].poll() is not None:
            return "crashed"
        if name in self._frozen:
            return "frozen"
        return "partitioned" if name in self._partitioned else "running"

    def _known(self, names: Sequence[str]) -> Sequence[str]:
        for name in names:
            if name not in self._processes:
                known = ", ".join(self._processes)
                raise InputError(f"the lab has no process {name!r}; it has {known}")
        return names

    def _running(self, name: str) -> subprocess.Popen[bytes]:
        self._known([name])
        if (state := self._state(name)) in ("stopped", "crashed"):
            raise TrunklineError(f"{name} has {state}; start it first")
        return self._started[name]

    def _signal(self, names: Sequence[str], number: signal.Signals) -> None:
        for process in [self._running(name) for name in names]:
            process.send_signal(number)

    def _write_firewall(self) -> None:
        script = "table inet partition\ndelete table inet partition\n"
        if self._partitioned:
            gids = {self._gids[name] for name in self._partitioned}
            ports = {port for name in self._partitioned for port in self._processes[name].ports}
            ports |= _ports_of_groups(gids)
            sent = f"meta skgid {{ {', '.join(map(str, gids))} }}"
            received = f"tcp dport {{ {', '.join(map(str, ports))} }}"
            # The sender is known only on the way out, but a drop there would be reported to it.
            script += f"""table inet partition {{
                chain leaving {{
                    type filter hook output priority 0;
                    {sent} {received} accept
                    {sent} meta mark set 1
                    {received} meta mark set 1
                }}
                chain arriving {{
                    type filter hook input priority 0;
                    meta mark 1 drop
                }}
            }}\n"""
        run("nft", "-f", "-", stdin=script)


def _ports_of_groups(gids: set[int]) -> set[int]:
    """The local TCP ports that the processes of these groups hold now."""
    ports = set()
    for line in run("ss", "--tcp", "--all", "--numeric", "--processes", "--no-header").splitlines():
        with suppress(FileNotFoundError):
            if (pid := re.search(r"pid=(\d+)", line)) and _gid(pid[1]) in gids:
                ports.add(int(line.split()[3].rpartition(":")[2]))
    return ports


def _gid(pid: str) -> int:
    return Path("/proc", pid).stat().st_gid
