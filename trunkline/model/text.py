"""How names and quantities are written for people."""

from __future__ import annotations


def printable(text: str) -> str:
    """Escape control characters, so that a name cannot move a cursor or forge a log line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(count: int, noun: str) -> str:
    """A number and its noun: ``1 link``, ``2 switches``."""
    plural = "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}{'' if count == 1 else plural}"


def format_rate(rate_bps: float) -> str:
    """Write a rate such as ``19.1 Mbit/s``."""
    for unit, size in (("Tbit/s", 1e12), ("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3)):
        if rate_bps >= size:
            return f"{rate_bps / size:.1f} {unit}"
    return f"{rate_bps:.0f} bit/s"
