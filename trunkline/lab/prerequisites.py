"""What the lab needs from the machine, and how to get what is missing."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys

from trunkline.model.errors import TrunklineError

_PACKAGE_BY_PROGRAM = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "mnexec": "mininet",
    "etcd": "etcd-server",
    "iperf3": "iperf3",
    "ip": "iproute2",
    "tc": "iproute2",
    "ss": "iproute2",
    "ethtool": "ethtool",
    "nft": "nftables",
    "ping": "iputils-ping",
    "tcpdump": "tcpdump",
}


def search_path() -> str:
    """PATH with the system's directories, which ``su`` leaves out."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def missing() -> str | None:
    """Why a lab cannot run here, with the fix, or None if it can."""
    if sys.platform != "linux":
        return "the lab needs Linux network namespaces; run it in a Linux virtual machine"
    reasons = []
    absent = [name for name in _PACKAGE_BY_PROGRAM if not shutil.which(name, path=search_path())]
    if absent:
        packages = " ".join(dict.fromkeys(_PACKAGE_BY_PROGRAM[name] for name in absent))
        reasons.append(f"{', '.join(absent)} (run `sudo apt-get install {packages}`)")
    if not importlib.util.find_spec("mininet"):
        reasons.append("Mininet's Python package (install Trunkline as `trunkline[lab]`)")
    if os.geteuid():
        reasons.append("root, to make network namespaces (run the command with sudo)")
    return f"the lab needs {' and '.join(reasons)}" if reasons else None


def require() -> None:
    """Fail unless a lab can run here."""
    if reason := missing():
        raise TrunklineError(reason)
