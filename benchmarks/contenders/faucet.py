"""Faucet, with the whole network as one stack."""

from __future__ import annotations

import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, ClassVar

import yaml

from benchmarks.live.pings import PATIENCE_S
from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint, bridge_name
from trunkline.lab.commands import wait_for
from trunkline.lab.deployment import FIRST_OPENFLOW_PORT, LOOPBACK
from trunkline.lab.diagnostics import log_tail
from trunkline.model.errors import TrunklineError

VERSION = "1.10.12"
#: Faucet needs an older os-ken than Trunkline does, so it cannot share an environment.
HOME = Path(__file__).resolve().parents[2] / ".tools" / f"faucet-{VERSION}"
#: With a beacon every second, Faucet's stack ports flap.
_BEACON = {"send_interval": 5, "max_per_interval": 100}
_STACK_STATE = re.compile(r" (s\d+) Stack Port (\d+) state (\w+)")
_STEADY_S = 3.0


class Faucet:
    """One process for all switches. Making one installs Faucet, if that is still to do."""

    name: ClassVar[str] = "Faucet"
    cuts: ClassVar[int] = 1

    def __init__(self) -> None:
        if not (stamp := HOME / "installed").exists():
            print(f"Installing Faucet {VERSION} into {HOME}", flush=True)
            _install_step(sys.executable, "-m", "venv", "--clear", HOME)
            _install_step(HOME / "bin" / "python", "-m", "pip", "install", f"faucet=={VERSION}")
            stamp.touch()

    def start(self, lab: Lab) -> list[int]:
        """It is ready once it has loaded its configuration and listens."""
        config = lab.directory / "faucet.yaml"
        config.write_text(yaml.safe_dump(_configuration(lab.blueprint)))
        environment = {
            **lab.inside.environment,
            "PATH": f"{HOME / 'bin'}:{lab.inside.environment['PATH']}",
            "PYTHONPATH": "",
            "FAUCET_CONFIG": str(config),
            "FAUCET_LOG": "STDERR",
            "FAUCET_EXCEPTION_LOG": "STDERR",
            "FAUCET_PROMETHEUS_ADDR": LOOPBACK,
        }
        argv = [
            HOME / "bin" / "faucet",
            f"--ryu-ofp-listen-host={LOOPBACK}",
            f"--ryu-ofp-tcp-listen-port={FIRST_OPENFLOW_PORT}",
        ]
        with (lab.directory / "faucet.log").open("w") as log:
            # Linux shares processor time out by session, and each of Trunkline's processes has one.
            process = lab.inside.spawn(
                argv, env=environment, stdout=log, stderr=log, start_new_session=True
            )

        def is_ready() -> bool:
            if process.poll() is not None:
                raise TrunklineError(f"Faucet ended:\n{log_tail(lab.log('faucet'), 15)}")
            loaded = lab.log("faucet").count("Add new datapath") >= len(lab.blueprint.switches)
            listeners = ["ss", "-Hltn", f"sport = :{FIRST_OPENFLOW_PORT}"]
            return loaded and bool(lab.inside.run(listeners).stdout)

        wait_for(is_ready, "Faucet to start", PATIENCE_S, poll_s=0.2)
        return [FIRST_OPENFLOW_PORT]

    def settle(self, lab: Lab) -> None:
        """Wait until both ends of every link of the stack are up, and have stayed so.

        This reads the log, because serving its metrics would take Faucet's time.
        """
        ends = 2 * len(lab.blueprint.links)

        def is_steady() -> bool:
            changes = _STACK_STATE.findall(lab.log("faucet"))
            states = {(switch, port): state for switch, port, state in changes}
            if list(states.values()).count("UP") < ends:
                return False
            time.sleep(_STEADY_S)
            return _STACK_STATE.findall(lab.log("faucet")) == changes

        what = "Faucet's stack to stay up; it flaps when it is short of processor time"
        wait_for(is_steady, what, PATIENCE_S, poll_s=0.5)
        if flaps := lab.log("faucet").count("state GONE"):
            print(f"  Faucet's stack ports flapped {flaps} times; a busy machine is unfair to it")


def _configuration(blueprint: Blueprint) -> dict[str, Any]:
    """One VLAN, and a stack whose root is the first trunk switch."""
    interfaces: dict[int, dict[int, object]] = {dpid: {} for dpid in blueprint.switches}
    for link in blueprint.links:
        for near, far in (link.ends, link.ends[::-1]):
            peer = {"dp": bridge_name(far.switch), "port": far.number}
            interfaces[near.switch][near.number] = {"stack": peer}
    for host in blueprint.hosts:
        interfaces[host.port.switch][host.port.number] = {"native_vlan": "hosts"}
    switches: dict[str, dict[str, object]] = {
        bridge_name(dpid): {
            "dp_id": dpid,
            "hardware": "Open vSwitch",
            "lldp_beacon": dict(_BEACON),
            "interfaces": ports,
        }
        for dpid, ports in interfaces.items()
    }
    switches[bridge_name(blueprint.switches[0])]["stack"] = {"priority": 1}
    return {"vlans": {"hosts": {"vid": 100}}, "dps": switches}


def _install_step(*argv: str | Path) -> None:
    done = subprocess.run(argv, capture_output=True, text=True, check=False)
    if done.returncode:
        raise TrunklineError(
            f"cannot install Faucet:\n{log_tail(done.stdout + done.stderr, 5)}\n"
            "mend that, or leave Faucet out with --contender trunkline --contender static"
        )
