"""What a verification finds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from trunkline.model.intent import Between
from trunkline.model.topology import Port


class Kind(StrEnum):
    """The promise that a violation breaks."""

    LOOP = "loop"
    BLACK_HOLE = "black-hole"
    #: A packet leaves by a port that should not get it, or not as it was sent.
    WRONG_DELIVERY = "wrong-delivery"
    DUPLICATE = "duplicate"
    ACCESS = "access"
    SEGMENT = "segment"
    PIN = "pin"
    DRAIN = "drain"
    #: A packet meets an action that Trunkline never writes, so nothing can be proved of it.
    UNKNOWN_ACTION = "unknown-action"


@dataclass(frozen=True, slots=True)
class Example:
    """A packet that shows a violation: the arguments of ``trace``, and the same as a command."""

    src: str
    dst: str
    fields: Mapping[str, str]
    failed: tuple[Between, ...]
    packet: str
    command: str


@dataclass(frozen=True, slots=True)
class Violation:
    """All that goes wrong in one way at one switch. ``message`` is about the ``example``.

    ``pairs`` counts the senders and destinations affected; a sender's floods count as one.
    """

    kind: Kind
    switch: int
    message: str
    pairs: int
    example: Example


@dataclass(frozen=True, slots=True)
class Disconnected:
    """Two hosts, by MAC address, that no working links join, or only ``drained`` ones."""

    a: str
    b: str
    drained: bool = False


@dataclass(frozen=True, slots=True)
class Unprotected:
    """A link whose failure does harm until a controller reacts. ``avoidable`` is a violation."""

    a: Port
    b: Port
    avoidable: bool
    reason: str


@dataclass(frozen=True, slots=True)
class Verdict:
    """It has ``passed`` if there is no violation and it is ``complete``: no switch is unreadable.

    ``pairs`` counts ordered pairs of hosts, and ``failures_tried`` the links that were failed.
    """

    passed: bool
    complete: bool
    switches: int
    hosts: int
    pairs: int
    violations: tuple[Violation, ...] = ()
    unreadable: tuple[int, ...] = ()
    disconnected: tuple[Disconnected, ...] = ()
    broken_pins: Mapping[str, str] = field(default_factory=dict)
    failures_tried: int = 0
    unprotected: tuple[Unprotected, ...] = ()
    notes: tuple[str, ...] = ()
