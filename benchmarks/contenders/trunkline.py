"""Trunkline as the lab deploys it, with the default policy."""

from __future__ import annotations

from typing import ClassVar

from benchmarks.live.faults import wait_until
from benchmarks.live.pings import PATIENCE_S
from trunkline.lab import Lab


class Trunkline:
    """A coordinator with its etcd, and two controllers that are each other's standby."""

    name: ClassVar[str] = "Trunkline"
    cuts: ClassVar[int] = 3

    def start(self, lab: Lab) -> list[int]:
        """It is ready once each domain has a master and a standby."""
        lab.control.start(*lab.control.names())
        wait_until(
            lab,
            lambda status: status.converged and all(domain.standbys for domain in status.domains),
            "Trunkline to start",
            poll_s=0.1,
        )
        return [lab.address(name).port for name in lab.control.names("controller")]

    def settle(self, lab: Lab) -> None:
        """Wait for convergence."""
        lab.wait_converged(PATIENCE_S)
