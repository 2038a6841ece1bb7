"""A real control plane on loopback, and what can be measured of it from outside."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self, TypeVar

import yaml
from prometheus_client.parser import text_string_to_metric_families

from trunkline.client import Client, NoLeaderError
from trunkline.lab.blueprint import Blueprint
from trunkline.model.errors import TrunklineError
from trunkline.runtime.children import tethered

COORDINATOR, ETCD = "root-1", "etcd"
_T = TypeVar("_T")
_LOOPBACK = "127.0.0.1"
_START_S, _STOP_S = 300.0, 10.0


class ControlProcesses:
    """A coordinator, etcd, and for each domain a master that is the previous domain's standby."""

    def __init__(self, blueprint: Blueprint, extra_config: Mapping[str, Any] | None = None) -> None:
        self.controllers = [f"{domain}-1" for domain in blueprint.domains]
        self._blueprint, self._extra_config = blueprint, extra_config or {}
        self._serving = {
            domain: list(dict.fromkeys((self.controllers * 2)[index : index + 2]))
            for index, domain in enumerate(blueprint.domains)
        }
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as held:
            self.folder = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="trunkline-")))
            # For each process, the port that it serves on and that of its metrics.
            names = (ETCD, COORDINATOR, *self.controllers)
            self._ports = {name: (_reserve(held), _reserve(held)) for name in names}
            self._etcd_peer_port = _reserve(held)
            (self.folder / "net.yaml").write_text(yaml.safe_dump(self._config()))
            self.client = held.enter_context(Client([self._address(COORDINATOR)], patience_s=60))
            held.callback(self._stop_all)
            for name in names:
                self.start(name)
            self.wait(self._all_joined, "the control plane to start", _START_S)
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def openflow_ports(self, domain: str) -> list[int]:
        """Where a domain's switches connect, the master first."""
        return [self._ports[name][0] for name in self._serving[domain]]

    def start(self, name: str) -> None:
        """Start a process that is not running."""
        with (self.folder / f"{name}.log").open("ab") as log:
            self._running[name] = subprocess.Popen(
                tethered(*self._command(name)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={key: v for key, v in os.environ.items() if not key.startswith("ETCD_")},
            )

    def kill(self, name: str) -> None:
        """End a process without warning."""
        process = self._running.pop(name)
        process.kill()
        process.wait()

    def wait(
        self, condition: Callable[[], _T], what: str, timeout_s: float, poll_s: float = 0.02
    ) -> _T:
        """The first true value of a condition. Raises if it takes too long or a process ends."""
        began_s = time.monotonic()
        while (waited_s := time.monotonic() - began_s) < timeout_s:
            with contextlib.suppress(NoLeaderError):
                if value := condition():
                    return value
            for name, process in self._running.items():
                if process.poll() is not None:
                    raise TrunklineError(f"{name} has ended:\n{self.log(name)[-2000:]}")
            # Asking costs the coordinator time, and a long wait needs no fine clock.
            time.sleep(max(poll_s, min(waited_s / 50, 1.0)))
        raise TrunklineError(
            f"waited {timeout_s:g} s for {what}; {COORDINATOR} last logged:\n"
            f"{self.log(COORDINATOR)[-2000:]}"
        )

    def log(self, name: str) -> str:
        """All that a process has logged."""
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def metric(self, name: str, metric: str, **labels: str) -> float:
        """The sum of the samples of a process's metric that have these labels."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        # Naming the metric spares a coordinator the work of all its gauges.
        url = f"http://{self._address(name, 1)}/metrics?name[]={metric}"
        with opener.open(url, timeout=60) as page:
            lines = [line for line in page.read().decode().splitlines() if line.startswith(metric)]
        families = text_string_to_metric_families("\n".join(lines))
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == metric and labels.items() <= s.labels.items()
        )

    def cpu_s(self, name: str) -> float:
        """The processor time that a process and its living children have used."""
        ticks = sum(int(stat[11]) + int(stat[12]) for stat in self._stats(name))
        return ticks / os.sysconf("SC_CLK_TCK")

    def memory_mb(self, name: str) -> float:
        """The resident memory of a process and its children."""
        return sum(int(stat[21]) for stat in self._stats(name)) * os.sysconf("SC_PAGE_SIZE") / 1e6

    def _stats(self, name: str) -> list[list[str]]:
        pid, found = self._running[name].pid, []
        for path in Path("/proc").glob("[0-9]*/stat"):
            with contextlib.suppress(OSError):
                fields = path.read_text().rpartition(")")[2].split()
                if pid in (int(path.parent.name), int(fields[1])):
                    found.append(fields)
        return found

    def _address(self, name: str, which: int = 0) -> str:
        return f"{_LOOPBACK}:{self._ports[name][which]}"

    def _config(self) -> dict[str, Any]:
        def listeners(*names: str) -> dict[str, dict[str, str]]:
            return {n: {"listen": self._address(n), "metrics": self._address(n, 1)} for n in names}

        return {
            "state_dir": "./state",
            "etcd": [self._address(ETCD)],
            "coordinators": listeners(COORDINATOR),
            "controllers": listeners(*self.controllers),
            "domains": {
                name: {"controllers": self._serving[name], "switches": list(switches)}
                for name, switches in self._blueprint.domains.items()
            },
            **self._extra_config,
        }

    def _command(self, name: str) -> list[str]:
        if name != ETCD:
            role = "coordinator" if name == COORDINATOR else "controller"
            config = str(self.folder / "net.yaml")
            return [sys.executable, "-m", "trunkline", role, "--config", config, "--name", name]
        client, peer = f"http://{self._address(ETCD)}", f"http://{_LOOPBACK}:{self._etcd_peer_port}"
        return [
            *("etcd", "--name=only", f"--data-dir={self.folder / ETCD}"),
            *(f"--listen-client-urls={client}", f"--advertise-client-urls={client}"),
            *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
            *(f"--initial-cluster=only={peer}", "--snapshot-count=1000"),
            f"--listen-metrics-urls=http://{self._address(ETCD, 1)}",
        ]

    def _all_joined(self) -> bool:
        masters = [domain.master for domain in self.client.status().domains]
        return len(masters) == len(self.controllers) and all(masters)

    def _stop_all(self) -> None:
        # etcd was started first, and the coordinator needs it until it has resigned.
        for name in reversed(list(self._running)):
            self._running[name].send_signal(signal.SIGTERM)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._running[name].wait(_STOP_S)
            self.kill(name)


def _reserve(held: contextlib.ExitStack) -> int:
    """A port that a server can listen on, but that no outgoing connection will be given."""
    placeholder = held.enter_context(socket.socket())
    placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    placeholder.bind((_LOOPBACK, 0))
    return int(placeholder.getsockname()[1])
