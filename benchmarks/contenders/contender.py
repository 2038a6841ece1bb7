"""What the comparison needs of each contender."""

from __future__ import annotations

from typing import ClassVar, Protocol

from trunkline.lab import Lab


class Contender(Protocol):
    """Controls one lab, which starts with empty switches and no control plane."""

    name: ClassVar[str]
    #: How often one lab's busy trunk is cut. Short outages vary most, and cost least to repeat.
    cuts: ClassVar[int]

    def start(self, lab: Lab) -> list[int]:
        """Get ready for the switches, and return the OpenFlow ports that they are to connect to."""

    def settle(self, lab: Lab) -> None:
        """Wait until every link is known to work, so that no figure catches it unprepared."""
