"""Repeated measurements, their ratios to a baseline, and how both are printed."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import median


@dataclass(frozen=True)
class Spread:
    """The median of some measurements, and their range."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: Iterable[float]) -> Spread:
        """The spread of one measurement or more."""
        values = sorted(samples)
        return cls(median(values), values[0], values[-1])

    def __truediv__(self, other: Spread) -> Spread:
        """The ratio of the medians, and the widest range that the samples allow."""
        return Spread(self.median / other.median, self.low / other.high, self.high / other.low)

    def text(self, unit: str = "") -> str:
        """Such as ``1.2 s (1.1 to 1.4)``."""
        rounded = (float(f"{value:.3g}") for value in (self.median, self.low, self.high))
        middle, low, high = (f"{value:,.10g}" for value in rounded)
        return f"{middle} {unit}".strip() + ("" if low == high else f" ({low} to {high})")


class Report:
    """Prints figures as they come. ``holds`` is whether every target so far is met."""

    def __init__(self) -> None:
        self.holds = True

    def heading(self, text: str) -> None:
        """Start a group of figures."""
        print(f"\n{text}", flush=True)

    def figure(
        self,
        name: str,
        value: Spread | float,
        unit: str = "",
        *,
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> None:
        """Print a figure, and whether its median meets its target if it has one."""
        spread = value if isinstance(value, Spread) else Spread.of([value])
        verdict = ""
        for words, limit, sign in (("at least", at_least, 1), ("at most", at_most, -1)):
            if limit is not None:
                met = sign * spread.median >= sign * limit
                self.holds &= met
                verdict += f"  {words} {limit:g}: {'met' if met else 'MISSED'}"
        print(f"  {name:<54} {spread.text(unit):<30}{verdict}".rstrip(), flush=True)


def hardware() -> str:
    """The machine, in one line."""
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = found[1] if found else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"
