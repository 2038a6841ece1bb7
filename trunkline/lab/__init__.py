"""Emulated networks on Mininet and Open vSwitch, with traffic and faults."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from trunkline.lab.lab import Lab

__all__ = ["Lab"]


def __getattr__(name: str) -> object:
    # Every admin command imports this package to find a running lab, and should not pay for Lab.
    if name == "Lab":
        from trunkline.lab.lab import Lab

        return Lab
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
