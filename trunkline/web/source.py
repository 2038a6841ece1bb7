"""What the dashboard needs from the process that serves it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

from trunkline.model.control import Event
from trunkline.model.views import FlowView, HostView, Inspection, Status, Topology


@dataclass(frozen=True, slots=True)
class Reading:
    """The network at one moment, as ``coordinator`` knows it.

    One that does not lead has only a status, and the leader's dashboard if the file gives it.
    """

    coordinator: str
    status: Status
    topology: Topology = field(default_factory=Topology)
    hosts: tuple[HostView, ...] = ()
    flows: tuple[FlowView, ...] = ()
    events: tuple[Event, ...] = ()
    leader_dashboard: str = ""

    @property
    def leads(self) -> bool:
        """Whether the coordinator leads."""
        return self.status.leader == self.coordinator


class Source(Protocol):
    """A coordinator, as the dashboard sees it."""

    def read(self) -> Reading:
        """What is known now, without asking any switch."""

    async def inspect(self) -> Inspection:
        """Read every switch's tables. Raises TrunklineError unless this coordinator leads."""
