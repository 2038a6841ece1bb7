"""The readings of repeated trials, gathered by name and printed beside their targets."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from benchmarks.figures import Report, Spread
from trunkline.lab.ping import PingResult


class Reading(NamedTuple):
    """One trial's value of a figure. One without a unit is a count of things gone wrong."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None


def duration(name: str, seconds: float, at_most_s: float | None = None) -> Reading:
    """A time, in milliseconds."""
    return Reading(name, seconds * 1e3, "ms", None if at_most_s is None else at_most_s * 1e3)


def damage(
    pings: PingResult, *, most_lost: int | None = None, longest_gap_s: float | None = None
) -> list[Reading]:
    """What a stream of pings suffered."""
    return [
        duration("longest gap between replies", pings.longest_gap_s, longest_gap_s),
        Reading("pings lost", pings.lost, at_most=most_lost),
    ]


def print_readings(report: Report, readings: Iterable[Reading]) -> None:
    """Judge a time by its median, and a count by the worst trial."""
    values = defaultdict(list)
    for name, value, unit, at_most in readings:
        values[name, unit, at_most].append(value)
    for (name, unit, at_most), each in values.items():
        if unit or len(each) == 1:
            report.figure(name, Spread.of(each), unit, at_most=at_most)
        else:
            report.figure(f"{name}, the most of {len(each)} trials", max(each), at_most=at_most)
