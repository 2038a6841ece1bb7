"""A lab's private Open vSwitch daemons."""

from __future__ import annotations

import socket
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from trunkline.lab import linux
from trunkline.lab.blueprint import bridge_name
from trunkline.lab.commands import run, wait_for
from trunkline.model.topology import Port

_SEND_BUFFER_BYTES = 64 << 20
_RECEIVE_BUFFER_BYTES = 512 << 10
_WORDS_PER_CALL = 20_000
# Flow counters are as old as max-revalidator, in milliseconds; the default is 500.
_SETUP = """--timeout=10 -- init -- set Open_vSwitch . other_config:max-revalidator=100
    -- create QoS type=linux-noop"""


def environment(directory: Path) -> dict[str, str]:
    """The variables that point Open vSwitch's programs at a lab's own daemons."""
    return {f"OVS_{kind}DIR": str(directory / "ovs") for kind in ("RUN", "LOG", "DB", "SYSCONF")}


def vsctl(commands: Sequence[Sequence[str]]) -> str:
    """Run commands in as few transactions as a command line allows. None is split."""
    calls: list[list[str]] = []
    for command in commands:
        if not calls or len(calls[-1]) > _WORDS_PER_CALL:
            calls.append([])
        calls[-1] += command if command[0] == "--" else ["--", *command]
    return "".join(run("ovs-vsctl", "--timeout=120", *call) for call in calls)


class OpenVSwitch:
    """An ``ovsdb-server`` and an ``ovs-vswitchd``, which end with the lab's namespaces."""

    def __init__(self, directory: Path) -> None:
        self.datapath = "kernel" if Path("/sys/module/openvswitch").exists() else "user"
        home = directory / "ovs"
        home.mkdir(mode=0o700)
        database, address = home / "conf.db", home / "db.sock"
        run("ovsdb-tool", "create", str(database))
        self._server = _daemon(directory, "ovsdb-server", database, f"--remote=punix:{address}")
        wait_for(address.exists, "ovsdb-server to start")
        #: A QoS record that makes Open vSwitch leave a port's queues to the lab.
        self.hands_off_qos = run("ovs-vsctl", "--no-wait", "--retry", *_SETUP.split()).strip()
        self._switch = _daemon(directory, "ovs-vswitchd")
        wait_for(lambda: any(home.glob("ovs-vswitchd.*.ctl")), "ovs-vswitchd to start")

    def widen_send_buffer(self, port: Port) -> bool:
        """Keep full queues on some ports from blocking the rest. Returns whether that worked.

        The userspace datapath sends everything through one socket, and a frame counts against
        that socket's buffer for as long as it waits in a shaped queue.
        """
        if self.datapath == "kernel":
            return True
        # The socket is made when the first frame is sent.
        frame = f"in_port=controller packet={'00' * 60} actions=output:{port.number}"
        run("ovs-ofctl", "-O", "OpenFlow13", "packet-out", bridge_name(port.switch), frame)
        return self._widen(linux.SO_SNDBUFFORCE, _SEND_BUFFER_BYTES, of_ports=False)

    def widen_receive_buffers(self) -> None:
        """Let some 400 frames wait at each port while the datapath waits for a processor.

        The default holds 90, and what overflows is dropped whatever its class.
        """
        self._widen(linux.SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES, of_ports=True)

    def _widen(self, option: int, size_bytes: int, *, of_ports: bool) -> bool:
        """Resize the daemon's own packet sockets, as the defaults are the whole machine's."""
        widened = False
        for fd in Path(f"/proc/{self._switch.pid}/fd").iterdir():
            with suppress(OSError):
                if not str(fd.readlink()).startswith("socket:"):
                    continue
                copy = linux.copy_descriptor(self._switch.pid, int(fd.name))
                with socket.socket(fileno=copy) as own:
                    if own.family == socket.AF_PACKET and bool(own.getsockname()[0]) == of_ports:
                        own.setsockopt(socket.SOL_SOCKET, option, size_bytes)
                        widened = True
        return widened


def _daemon(directory: Path, program: str, *args: object) -> subprocess.Popen[bytes]:
    # The switches stand in for hardware, which does not wait while a solver has the processor.
    argv = ["nice", "-n", "-10", program, *map(str, args), "--pidfile", "-vsyslog:off"]
    with (directory / f"{program}.log").open("ab") as log:
        daemon = subprocess.Popen(
            argv, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
    # Most kernels share the processor among sessions first, and apply niceness only within one.
    with suppress(OSError):
        Path(f"/proc/{daemon.pid}/autogroup").write_text("-10")
    return daemon
