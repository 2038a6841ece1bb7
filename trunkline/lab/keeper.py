"""The processes that hold a lab, so that it ends completely however its owner ends.

::

    owner ──pipe──► warden            outside; when the pipe closes, kills init, removes the files
                    └─ init           pid 1 of new pid, network and mount namespaces; reaps orphans
                       └─ keeper      serves the owner's calls
                          └─ Open vSwitch, hosts, control processes

When init dies the kernel kills everything in its pid namespace, and the interfaces go with the
network namespaces. So there is no teardown that could be skipped or get stuck.
"""

from __future__ import annotations

import fcntl
import os
import pickle
import resource
import select
import shutil
import signal
import socket
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from trunkline.lab import linux, remote
from trunkline.lab.blueprint import Blueprint
from trunkline.lab.deployment import Deployment

ORDERS_NAME = "orders.pickle"


@dataclass(frozen=True, slots=True)
class Orders:
    """What to build, and the listening sockets that the keeper inherits from the owner."""

    blueprint: Blueprint
    deployment: Deployment
    bfd: bool
    calls_fd: int
    forwarded_fd_by_port: Mapping[int, int]

    @property
    def fds(self) -> tuple[int, ...]:
        """Every inherited socket."""
        return (self.calls_fd, *self.forwarded_fd_by_port.values())


@dataclass(frozen=True, slots=True)
class Identity:
    """The pids of the warden and the keeper, as seen from outside the lab."""

    warden_pid: int
    keeper_pid: int

    def pids(self) -> tuple[int, int]:
        """The warden's, then the keeper's."""
        return self.warden_pid, self.keeper_pid


def _warden(directory: Path) -> None:
    orders: Orders = pickle.loads((directory / ORDERS_NAME).read_bytes())
    fcntl.flock(os.open(directory, os.O_RDONLY), fcntl.LOCK_EX)
    warden_pid = os.getpid()
    try:
        linux.unshare(linux.CLONE_NEWPID)
    except OSError as error:
        sys.exit(_refusal(error))
    init = _fork(lambda: _init(directory, orders, warden_pid), orders)
    ended = os.pidfd_open(init)

    def end(*_: object) -> None:
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(ended, signal.SIGKILL)

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, end)
    pointer = None
    if ended not in select.select([sys.stdin, ended], [], [])[0]:
        # An owner that leaves the lab running sends the path of the link that points to it.
        if message := os.read(sys.stdin.fileno(), 4096):
            pointer = Path(os.fsdecode(message))
        else:
            end()
    os.waitpid(init, 0)
    if pointer and pointer.resolve() == directory:
        pointer.unlink()
    shutil.rmtree(directory, ignore_errors=True)


def _init(directory: Path, orders: Orders, warden_pid: int) -> None:
    linux.die_with_parent()
    outer_proc = os.open("/proc", os.O_RDONLY)
    try:
        linux.unshare(linux.CLONE_NEWNET | linux.CLONE_NEWNS)
        linux.mount_own_views()
    except OSError as error:
        print(_refusal(error), file=sys.stderr, flush=True)
        return

    def keep() -> None:
        identity = Identity(warden_pid, int(os.readlink("self", dir_fd=outer_proc)))
        os.close(outer_proc)
        _keeper(directory, orders, identity)

    keeper = _fork(keep, orders)
    while os.wait()[0] != keeper:
        pass


def _keeper(directory: Path, orders: Orders, identity: Identity) -> None:
    from trunkline.lab.control import ControlPlane
    from trunkline.lab.emulation import Emulation
    from trunkline.lab.forwarder import forward

    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))
    for fd in orders.fds:
        os.set_inheritable(fd, False)
    forward([socket.socket(fileno=fd) for fd in orders.forwarded_fd_by_port.values()])
    openflow_ports = orders.deployment.openflow_ports
    remote.serve(
        socket.socket(fileno=orders.calls_fd),
        {
            "identity": identity,
            "network": Emulation(directory, orders.blueprint, openflow_ports, bfd=orders.bfd),
            "control": ControlPlane(directory, orders.deployment.processes),
        },
    )


def _fork(child: Callable[[], None], orders: Orders) -> int:
    """Run a function in a child, which takes the sockets: callers must notice when it dies."""
    if pid := os.fork():
        for fd in orders.fds:
            os.close(fd)
        return pid
    try:
        child()
    except BaseException:
        traceback.print_exc()
    os._exit(1)


def _refusal(error: OSError) -> str:
    return f"cannot make namespaces ({error.strerror}); in a container, run it privileged"


def main() -> None:
    """Hold the lab whose directory is the first argument."""
    _warden(Path(sys.argv[1]))
