"""The bounded history of each trunk's load, by flow."""

from __future__ import annotations

import heapq
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

from trunkline.model.topology import Port
from trunkline.model.traffic import FlowKey
from trunkline.model.views import FlowView
from trunkline.web.source import Reading

WINDOW_S = 300.0
#: A chart cannot tell more apart. The lighter flows count only in the total.
FLOWS_PER_DIRECTION = 6


class Load(NamedTuple):
    """All the traffic on one direction of a trunk, and the heaviest flows in it."""

    total_bps: float
    flows_bps: Mapping[FlowKey, float]


class Sample(NamedTuple):
    """The load of each trunk direction, by the port that it leaves by."""

    unix_time_s: float
    loads: Mapping[Port, Load]


class LoadHistory:
    """The samples of the last ``WINDOW_S``."""

    def __init__(self) -> None:
        self._samples: deque[Sample] = deque()

    def add(self, reading: Reading, unix_time_s: float) -> None:
        """Take a sample, and drop those that have left the window."""
        samples = self._samples
        # The clock may have been set back.
        while samples and samples[-1].unix_time_s >= unix_time_s:
            samples.pop()
        while samples and samples[0].unix_time_s <= unix_time_s - WINDOW_S:
            samples.popleft()
        samples.append(Sample(unix_time_s, _loads(reading)))

    def since(self, unix_time_s: float) -> list[Sample]:
        """The later samples, the oldest first."""
        return [sample for sample in self._samples if sample.unix_time_s > unix_time_s]


def _loads(reading: Reading) -> dict[Port, Load]:
    crossing: defaultdict[Port, list[FlowView]] = defaultdict(list)
    for flow in reading.flows:
        for port in flow.trunks:
            crossing[port].append(flow)
    loads = {}
    for link in reading.topology.links:
        if link.trunk:
            for port, total_bps in ((link.a, link.forward_bps), (link.b, link.reverse_bps)):
                top = heapq.nlargest(FLOWS_PER_DIRECTION, crossing[port], lambda f: f.rate_bps)
                loads[port] = Load(total_bps, {f.key: f.rate_bps for f in top if f.rate_bps})
    return loads
