"""One situation as the solver sees it: heavy flows, the light rest, and the plan in force."""

from __future__ import annotations

import numpy as np

from trunkline.model.plan import Plan, Situation
from trunkline.model.traffic import Demand, Flow
from trunkline.policies.graph import Floats, Graph
from trunkline.policies.solver.flows import HeavyFlows, Placement
from trunkline.policies.solver.memory import Layout, Memory, Packed, Renumbering, StoredTrees
from trunkline.policies.solver.problem import Problem
from trunkline.policies.solver.rates import SETTLED, Estimates
from trunkline.policies.solver.splits import Fabric, Splits, ideal

#: Pings and keep-alives: a demand under this rate, and under a thousandth of the narrowest link.
_IDLE_BPS = 20e3
#: A demand and its flows are sampled apart, and may differ by this much with nothing else there.
_SKEW = 0.05


class Traffic:
    """What is to be routed, and what is remembered, in the numbers of the present network.

    ``light_bps`` is what follows the splits: the demands less the heavy flows. On a live network,
    one with flows or a clock that runs, rates are averaged over plans. Otherwise they are exact.
    """

    def __init__(self, situation: Situation, heavy: float) -> None:
        """A flow is heavy from the part ``heavy`` of the narrowest link."""
        self._situation = situation
        self.graph = graph = Graph(situation.network)
        self._fabric = fabric = Fabric(graph)
        memory = situation.previous.memory
        self._memory = memory = memory if isinstance(memory, Memory) else None
        self._carry = Renumbering(memory.layout if memory else Layout.of(graph), graph)
        self.is_live = bool(situation.flows) or bool(memory and memory.time_s != situation.time_s)
        self.is_first = memory is None
        self.rewired, self.widened = self._carry.changed, self._carry.widened

        heavy_bps = heavy * fabric.narrowest_bps
        flows = [flow for flow in situation.flows if self._has_path(flow)]
        records = memory.flows if memory else None
        self.heavy = HeavyFlows(graph, flows, situation.previous.flows, records, heavy_bps)
        self._measured_bps = fabric.matrix(situation.demands)
        self._demand = self._estimate_demand(heavy_bps / 4)
        self.light_bps = self._find_light(flows)
        #: Whether a demand has just changed.
        self.is_shifting = bool((self._demand.is_new & (self._demand.rate_bps > 0)).any())

        earlier = Splits.untuned(fabric)
        if memory:
            solved_at = self._carry.per_link(memory.solved_at)
            tuned = self._carry.per_pair(memory.tuned)
            earlier = Splits(
                fabric, self._carry.optimum(memory.splits, solved_at), tuned, solved_at
            )
        #: The links' utilization when a search last left steady flows where they were.
        self.rested_at = memory.rested_at if memory and not self.rewired else None
        #: The splits in force, mended where links have gone.
        self.splits = earlier.covering(self.light_bps)

    def around_bps(self, splits: Splits) -> Floats:
        """The load that heavy flows must be placed around, given these splits."""
        load_bps: Floats = self.graph.reserved_bps + splits.load_bps(self.light_bps)
        return load_bps

    def problem(self, placement: Placement | None) -> Problem:
        """The light traffic, to be routed around these flows."""
        fixed_bps = self.graph.reserved_bps + (placement.load_bps if placement else 0.0)
        return Problem(self.graph, self.light_bps, fixed_bps)

    def plan(
        self, splits: Splits, placement: Placement | None, rested_at: Floats | None = None
    ) -> Plan:
        """The plan of these splits and flows, with its bound and its memory."""
        memory, carry = self._memory, self._carry
        whole = Problem(self.graph, self._measured_bps, self.graph.reserved_bps)
        bound, stored_ideal = splits.optimum.lower_bound, None
        if self.is_live:
            # The splits were made for averages, and around the flows: their bound does not hold.
            best = splits.optimum
            if memory and memory.ideal:
                best = carry.optimum(memory.ideal, splits.solved_at)
            best = ideal(whole, best)
            bound, stored_ideal = best.lower_bound, StoredTrees.of(best)
        elif not bound:
            bound = whole.lower_bound(splits.optimum.price)

        rates, samples = self._demand
        return Plan(
            routes=splits.routes(),
            flows=self.heavy.paths(placement) if placement else {},
            # Rounding must not lift the bound above a plan that attains it.
            lower_bound=bound * (1 - 1e-9),
            memory=Memory(
                carry.layout,
                self._situation.time_s,
                StoredTrees.of(splits.optimum),
                Packed.of(splits.tuned, bool),
                splits.solved_at,
                rested_at,
                stored_ideal,
                (Packed.of(rates, np.float32), Packed.of(samples, np.uint8))
                if self.is_live
                else None,
                self.heavy.records(placement),
            ),
        )

    def _has_path(self, flow: Flow) -> bool:
        src, dst = self.graph.node.get(flow.src), self.graph.node.get(flow.dst)
        return src is not None and dst is not None and bool(self._fabric.connected[dst, src])

    def _estimate_demand(self, trifle_bps: float) -> Estimates:
        memory, measured_bps = self._memory, self._measured_bps
        if not (self.is_live and memory and memory.demand):
            # On a network that has just come alive these are the first of its measurements.
            samples = 1.0 if self.is_live and memory else float(SETTLED)
            return Estimates(measured_bps, np.full(measured_bps.shape, samples))
        rate_bps, counts = (self._carry.per_pair(part).astype(float) for part in memory.demand)
        return Estimates(rate_bps, counts).updated(measured_bps, trifle_bps)

    def _find_light(self, flows: list[Flow]) -> Floats:
        light_bps = self._demand.rate_bps
        if flows:
            rates = zip(self.heavy.flows, self.heavy.rate_bps.tolist(), strict=True)
            heavy = {flow.key: Demand(flow.src, flow.dst, rate_bps) for flow, rate_bps in rates}
            tracked = [Demand(f.src, f.dst, f.rate_bps) for f in flows if f.key not in heavy]
            rest_bps = light_bps - (1 + _SKEW) * self._fabric.matrix(list(heavy.values()))
            light_bps = np.maximum(rest_bps, self._fabric.matrix(tracked))
        narrowest_bps = self._fabric.narrowest_bps
        idle = light_bps < min(_IDLE_BPS, narrowest_bps / 1000)
        # Enough small demands are traffic after all.
        if light_bps[idle].sum() < narrowest_bps / 100:
            return np.where(idle, 0.0, light_bps)
        return light_bps
