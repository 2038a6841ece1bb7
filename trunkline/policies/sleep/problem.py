"""The problem that `energy` solves: what must stay awake, what must fit, and what it all draws."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import Port
from trunkline.policies.evaluate import carried_bps
from trunkline.policies.graph import Floats, Graph

#: For each link direction, whether it is awake. Both directions of a link agree.
Awake = NDArray[np.bool_]

#: A solver's load may pass a limit by this part of the link's capacity.
_TOLERANCE = 1e-6


class Solution(NamedTuple):
    """The links that are awake, and a plan that fits the traffic on them."""

    awake: Awake
    plan: Plan


class SleepProblem:
    """Least power, with the traffic under ``ceiling`` and the required switches connected.

    A link in ``keep``, or with a reservation, stays awake. With ``protect``, an awake link that has
    a backup in the whole network has one among the awake links: no new bridges.
    """

    def __init__(
        self, situation: Situation, ceiling: float, protect: bool, keep: Collection[Port] = ()
    ) -> None:
        self.situation = situation
        self.ceiling = ceiling
        self.protect = protect
        self.graph = graph = Graph(situation.network)
        self.reverse = np.array([graph.index[link.dst] for link in graph.links], dtype=np.intp)
        self.room_bps = (ceiling * graph.capacity_bps - graph.reserved_bps).clip(min=0.0)
        self.switch_w = np.array([s.power_w for s in situation.network.switches.values()], float)
        self.idle_w = np.array([link.power_steps_w[0] for link in graph.links], float)
        self.everything: Awake = np.ones(len(graph.links), dtype=bool)

        kept = (graph.reserved_bps > 0) | ~self.awake_without(keep)
        self.kept: Awake = kept | kept[self.reverse]
        ends = {dpid for demand in situation.demands for dpid in (demand.src, demand.dst)}
        self.required = np.isin(graph.dpids, [*ends, *situation.network.edge_switches])
        self.required[graph.tail[self.kept]] = True

    def awake_without(self, asleep: Collection[Port]) -> Awake:
        """All links but those with an end in ``asleep``."""
        links = self.graph.links
        return np.array([one.src not in asleep and one.dst not in asleep for one in links], bool)

    def asleep(self, awake: Awake) -> frozenset[Port]:
        """The ports of the links that are not awake."""
        return frozenset(self.graph.ports[index] for index in np.flatnonzero(~awake))

    def on(self, awake: Awake) -> Situation:
        """The situation with only these links."""
        return replace(self.situation, network=self.situation.network.without(self.asleep(awake)))

    def undirected(self, awake: Awake) -> nx.MultiGraph[int]:
        """The awake links, each keyed by the index of its first direction."""
        graph: nx.MultiGraph[int] = nx.MultiGraph()
        graph.add_nodes_from(range(len(self.graph.dpids)))
        for index in np.flatnonzero(awake & (np.arange(len(awake)) < self.reverse)).tolist():
            graph.add_edge(int(self.graph.tail[index]), int(self.graph.head[index]), key=index)
        return graph

    @cached_property
    def groups(self) -> list[list[int]]:
        """The required switches of each connected piece of the whole network that has any."""
        pieces = nx.connected_components(self.undirected(self.everything))
        groups = (sorted(node for node in piece if self.required[node]) for piece in pieces)
        return [group for group in groups if group]

    @cached_property
    def protected(self) -> Awake:
        """The links that need a backup while they are awake."""
        return ~self._bridges(self.undirected(self.everything)) & self.protect

    def is_sound(self, awake: Awake) -> bool:
        """Whether these links keep what must be kept, connected and protected, traffic aside."""
        if (self.kept & ~awake).any():
            return False
        graph = self.undirected(awake)
        if not all(nx.node_connected_component(graph, g[0]).issuperset(g) for g in self.groups):
            return False
        return not (self.protect and (self._bridges(graph) & awake & self.protected).any())

    def carried_bps(self, plan: Plan) -> Floats:
        """The load that the traffic puts on each link under ``plan``, reservations aside."""
        return carried_bps(self.graph, self.situation, plan)

    def fits(self, plan: Plan, part: float = 1.0) -> bool:
        """Whether ``plan`` takes no more than this part of any link's room."""
        limit_bps = part * self.room_bps + _TOLERANCE * self.graph.capacity_bps
        return bool((self.carried_bps(plan) <= limit_bps).all())

    def steps(self, carried_bps: Floats) -> NDArray[np.intp]:
        """The power step that each link is on, from 0."""
        utilization = (carried_bps + self.graph.reserved_bps) / self.graph.capacity_bps
        counts = self._step_counts
        step = np.ceil((utilization - _TOLERANCE) * counts) - 1
        return np.asarray(step.clip(0, counts - 1), dtype=np.intp)

    def awake_switches(self, awake: Awake) -> NDArray[np.bool_]:
        """The switches that are required or have a link awake."""
        switches = self.required.copy()
        switches[self.graph.tail[awake]] = True
        return switches

    def power_w(self, awake: Awake, carried_bps: Floats) -> float:
        """The modelled draw of the awake switches and links."""
        link_w = self._steps_w[
            np.cumsum(self._step_counts) - self._step_counts + self.steps(carried_bps)
        ]
        return float(link_w[awake].sum() + self.switch_w[self.awake_switches(awake)].sum())

    def least_power_w(self) -> float:
        """A bound by counting: the required switches, and the fewest links that could join them."""
        links = sum(
            len(group) - (not self.protected[np.isin(self.graph.tail, group)].all())
            for group in self.groups
            if len(group) > 1
        )
        cheapest_w = np.sort(self.idle_w)[: 2 * links]
        return float(self.switch_w[self.required].sum() + cheapest_w.sum())

    @cached_property
    def _step_counts(self) -> NDArray[np.intp]:
        return np.array([len(link.power_steps_w) for link in self.graph.links], dtype=np.intp)

    @cached_property
    def _steps_w(self) -> Floats:
        return np.array([watts for link in self.graph.links for watts in link.power_steps_w], float)

    def _bridges(self, graph: nx.MultiGraph[int]) -> Awake:
        ends: set[object] = set(nx.bridges(graph))
        links = zip(self.graph.tail.tolist(), self.graph.head.tolist(), strict=True)
        return np.array([(a, b) in ends or (b, a) in ends for a, b in links], dtype=bool)
