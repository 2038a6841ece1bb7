"""Runs commands and opens sockets in a lab's namespaces, from a process that stays outside."""

from __future__ import annotations

import os
import shlex
import socket
import subprocess
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from trunkline.lab import linux
from trunkline.lab.remote import LabGoneError
from trunkline.model.errors import InputError, TrunklineError

T = TypeVar("T")

#: A list of arguments, or one string for ``sh``.
Command = str | Sequence[object]


@dataclass(frozen=True, slots=True)
class Namespace:
    """A host, or the place where the switches and the control plane run.

    What is started here is a child of the caller, and ends with the lab at the latest. The lab
    cannot end before its owner has waited for such children, so ``children`` collects them.
    """

    name: str
    proc: Path
    environment: Mapping[str, str]
    children: list[subprocess.Popen[str]]

    def spawn(self, command: Command, **options: Any) -> subprocess.Popen[str]:
        """Start a command. The options are those of ``subprocess.Popen``."""
        argv = ["sh", "-c", command] if isinstance(command, str) else list(map(str, command))
        defaults = {"stdin": subprocess.DEVNULL, "text": True, "cwd": Path.cwd()}
        options = {**defaults, "env": self.environment, **options}
        self.children[:] = [child for child in self.children if child.returncode is None]

        def start() -> subprocess.Popen[str]:
            self.children.append(child := subprocess.Popen(argv, **options))
            return child

        try:
            return self._enter(start, "net", "pid", "mnt")
        except OSError as error:
            raise InputError(f"cannot run {argv[0]!r} in {self.name}: {error.strerror}") from None

    def run(
        self, command: Command, *, stdin: str = "", check: bool = True, timeout_s: float = 60.0
    ) -> subprocess.CompletedProcess[str]:
        """Run a command to its end and keep its output. With ``check``, a failure raises."""
        pipe = subprocess.PIPE
        with self.spawn(command, stdin=pipe, stdout=pipe, stderr=pipe) as child:
            shown = command if isinstance(command, str) else shlex.join(map(str, command))
            try:
                out, err = child.communicate(stdin, timeout_s)
            except subprocess.TimeoutExpired:
                raise TrunklineError(f"{self.name}: `{shown}` ran over {timeout_s:g} s") from None
            finally:
                child.kill()
        if check and child.returncode:
            raise TrunklineError(f"{self.name}: `{shown}` failed: {(err or out).strip()}")
        return subprocess.CompletedProcess(child.args, child.returncode, out, err)

    def socket(self, family: int, kind: int, protocol: int = 0) -> socket.socket:
        """Open a socket that belongs to this network namespace. The caller closes it."""
        return self._enter(lambda: socket.socket(family, kind, protocol), "net")

    def _enter(self, action: Callable[[], T], *kinds: str) -> T:
        """Namespaces belong to threads, so one that is then discarded goes in."""

        def inside() -> T:
            with ExitStack() as opened:
                try:
                    fds = []
                    for kind in kinds:
                        fds.append(os.open(self.proc / "ns" / kind, os.O_RDONLY))
                        opened.callback(os.close, fds[-1])
                except OSError as error:
                    raise LabGoneError("the lab has ended; start another") from error
                linux.unshare(linux.CLONE_FS)
                for fd in fds:
                    linux.setns(fd)
            return action()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()
