"""How names and quantities are written for people."""

from __future__ import annotations


def printable(text: str) -> str:
    """Escape control characters, so that a name cannot move a cursor or forge a log line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def format_rate(rate_bps: float) -> str:
    """Write a rate such as ``19.1 Mbit/s``."""
    for unit, size in (("Tbit/s", 1e12), ("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3)):
        if rate_bps >= size:
            return f"{rate_bps / size:.1f} {unit}"
    return f"{rate_bps:.0f} bit/s"
