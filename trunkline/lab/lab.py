"""The handle on an emulated network and its control plane."""

from __future__ import annotations

import os
import pickle
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, cast

import yaml

from trunkline.lab import openvswitch, prerequisites, remote, running
from trunkline.lab.blueprint import Blueprint, bridge_name
from trunkline.lab.commands import wait_for
from trunkline.lab.deployment import LOOPBACK, deploy, merged
from trunkline.lab.diagnostics import describe, log_tail
from trunkline.lab.keeper import ORDERS_NAME, Identity, Orders
from trunkline.lab.namespace import Namespace
from trunkline.lab.traffic import Traffic
from trunkline.model.config import Address
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.topology import Port
from trunkline.model.views import Status

if TYPE_CHECKING:
    from trunkline.client import Client
    from trunkline.lab.control import ControlPlane
    from trunkline.lab.emulation import Emulation


class Lab:
    """A running lab. It ends when it is closed, or when the process that started it ends.

    ::

        with Lab.start(networks.multitrunk()) as lab:
            lab.wait_converged()
            pinger = lab.traffic.start_ping("h1", "h6")
            lab.network.link_down(1, 4)
            lab.control.kill("west-1")
            print(pinger.stop().lost)
    """

    #: The labs that this process has started and not closed.
    open_labs: ClassVar[list[Lab]] = []
    #: Called with a lab whose ``with`` block an exception has ended, before the lab is closed.
    on_failure: ClassVar[Callable[[Lab], None] | None] = None

    def __init__(self, directory: Path, warden: subprocess.Popen[bytes] | None = None) -> None:
        """Use ``Lab.start`` or ``Lab.attach``."""
        self.directory = directory
        self.config_path = directory / running.CONFIG_NAME
        #: Switches, links and hosts, and their faults.
        self.network = cast("Emulation", remote.Proxy(directory, "network"))
        #: Coordinators, controllers and etcd members, and their faults.
        self.control = cast("ControlPlane", remote.Proxy(directory, "control"))
        #: Pings, transfers and captures.
        self.traffic = Traffic(self)
        self._warden = warden
        self._children: list[subprocess.Popen[str]] = []
        self._resources = ExitStack()

    @classmethod
    def start(
        cls,
        blueprint: Blueprint,
        *,
        policy: str | None = None,
        extra_config: Mapping[str, Any] | None = None,
        coordinators: int = 1,
        etcd_members: int | None = None,
        control_plane: bool = True,
        bfd: bool = False,
    ) -> Lab:
        """Build the network and start the control plane, without waiting for it to converge.

        ``extra_config`` is merged into the configuration. ``etcd_members`` is by default none
        for one coordinator, which then runs its own, and three for more. Without
        ``control_plane`` no process is started, though ``control.start`` can do it later.
        """
        if etcd_members is None:
            etcd_members = 0 if coordinators == 1 else 3
        if coordinators < 1 or etcd_members < (coordinators > 1):
            raise InputError("a lab needs one coordinator, or several and at least one etcd member")
        prerequisites.require()
        directory = Path(tempfile.mkdtemp(prefix="trunkline-lab-")).resolve()
        lab = cls(directory)
        try:
            with ExitStack() as sockets:
                fd_by_port: dict[int, int] = {}

                def public_port() -> int:
                    listener = sockets.enter_context(socket.create_server((LOOPBACK, 0)))
                    port: int = listener.getsockname()[1]
                    fd_by_port[port] = listener.fileno()
                    return port

                deployment = deploy(
                    blueprint,
                    directory,
                    public_port,
                    coordinators=coordinators,
                    etcd_members=etcd_members,
                    policy=policy,
                    extra_config=extra_config or {},
                )
                lab._write_config(deployment.config)
                calls = sockets.enter_context(remote.listen(directory))
                lab._start_warden(Orders(blueprint, deployment, bfd, calls.fileno(), fd_by_port))
            lab._build(control_plane)
        except BaseException:
            if lab._warden:
                lab.close()
            shutil.rmtree(directory, ignore_errors=True)
            raise
        return lab

    @classmethod
    def attach(cls) -> Lab:
        """The lab that was left running in the background."""
        if not (config_path := running.config_of_running_lab()):
            raise TrunklineError("no lab is running; start one with `trunkline lab up`")
        if os.geteuid():
            raise TrunklineError("the lab belongs to root; run the command with sudo")
        return cls(config_path.parent)

    def detach(self) -> None:
        """Leave the lab running after this process ends, where ``attach`` will find it."""
        assert self._warden and self._warden.stdin, "only a lab's owner can detach it"
        pointer = running.pointer()
        try:
            if pointer.is_symlink() and not running.is_alive(pointer):
                pointer.unlink()
            pointer.symlink_to(self.directory)
        except OSError as error:
            raise TrunklineError(
                f"cannot make {pointer}: {error.strerror}; set TRUNKLINE_LAB to a free path"
            ) from None
        self.directory.chmod(0o755)  # So that admin commands need no sudo.
        with self._warden.stdin as lifeline:
            lifeline.write(os.fsencode(pointer))
        self._warden = None
        Lab.open_labs.remove(self)

    def close(self) -> None:
        """End every process of the lab, and remove its interfaces and its files."""
        self._resources.close()
        for child in self._children:
            child.kill()
        for child in self._children:
            child.wait()
        if self._warden:
            assert self._warden.stdin
            self._warden.stdin.close()
            self._warden.terminate()  # A forked copy of this process may hold the pipe open.
            self._warden.wait()
            self._warden = None
            Lab.open_labs.remove(self)
            shutil.rmtree(self.directory, ignore_errors=True)
        elif running.is_alive(self.directory):
            os.kill(self._pids[0], signal.SIGTERM)
            wait_for(lambda: not self.directory.exists(), "the lab to end", 30)

    def __enter__(self) -> Lab:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        try:
            if error and Lab.on_failure:
                Lab.on_failure(self)
        finally:
            self.close()

    @property
    def blueprint(self) -> Blueprint:
        """The network as it is now."""
        return self.network.blueprint()

    @property
    def config(self) -> dict[str, Any]:
        """The content of the configuration file."""
        return dict(yaml.safe_load(self.config_path.read_text()))

    def edit_config(self, changes: Mapping[str, Any]) -> None:
        """Merge changes into the configuration file. It tells no process."""
        self._write_config(merged(self.config, changes))

    @property
    def coordinators(self) -> list[Address]:
        """Where the coordinators' admin API is reached, from inside the lab or outside."""
        return [self.address(name) for name in self.config["coordinators"]]

    def address(self, name: str, service: str = "listen") -> Address:
        """A process's ``listen``, ``metrics`` or ``dashboard`` address.

        All are reached from outside too, except where a controller listens for switches.
        """
        config = self.config
        host, _, port = (config["coordinators"] | config["controllers"])[name][service].partition(
            ":"
        )
        return Address(host, int(port))

    def pid(self, name: str) -> int:
        """A running control process's pid, as the caller sees it."""
        inner = self.control.inner_pid(name)
        mark = re.compile(rf"^PPid:\t{self._pids[1]}$.*^NSpid:[\t\d]*\t{inner}$", re.M | re.S)
        for status in Path("/proc").glob("[0-9]*/status"):
            with suppress(OSError):
                if mark.search(status.read_text(errors="replace")):
                    return int(status.parent.name)
        raise TrunklineError(f"{name} has just ended; see {self.directory / name}.log")

    def log(self, name: str) -> str:
        """All that a control process, or ``ovs-vswitchd``, has written."""
        path = self.directory / f"{name}.log"
        return path.read_text(errors="replace") if path.exists() else ""

    @property
    def inside(self) -> Namespace:
        """Where the switches and the control plane run."""
        return Namespace(
            "the lab", Path(f"/proc/{self._pids[1]}"), self._environment, self._children
        )

    def host(self, name: str) -> Namespace:
        """A host, in which to run commands."""
        proc = Path(f"/proc/{self._pids[1]}/root/proc/{self.network.inner_pid(name)}")
        return Namespace(name, proc, self._environment, self._children)

    def ofctl(self, command: str, dpid: int, *args: object, stdin: str = "") -> str:
        """Run ``ovs-ofctl`` on a switch, as in ``ofctl("dump-flows", 1, "--no-stats")``."""
        argv = ["ovs-ofctl", "-O", "OpenFlow13", command, bridge_name(dpid), *args]
        return self.inside.run(argv, stdin=stdin).stdout

    def appctl(self, *args: object) -> str:
        """Run ``ovs-appctl``. Switch 1 is the bridge ``s1``, and its port 2 is ``s1-eth2``."""
        return self.inside.run(["ovs-appctl", *args]).stdout

    def vsctl(self, *args: object) -> str:
        """Run ``ovs-vsctl``."""
        return self.inside.run(["ovs-vsctl", *args]).stdout

    def cli(
        self, *args: object, check: bool = True, timeout_s: float = 60.0
    ) -> subprocess.CompletedProcess[str]:
        """Run a ``trunkline`` command from outside, with this lab's configuration."""
        done = subprocess.run(
            [sys.executable, "-m", "trunkline", *map(str, args)],
            env={**os.environ, "TRUNKLINE_CONFIG": str(self.config_path)},
            capture_output=True,
            text=True,
            timeout=timeout_s,
            check=False,
        )
        if check and done.returncode:
            command = " ".join(map(str, args))
            raise TrunklineError(f"`trunkline {command}` failed: {done.stderr or done.stdout}")
        return done

    @cached_property
    def client(self) -> Client:
        """The admin API."""
        from trunkline.client import Client

        client = Client(self.coordinators)
        self._resources.callback(client.close)
        return client

    def status(self) -> Status:
        """The leader's view. It raises while no coordinator answers."""
        return self.client.status()

    def wait_converged(
        self, timeout_s: float = 60.0, *, switches: int | None = None, links: int | None = None
    ) -> Status:
        """Wait for convergence on so many switches and links: by default, all without a fault.

        With BFD it also waits until every working link's session runs at full speed.
        """
        self.wait_for_bfd(timeout_s)
        blueprint, faults = self.blueprint, self.network.faults()
        if switches is None:
            switches = len(set(blueprint.switches) - faults.killed - faults.disconnected)
        broken: set[Port] = set()
        if links is None:
            faulty = [link for link in blueprint.links if faults.condition(*link.ends) != "up"]
            links, broken = len(blueprint.links) - len(faulty), {min(link.ends) for link in faulty}
        deadline = time.monotonic() + timeout_s
        while True:
            try:
                status = self.status()
                # The count alone can be right by chance, when one link is late to come and
                # another late to go.
                if broken and status.converged:
                    broken &= {k.a for k in self.client.topology().links if k.state == "up"}
                    status = self.status()
            except TrunklineError as error:
                seen = str(error)
            else:
                if (
                    status.converged
                    and not broken
                    and (status.switches, status.links) == (switches, links)
                ):
                    return status
                counts = (
                    f"{status.switches} of {switches} switches, {status.links} of {links} links"
                )
                seen = "; ".join([counts, *status.problems])
            for name, state in self.control.states().items():
                if state == "crashed":
                    raise TrunklineError(f"{name} ended by itself:\n{log_tail(self.log(name), 15)}")
            if time.monotonic() > deadline:
                raise TrunklineError(f"the lab did not converge in {timeout_s:g} s: {seen}")
            time.sleep(0.05)

    def wait_for_bfd(self, timeout_s: float = 30.0) -> None:
        """Wait until BFD, if it is on, would quickly see the failure of any working link."""
        wait_for(lambda: not self.network.slow_bfd_ports(), "BFD to come up", timeout_s, 0.05)

    def diagnostics(self) -> str:
        """The faults, the end of each log, and the switches' tables."""
        return describe(self)

    @cached_property
    def _pids(self) -> tuple[int, int]:
        return cast("Identity", remote.Proxy(self.directory, "identity")).pids()

    @property
    def _environment(self) -> dict[str, str]:
        own = {"PATH": prerequisites.search_path(), "LC_ALL": "C.UTF-8", "PYTHONUNBUFFERED": "1"}
        return {**os.environ, **openvswitch.environment(self.directory), **own}

    def _write_config(self, config: Mapping[str, Any]) -> None:
        text = yaml.safe_dump(dict(config), sort_keys=False, default_flow_style=None)
        self.config_path.write_text(text)

    def _start_warden(self, orders: Orders) -> None:
        (self.directory / ORDERS_NAME).write_bytes(pickle.dumps(orders))
        # The warden removes the directory when it fails, so the log is read through this file.
        self._keeper_log = self._resources.enter_context((self.directory / "keeper.log").open("a+"))
        self._warden = subprocess.Popen(
            [sys.executable, "-m", "trunkline.lab", self.directory],
            stdin=subprocess.PIPE,
            stdout=self._keeper_log,
            stderr=self._keeper_log,
            env=self._environment,
            pass_fds=orders.fds,
            start_new_session=True,
        )
        Lab.open_labs.append(self)

    def _build(self, control_plane: bool) -> None:
        try:
            if control_plane:
                self.control.start(*self.control.names("etcd"), *self.control.names("coordinator"))
            self.network.build()
            if control_plane:
                self.control.start(*self.control.names("controller"))
        except remote.LabGoneError:
            self._keeper_log.seek(0)
            reason = log_tail(self._keeper_log.read(), 1)
            raise TrunklineError(f"the lab could not start: {reason}") from None
