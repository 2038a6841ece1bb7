"""Steady rates from noisy measurements, and the rates that TCP flows would settle at."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from trunkline.policies.graph import Floats
from trunkline.policies.solver.trees import Mask

#: A measurement further than this from the average is a new rate, and not noise.
_JUMP = 0.12
#: The average is over about this many measurements.
_WINDOW = 6
#: A rate counts as new until it has been measured this many times.
SETTLED = 3


class Estimates(NamedTuple):
    """Average rates, and the number of measurements behind each."""

    rate_bps: Floats
    samples: Floats

    @property
    def is_new(self) -> Mask:
        """The rates that have just changed."""
        return self.samples < SETTLED

    def updated(self, measured_bps: Floats, trifle_bps: float) -> Estimates:
        """With one more measurement. A change under ``trifle_bps`` is never a new rate."""
        error_bps = measured_bps - self.rate_bps
        jumped = np.abs(error_bps) > _JUMP * np.maximum(measured_bps, self.rate_bps)
        is_new = jumped & (np.abs(error_bps) > trifle_bps)
        samples = np.where(is_new, 1.0, np.minimum(self.samples + 1, _WINDOW))
        rate_bps = np.where(jumped, measured_bps, self.rate_bps + error_bps / samples)
        return Estimates(rate_bps, samples)


def fair_rates(crosses: Mask, room_bps: Floats) -> Floats:
    """The max-min fair rates of greedy flows. ``crosses`` is ``[flow, link]``."""
    used = crosses.any(axis=0)
    crosses, room_bps = crosses[:, used], np.maximum(room_bps[used], 0.0)
    rate_bps = np.zeros(len(crosses))
    growing = np.ones(len(crosses), dtype=bool)
    while growing.any():
        count = crosses[growing].sum(axis=0)
        share_bps = np.where(count > 0, room_bps / np.maximum(count, 1), np.inf)
        stopped = growing & crosses[:, share_bps == share_bps.min()].any(axis=1)
        rate_bps[stopped] = share_bps.min()
        room_bps = np.maximum(room_bps - rate_bps[stopped] @ crosses[stopped], 0.0)
        growing &= ~stopped
    return rate_bps
