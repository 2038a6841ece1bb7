"""The least maximum utilization by the plain arc-based LP. It shares no code with the planner."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from trunkline.model.topology import Network
from trunkline.model.traffic import Demand


def least_max_utilization(network: Network, demands: Sequence[Demand]) -> float:
    """Solve the multi-commodity flow LP, with one commodity per source, by interior point.

    The variables are each commodity's flow on each link, then the utilization.
    """
    links = list(network.links.values())
    node = {dpid: index for index, dpid in enumerate(network.switches)}
    sources = {dpid: index for index, dpid in enumerate(sorted({d.src for d in demands}))}
    supply = np.zeros((len(sources), len(node)))
    for demand in demands:
        supply[sources[demand.src], node[demand.src]] += demand.rate_bps
        supply[sources[demand.src], node[demand.dst]] -= demand.rate_bps
    incidence = sparse.lil_array((len(node), len(links)))
    for index, link in enumerate(links):
        incidence[node[link.src.switch], index] += 1
        incidence[node[link.dst.switch], index] -= 1

    # HiGHS has absolute tolerances, so rates and capacities are each brought to about 1.
    capacity_bps = np.array([link.capacity_bps for link in links])
    reserved_bps = np.array([link.reserved_bps for link in links])
    rate_unit_bps, capacity_unit_bps = supply.max(), capacity_bps.max()
    conservation = sparse.kron(sparse.eye_array(len(sources)), incidence)
    load = sparse.kron(np.ones((1, len(sources))), sparse.eye_array(len(links)))
    result = linprog(
        np.append(np.zeros(load.shape[1]), 1.0),
        A_ub=sparse.hstack([load, -capacity_bps[:, None] / capacity_unit_bps]),
        b_ub=-reserved_bps / rate_unit_bps,
        A_eq=sparse.hstack([conservation, sparse.csr_array((supply.size, 1))]),
        b_eq=supply.ravel() / rate_unit_bps,
        method="highs-ipm",
    )
    if not result.success:
        raise RuntimeError(f"the arc LP has no optimum: {result.message}")
    return float(result.fun * rate_unit_bps / capacity_unit_bps)
