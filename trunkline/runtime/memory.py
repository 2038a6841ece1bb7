"""Keeps Python's cycle collector from stalling a process that holds large tables."""

import gc


def collect_garbage_seldom() -> None:
    """By default, building a table of a million tuples walks all of them again and again.

    Tables hold no cycles, so reference counting frees them whenever the collector runs.
    """
    gc.set_threshold(50_000, 20, 100)
