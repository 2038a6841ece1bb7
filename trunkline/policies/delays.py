"""Steady link delays from noisy samples, and the rule for leaving a path because of its delay."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from trunkline.model.topology import Network, Path, Port
from trunkline.policies.frontier import meets
from trunkline.policies.graph import Floats, Graph

#: How far samples of an unchanged delay stray.
NOISE_S = 1e-3
#: A path is left for another only if that is this much inside the bound, or this much faster.
_MARGIN_S = 2 * NOISE_S

_STEP_S = 4 * NOISE_S
_SMOOTHING = 0.15
_QUEUEING_UTILIZATION = 0.85


class _Estimate(NamedTuple):
    held_s: float
    average_s: float
    sample_s: float


@dataclass(frozen=True)
class Delays:
    """What each link's delay is taken to be.

    It follows a step in the samples at the second sample, and a drift once it exceeds the noise.
    A full link's delay is mostly the queue of the traffic being routed. To flee from that would
    only take the queue along, so there a sample can lower the estimate but not raise it.
    """

    estimates: Mapping[Port, _Estimate] = field(default_factory=dict)

    def updated(self, network: Network) -> Delays:
        """The estimates after the samples in ``network``."""
        estimates = {}
        for port, link in network.links.items():
            sample_s = link.delay_s
            held_s, average_s, last_s = self.estimates.get(port, (sample_s, sample_s, sample_s))
            # A delay is measured there and back, so a queue in either direction is in it.
            back = network.links.get(link.dst, link)
            if any(
                one.load_bps >= _QUEUEING_UTILIZATION * one.capacity_bps for one in (link, back)
            ):
                sample_s = min(sample_s, average_s)
            if abs(sample_s - average_s) <= _STEP_S:
                average_s += _SMOOTHING * (sample_s - average_s)
            elif (last_s - average_s) / (sample_s - average_s) > 0.5:
                average_s = sample_s
            if abs(average_s - held_s) > NOISE_S:
                held_s = average_s
            estimates[port] = _Estimate(held_s, average_s, sample_s)
        return Delays(estimates)

    def per_link(self, graph: Graph) -> Floats:
        """The delay of each link of ``graph``."""
        return np.array([self.estimates[port].held_s for port in graph.ports])

    def of(self, path: Path) -> float:
        """The delay of a path."""
        return sum(self.estimates[port].held_s for port in path)

    def well_within(self, path: Path, bound_s: float) -> bool:
        """Whether ``path`` meets the bound so clearly that noise will not drive traffic off it."""
        return self.of(path) <= max(bound_s - _MARGIN_S, bound_s / 2)

    def tolerates(self, path: Path, best: Path, bound_s: float) -> bool:
        """Whether traffic may stay on ``path``: it meets the bound, or ``best`` is no real help."""
        delay_s, best_s = self.of(path), self.of(best)
        if meets(delay_s, bound_s):
            return True
        return not meets(best_s, bound_s) and delay_s < best_s + _MARGIN_S
