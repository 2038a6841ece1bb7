"""Finds the programs that the tests drive."""

import os
import shutil

import pytest


def program(*names):
    """The first of these on PATH. Without one the test is skipped, or in CI fails."""
    if found := next(filter(None, map(shutil.which, names)), None):
        return found
    give_up = pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip
    return give_up(f"{names[0]} is not on PATH; ./run test installs it")
