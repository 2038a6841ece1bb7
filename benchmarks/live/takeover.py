"""Times a takeover on the wire, where the switches tell the standby that it is their master."""

from __future__ import annotations

import re
import time
from collections.abc import Callable

from benchmarks.live.pings import PATIENCE_S
from trunkline.lab import Lab
from trunkline.lab.capture import Capture
from trunkline.lab.commands import wait_for
from trunkline.model.views import DomainStatus

# A TCP payload that begins with an OpenFlow 1.3 role reply, whose role is master. Open vSwitch
# sends each message in a segment of its own.
_PAYLOAD = "((tcp[12] & 0xf0) >> 2)"
_NOW_MASTER = f"tcp[{_PAYLOAD}:4] = 0x04190018 and tcp[{_PAYLOAD} + 8:4] = 2"
_TIME_AND_SENDER = re.compile(r"^([\d.]+) IP (\S+) >", re.M)


def takeover_s(lab: Lab, domain: DomainStatus, fault: Callable[[str], object]) -> float:
    """The time from a fault of the master until the last switch has accepted the standby.

    The kernel stamps the replies, so nothing has to poll the processes that are being timed.
    """
    assert domain.master is not None
    expression = f"tcp dst port {lab.address(domain.standbys[0]).port} and {_NOW_MASTER}"
    path = lab.directory / "takeover.pcap"
    with Capture(lab.inside, "lo", expression, "in", path) as capture:
        began_s = time.time()
        fault(domain.master)
        wait_for(
            lambda: len(capture.frames()) >= domain.switches,
            f"the switches of {domain.name} to accept {domain.standbys[0]}",
            PATIENCE_S,
            poll_s=0.05,
        )
    listing = lab.inside.run(["tcpdump", "-ttnqr", path]).stdout
    first_s = {sender: float(at) for at, sender in reversed(_TIME_AND_SENDER.findall(listing))}
    return max(first_s.values()) - began_s
