"""How a message quotes what a user wrote, and suggests what was meant."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

from trunkline.model.text import printable

_LONGEST_QUOTE = 70
_MOST_LISTED = 20


def quoted(text: str) -> str:
    """Quote a value, shortened and with its control characters escaped."""
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "..."
    return f"'{printable(text)}'"


def listed(names: Iterable[str], most: int = _MOST_LISTED) -> str:
    """Join the first names, and count the others."""
    rest = iter(names)
    shown = ", ".join(printable(name[:_LONGEST_QUOTE]) for name in islice(rest, most))
    more = sum(1 for _ in rest)
    return f"{shown} and {more} more" if more else shown


def suggestion(word: str, known: Iterable[str]) -> str:
    """The fix for an unknown word: the nearest known one, or else the choice."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word[:_LONGEST_QUOTE].casefold(), by_folded, n=1)
    if nearest:
        return f"did you mean {quoted(by_folded[nearest[0]])}?"
    return f"use one of {listed(by_folded.values())}"
