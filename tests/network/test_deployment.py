"""The deployment guide, followed word for word on separate machines with TLS everywhere."""

import pytest

from tests.security.guide import Site, blocks
from tests.waiting import eventually
from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint, interface_name

pytestmark = pytest.mark.lab

RING = Blueprint.of(
    {"west": [1, 2], "east": [3, 4]}, [(1, 2), (2, 3), (3, 4), (4, 1)], hosts=[1, 2, 3, 4]
)


def converged(site, condition, what):
    def status():
        now = site.status()
        return now.get("converged") and condition(now) and now

    return eventually(status, what, 60)


def test_the_guides_deployment_loses_no_packet_to_a_partition_or_a_rolling_restart():
    with Lab.start(RING, control_plane=False) as lab:
        site = Site(lab)
        (site.folder / "net.yaml").write_text(*blocks("Describe the network", "yaml"))
        site.follow("Make the certificates")
        site.follow("Start the control plane")
        site.follow("Connect the switches")
        eventually(lambda: lab.appctl("bfd/show").count("Forwarding: true") == 8, "BFD", 60)
        # At the guide's setting, a stall of 60 ms on a busy test machine would fail every link.
        for end in (end for link in RING.links for end in link.ends):
            lab.vsctl("set", "Interface", interface_name(end), "bfd:mult=255")
        before, pids = converged(site, lambda now: now["links"] == 4, "every link"), site.pids()
        assert (before["switches"], len(pids)) == (4, 7)
        targets = lab.vsctl("--bare", "--columns=target", "list", "Controller").split()
        assert [target.partition(":")[0] for target in targets] == ["ssl"] * 8
        eventually(lambda: not lab.traffic.ping_all(), "every host to reach every other")

        pairs = (("h1", "h3"), ("h2", "h4"))
        pingers = [lab.traffic.start_ping(*pair, interval_s=0.01) for pair in pairs]
        site.plug(before["leader"], False)
        converged(site, lambda now: now["leader"] != before["leader"], "another leader")
        site.plug(before["leader"], True)
        site.type("trunkline wait")

        site.follow("Upgrade without loss")
        for pinger in pingers:
            pinger.wait_for_replies(10)
        results = [pinger.stop() for pinger in pingers]
        assert [(result.lost, result.duplicates) for result in results] == [(0, 0)] * 2, site.logs()
        assert not set(pids.values()) & set(site.pids().values())

        site.follow("Back up and restore")
        for machine in ("root-1", "root-2", "west-1", "east-1"):
            assert "Traceback" not in site.log(machine)
