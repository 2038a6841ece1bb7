"""Whether a change is worth making."""

from __future__ import annotations

import numpy as np

from trunkline.policies.graph import Floats


def is_gain(before: Floats, after: Floats, margin: float) -> bool:
    """Whether the links' utilizations are lower by ``margin``, compared from the fullest down.

    A gain anywhere counts unless a fuller link pays for it, so a link that nothing can relieve
    does not hide a gain on the others. In overload the margin grows with the load, as noise does.
    """
    before, after = -np.sort(-before), -np.sort(-after)
    change = (after - before) / (margin * np.maximum(before, 1.0))
    decisive = change[(change <= -1) | (change > 0.5)]
    return bool(len(decisive) and decisive[0] < 0)
