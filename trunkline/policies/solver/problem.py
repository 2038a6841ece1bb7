"""The splitting problem, and the bound that any prices on its links prove."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trunkline.policies.graph import Floats, Graph, Indices
from trunkline.policies.solver.trees import Forest, distances

#: In egresses times links: all pairs of about 50 switches.
_SMALL = 10_000


@dataclass(frozen=True)
class Problem:
    """Traffic to route, all of which can reach its egress, on top of a load that cannot move."""

    graph: Graph
    demand_bps: Floats
    fixed_bps: Floats

    @cached_property
    def egresses(self) -> Indices:
        """The switches that traffic goes to."""
        return np.flatnonzero(self.demand_bps.any(axis=1))

    @property
    def is_small(self) -> bool:
        """Whether solving it to the end takes only a moment."""
        return len(self.egresses) * len(self.graph.links) <= _SMALL

    def utilization(self, trees: Forest) -> Floats:
        """Each link's utilization when the traffic follows ``trees``."""
        load_bps = self.fixed_bps + trees.load_bps(self.graph, self.demand_bps)
        utilization: Floats = load_bps / self.graph.capacity_bps
        return utilization

    def lower_bound(self, price: Floats) -> float:
        """A maximum utilization that no routing can beat, whatever ``price`` (per bit) is.

        This is weak duality. At utilization U the links earn at most U x price x capacity, and
        every demand must pay at least the price of its cheapest path.
        """
        floor = float((self.fixed_bps / self.graph.capacity_bps).max())
        if not price.any():
            return floor
        egresses, capacity_bps = self.egresses, self.graph.capacity_bps
        # To Dijkstra a link of cost 0 is no link.
        price = price + 1e-12 * (price @ capacity_bps) / capacity_bps.sum()
        demand_bps = self.demand_bps[egresses]
        cheapest = np.where(demand_bps > 0, distances(self.graph, egresses, price), 0.0)
        paid = (demand_bps * cheapest).sum() + price @ self.fixed_bps
        return max(floor, float(paid / (price @ capacity_bps)))
