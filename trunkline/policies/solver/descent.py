"""A first-order method that finds, quickly, the trees that a large problem's optimum needs.

Column generation alone is slow to find them: its prices leap from one set of links to another.
Here the maximum is smoothed into a sum of exponentials, whose gradient is a steady price on each
link. A few egresses at a time get their cheapest tree at those prices, and move weight to it from
their dearest (pairwise Frank-Wolfe). The result is close to optimal, but has too many trees.
"""

from __future__ import annotations

import numpy as np

from trunkline.policies.graph import Floats
from trunkline.policies.solver.problem import Problem
from trunkline.policies.solver.trees import Forest, cheapest_trees, tree_loads

_BLOCKS = 12
#: How sharply the price rises with utilization, in the first sweep and in the last.
_SHARPNESS = (8.0, 120.0)
#: The extra hops that the fullest link costs besides, so that equally short paths share the load.
_SPREAD = 0.3
_SWEEPS = 9


def first_trees(problem: Problem) -> Forest:
    """One tree for each egress, laid a few at a time around the load of the others."""
    graph, egresses = problem.graph, problem.egresses
    blocks = [egresses[start::_BLOCKS] for start in range(min(_BLOCKS, len(egresses)))]
    loads_bps = np.zeros((len(blocks), len(graph.links)))
    narrowness = np.median(graph.capacity_bps) / graph.capacity_bps
    laid: dict[int, Forest] = {}
    for index in 2 * list(range(len(blocks))):
        utilization = (problem.fixed_bps + loads_bps.sum(axis=0)) / graph.capacity_bps
        heat = utilization / (utilization.max() or 1.0)
        cost = 1 + narrowness * (0.01 + 4 * heat**4)
        laid[index] = cheapest_trees(graph, blocks[index], cost)
        loads_bps[index] = laid[index].load_bps(graph, problem.demand_bps)
    onward = np.concatenate([trees.onward for trees in laid.values()])
    return Forest(np.concatenate(blocks), onward, np.ones(len(egresses)))


def descend(problem: Problem, start: Forest, ceiling: Floats, length_cost: float) -> Forest:
    """The trees of ``start`` and then new ones, weighted for a low maximum utilization.

    A link with a finite ``ceiling`` does not count toward that maximum, but is kept near it.
    Paths twice as long are as bad as a maximum that is higher by the part ``length_cost``.
    """
    graph, egresses = problem.graph, problem.egresses
    count, first = len(egresses), len(start.egress)
    egress = np.concatenate([start.egress, np.tile(egresses, _SWEEPS)])
    onward = np.zeros((len(egress), len(graph.dpids)), dtype=np.intp)
    weight, loads_bps = np.zeros(len(egress)), np.zeros((len(egress), len(graph.links)))
    onward[:first], weight[:first] = start.onward, start.weight
    loads_bps[:first] = tree_loads(graph, start, problem.demand_bps)
    owned = [np.flatnonzero(start.egress == each).tolist() for each in egresses]
    carried_bps = start.weight @ loads_bps[:first]
    load_bps, total_bps = problem.fixed_bps + carried_bps, carried_bps.sum()
    free = np.isinf(ceiling)

    for sweep, sharpness in enumerate(np.geomspace(*_SHARPNESS, _SWEEPS)):
        level = (load_bps / graph.capacity_bps)[free].max()
        slope = sharpness / (np.where(free, level, ceiling) * graph.capacity_bps)
        for block in range(min(_BLOCKS, count)):
            rows = np.arange(block, count, _BLOCKS)
            exponent = load_bps * slope
            pressure = np.zeros(len(slope))
            for group in filter(np.any, (free, ~free)):
                pressure[group] = np.exp(exponent[group] - exponent[group].max())
                pressure[group] /= pressure[group].sum()
            hop = length_cost * sharpness / total_bps
            length = hop * (1 + _SPREAD * exponent / sharpness)

            new = first + sweep * count + rows
            trees = cheapest_trees(graph, egresses[rows], length + pressure * slope)
            onward[new], loads_bps[new] = trees.onward, tree_loads(graph, trees, problem.demand_bps)
            for row, tree in zip(rows.tolist(), new.tolist(), strict=True):
                own = owned[row] = [*(each for each in owned[row] if weight[each]), tree]
                weight[own] = _shifted(
                    weight[own], loads_bps[own], load_bps, pressure, slope, length
                )
    kept = weight > 0
    kept[:first] = True
    return Forest(egress, onward, weight).take(kept)


def _shifted(
    weight: Floats,
    loads_bps: Floats,
    load_bps: Floats,
    pressure: Floats,
    slope: Floats,
    length: Floats,
) -> Floats:
    """One egress's weights after a Newton step. Updates ``load_bps`` and ``pressure``."""
    cost = loads_bps @ (length + pressure * slope)
    cheap, dear = cost.argmin(), (cost * (weight > 0)).argmax()
    if (saving := cost[dear] - cost[cheap]) > 0:
        change_bps = loads_bps[cheap] - loads_bps[dear]
        rise = change_bps * slope
        # Past a rise of 1 in the exponent, the second-order model is no longer to be trusted.
        step = min(weight[dear], saving / max(pressure @ rise**2, saving * max(rise.max(), 1.0)))
        weight[dear] -= step
        weight[cheap] += step
        load_bps += step * change_bps
        pressure *= np.exp(step * rise)
    return weight
