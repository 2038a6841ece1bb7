"""The gravity model: demands for a topology that comes with none."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from trunkline.model.errors import InputError
from trunkline.model.topology import Network
from trunkline.model.traffic import Demand

MAX_GRAVITY_SWITCHES = 2500


def gravity_demands(network: Network) -> tuple[Demand, ...]:
    """A demand between every two edge switches that can reach each other.

    It is proportional to the product of the capacities attached to the two. The scale is such
    that one least-hop route for each pair would just fill the fullest link.
    """
    if len(network.switches) > MAX_GRAVITY_SWITCHES:
        raise InputError(
            f"the gravity model takes at most {MAX_GRAVITY_SWITCHES:,} switches, and this "
            f"network has {len(network.switches):,}; give the demands in a CSV file"
        )
    dpids = list(network.switches)
    index = {dpid: position for position, dpid in enumerate(dpids)}
    capacity_bps = np.zeros((len(dpids), len(dpids)))
    for link in network.links.values():
        capacity_bps[index[link.src.switch], index[link.dst.switch]] += link.capacity_bps
    if not capacity_bps.any():
        return ()
    hops, before = shortest_path(csr_array(capacity_bps), unweighted=True, return_predecessors=True)
    mass = capacity_bps.sum(axis=1) * [switch.has_edge for switch in network.switches.values()]
    rates = np.where(before >= 0, np.outer(mass, mass), 0.0)
    if not rates.any():
        return ()
    rates /= _fullest(rates, hops, before, capacity_bps)
    return tuple(
        Demand(src, dst, rate_bps)
        for src, row in zip(dpids, rates.tolist(), strict=True)
        for dst, rate_bps in zip(dpids, row, strict=True)
        if rate_bps
    )


def _fullest(
    rates: NDArray[np.float64],
    hops: NDArray[np.float64],
    before: NDArray[np.int32],
    capacity_bps: NDArray[np.float64],
) -> float:
    """The highest utilization on the shortest-path trees, summed from their leaves inward."""
    sources, nodes = np.nonzero(before >= 0)
    order = np.argsort(-hops[sources, nodes], kind="stable")
    sources, nodes = sources[order], nodes[order]
    parents = before[sources, nodes]
    through = rates.copy()
    for level in np.split(np.arange(len(nodes)), np.flatnonzero(np.diff(hops[sources, nodes])) + 1):
        np.add.at(through, (sources[level], parents[level]), through[sources[level], nodes[level]])
    utilization = np.zeros_like(capacity_bps)
    np.add.at(utilization, (parents, nodes), through[sources, nodes] / capacity_bps[parents, nodes])
    return float(utilization.max())
