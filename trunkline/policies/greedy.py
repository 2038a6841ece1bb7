"""Takes flows by falling rate, and gives each the trunk with the most unassigned capacity."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np
from networkx.utils import UnionFind
from pydantic import Field

from trunkline.model.plan import Pair, Plan, Situation
from trunkline.model.topology import Path
from trunkline.model.traffic import FlowKey
from trunkline.policies.alternatives import Alternatives
from trunkline.policies.graph import Floats, Graph
from trunkline.policies.options import Fraction, PolicyOptions
from trunkline.policies.parcels import IDLE_BPS, MAX_OWN_PATHS, Parcel, parcels, plan_of

Choices = Callable[[int, int], Sequence[Path]]


class Options(PolicyOptions):
    min_gain: Fraction = Field(0.02, ge=0, lt=1)
    """Move flows only to lower the utilization of their fuller links by this much."""
    paths: int = Field(4, ge=1, le=16)
    """In a network of one domain, which has no trunks, choose among this many shortest paths."""


def plan(situation: Situation, options: Options) -> Plan:
    """Assign all flows afresh, and use the result where it beats leaving them in place."""
    graph = Graph(situation.network)
    alternatives = Alternatives(graph)

    @cache
    def choices(src: int, dst: int) -> Sequence[Path]:
        if alternatives.single_domain:
            return alternatives.shortest(src, dst, options.paths)
        return sorted(alternatives.over_trunks(src, dst), key=len)

    flows, rests = parcels(situation, graph)
    ranked = sorted(flows + rests, key=lambda parcel: -parcel.rate_bps)
    movable = [p for p in ranked[:MAX_OWN_PATHS] if choices(p.src, p.dst)]
    keys = {parcel.key for parcel in movable}
    fixed = [parcel for parcel in ranked if parcel.key not in keys]
    default = graph.routes(Pair(parcel.src, parcel.dst) for parcel in fixed)
    paths = {p.key: default[Pair(p.src, p.dst)][0].path for p in fixed}
    base_bps = graph.reserved_bps + graph.carry(list(paths.values()), [p.rate_bps for p in fixed])

    for rivals in _rivals(movable, choices, alternatives):
        staying, staying_bps = _assign(graph, base_bps, rivals, choices, lambda p: True)
        fresh, fresh_bps = _assign(
            graph, base_bps, rivals, choices, lambda p: p.rate_bps < IDLE_BPS
        )
        # A mere relabelling of trunks is as congested as before, so it is no gain.
        paths.update(fresh if _gain(graph, staying_bps, fresh_bps) > options.min_gain else staying)
    return plan_of(paths)


def _rivals(
    movable: Sequence[Parcel], choices: Choices, alternatives: Alternatives
) -> Iterable[list[Parcel]]:
    """Groups that compete for trunks, so that a gain in one direction moves none in the other."""
    if alternatives.single_domain:
        return [list(movable)]
    joined: UnionFind[object] = UnionFind()
    for src, dst in {(parcel.src, parcel.dst) for parcel in movable}:
        trunks = (trunk for path in choices(src, dst) for trunk in alternatives.trunks(path))
        joined.union(Pair(src, dst), *trunks)
    groups: dict[object, list[Parcel]] = defaultdict(list)
    for parcel in movable:
        groups[joined[Pair(parcel.src, parcel.dst)]].append(parcel)
    return groups.values()


def _assign(
    graph: Graph,
    base_bps: Floats,
    ranked: Sequence[Parcel],
    choices: Choices,
    stays: Callable[[Parcel], bool],
) -> tuple[dict[FlowKey | Pair, Path], Floats]:
    """The path of each parcel, and the load that results."""
    kept = [parcel for parcel in ranked if parcel.path and stays(parcel)]
    paths = {parcel.key: parcel.path for parcel in kept}
    load_bps = base_bps + graph.carry(list(paths.values()), [p.rate_bps for p in kept])
    for parcel in ranked:
        if parcel.key not in paths:
            free_bps = graph.capacity_bps - load_bps
            path = _roomiest(graph, free_bps, choices(parcel.src, parcel.dst), parcel.path)
            load_bps[graph.indices(path)] += parcel.rate_bps
            paths[parcel.key] = path
    return paths, load_bps


def _roomiest(graph: Graph, free_bps: Floats, paths: Sequence[Path], present: Path) -> Path:
    """The path with the most room, on links that not all share. On a tie, the present or first."""
    shared = set(paths[0]).intersection(*paths)

    def room(path: Path) -> tuple[float, bool]:
        own = (free_bps[graph.index[port]] for port in path if port not in shared)
        return min(own, default=0.0), path == present

    return max(paths, key=room)


def _gain(graph: Graph, before_bps: Floats, after_bps: Floats) -> float:
    """How far utilization falls on the links whose load changes.

    The 4-norm stands in for the maximum: it too shows one overloaded link, and it also falls when
    a second full link is relieved.
    """
    changed = before_bps != after_bps
    capacity_bps = graph.capacity_bps[changed]
    weight = capacity_bps / capacity_bps.min(initial=np.inf)
    before, after = (
        (weight @ (load_bps[changed] / capacity_bps) ** 4) ** 0.25
        for load_bps in (before_bps, after_bps)
    )
    return float(before - after)
