"""Finds the lab that ``trunkline lab up`` left running. Admin commands import this: keep it light.

A symbolic link points at the lab's directory, which is locked for as long as the lab lives.
"""

from __future__ import annotations

import fcntl
import os
from pathlib import Path

CONFIG_NAME = "trunkline.yaml"


def pointer() -> Path:
    """Where the link is. Set ``TRUNKLINE_LAB`` to another path to run a second lab."""
    return Path(os.environ.get("TRUNKLINE_LAB") or "/run/trunkline-lab").absolute()


def is_alive(directory: Path) -> bool:
    """Whether a lab still runs in this directory."""
    try:
        fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    except OSError:
        return False
    try:
        fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(fd)
    return False


def config_of_running_lab() -> Path | None:
    """The running lab's configuration file, or None if no lab runs."""
    link = pointer()
    return link.resolve() / CONFIG_NAME if is_alive(link) else None
