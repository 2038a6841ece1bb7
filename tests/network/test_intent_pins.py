"""Pinned paths, on the wire."""

from contextlib import ExitStack
from itertools import pairwise

import pytest

from tests.network.operating import run
from tests.waiting import eventually
from trunkline.lab import Lab, networks

pytestmark = pytest.mark.lab

#: h4 is on switch 3, and h3 on switch 5.
H3, H4 = "10.0.0.3", "10.0.0.4"
_PINGS = 20


def hops_taken(lab):
    """The hops that h4's pings to h3 take, and those that the replies take."""

    def counted():
        frames = {hop: capture.frames() for hop, capture in captures.items()}
        # After the Ethernet header, the label and the IP header comes the ICMP type.
        return [
            {hop for hop in frames if sum(frame[38] == kind for frame in frames[hop]) == _PINGS}
            for kind in (8, 0)
        ]

    faults = lab.network.faults()
    with ExitStack() as running:
        captures = {
            (near.switch, far.switch): running.enter_context(
                lab.traffic.start_capture(near, "vlan and icmp", direction="out")
            )
            for link in lab.blueprint.links
            for near, far in (link.ends, link.ends[::-1])
            if faults.condition(near, far) == "up"
        }
        assert lab.traffic.ping("h4", "h3", _PINGS, interval_s=0.002).lost == 0
        eventually(lambda: not any(len(c.frames()) % _PINGS for c in captures.values()), "tcpdump")
    return counted()


def along(*switches):
    return set(pairwise(switches))


def test_each_direction_takes_its_pinned_path_and_falls_back_while_a_switch_is_gone():
    with Lab.start(networks.pinned_paths(), policy="shortest") as lab:
        lab.wait_converged()
        assert lab.traffic.ping_all() == []
        eventually(
            lambda: {H3, H4} <= {a for h in lab.client.hosts() for a in h.addresses}, "hosts"
        )

        assert "no link 3-4 is known" in run(lab, f"pin {H4} {H3} --path 3,4,7,5", status=2).err
        run(lab, f"pin {H4} {H3} --path 3,6,4,7,5 --name there")
        run(lab, f"pin {H3} {H4} --path 5,2,1,3")
        assert hops_taken(lab) == [along(3, 6, 4, 7, 5), along(5, 2, 1, 3)]
        assert "broken" not in run(lab, "intent").out

        lab.network.kill_switch(4)
        lab.wait_converged()
        assert run(lab, "intent --json").json["broken_pins"] == {"there": "switch 4 is down"}
        assert "broken: switch 4 is down" in run(lab, "intent").out
        assert hops_taken(lab) == [along(3, 1, 2, 5), along(5, 2, 1, 3)]

        lab.network.restart_switch(4)
        lab.wait_converged()
        assert run(lab, "intent --json").json["broken_pins"] == {}
        run(lab, f"unpin {H3} {H4}")
        assert [pin.name for pin in lab.client.intent().intent.pins] == ["there"]
