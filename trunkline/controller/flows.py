"""The flows that one ingress switch counts singly, within the limits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from trunkline.controller.compiler.ingress import TrackedFlow, flow_label, flow_match
from trunkline.controller.openflow.entries import Counted
from trunkline.controller.rates import Rate
from trunkline.dataplane.headers import flow_key
from trunkline.dataplane.pipeline import CLASS, EGRESS, Priority, Table, egress_number
from trunkline.model.config import Limits
from trunkline.model.control import FlowLoad
from trunkline.model.forwarding import SwitchPlan, Target
from trunkline.model.tables import Match
from trunkline.model.traffic import FlowKey

#: A flow must have been quiet for this long before a newcomer may take its place.
EVICTABLE_S = 3.0
#: Copies of a flow's packets keep coming until its rule is in place.
_SETTLING_S = 1.0


@dataclass(slots=True)
class _Usage:
    started_s: float
    active_s: float
    rate: Rate = field(default_factory=Rate)


class FlowTracker:
    """``flows`` is replaced on each change, never changed, so that it can be compared cheaply."""

    def __init__(self) -> None:
        self.flows: Mapping[FlowKey, TrackedFlow] = {}
        self._usage: dict[FlowKey, _Usage] = {}

    def track(self, flow: TrackedFlow, limits: Limits, now_s: float) -> bool:
        """Give a flow a rule. Returns False if a limit forbids it."""
        known = self.flows.get(flow.key)
        if known is not None and (
            known == flow or now_s - self._usage[flow.key].started_s < _SETTLING_S
        ):
            return True
        others = [other for other in self.flows.values() if other is not known]
        rivals = [other for other in others if other.in_port == flow.in_port]
        if len(rivals) < limits.flows_per_port:
            rivals = others if len(others) >= limits.flows_per_switch else []
        quietest = min(rivals, key=lambda other: self._usage[other.key].active_s, default=None)
        if quietest is not None and now_s - self._usage[quietest.key].active_s < EVICTABLE_S:
            return False
        self.flows = flows = {**self.flows, flow.key: flow}
        if quietest is not None:
            del flows[quietest.key], self._usage[quietest.key]
        self._usage[flow.key] = usage = _Usage(now_s, now_s)
        usage.rate.add(0.0, 0)
        return True

    def adopt(
        self,
        rules: Iterable[Counted],
        switches: Iterable[int],
        classes: Mapping[str, int],
        now_s: float,
    ) -> None:
        """Carry on with the flows that another master has left in the switch."""
        egresses = {egress_number(dpid): dpid for dpid in switches}
        names = {number: name for name, number in classes.items()}
        flows = dict(self.flows)
        for rule, byte_count, age_s in rules:
            if (rule.table, rule.priority) != (Table.FLOW, Priority.TRACKED_FLOW):
                continue
            fields = {each.name: each.value for each in rule.match}
            key, metadata = flow_key(fields), fields.get("metadata", 0)
            egress, name = egresses.get(EGRESS.read(metadata)), names.get(CLASS.read(metadata))
            if key is None or key in flows or egress is None or name is None:
                continue
            flows[key] = TrackedFlow(key, fields.get("in_port", 0), Target(egress, name))
            self._usage[key] = usage = _Usage(now_s - age_s, now_s)
            usage.rate.add(age_s, byte_count)
        self.flows = flows

    def measure(
        self,
        counters: Mapping[Match, Counted],
        classes: Mapping[str, int],
        idle_s: float,
        now_s: float,
    ) -> None:
        """Take in the rules' counters, and drop the flows that have ended."""
        for key, flow in self.flows.items():
            usage = self._usage[key]
            if flow.target.traffic_class not in classes:
                usage.active_s = -math.inf
            elif (counted := counters.get(flow_match(flow, classes))) is not None:
                if counted.byte_count != usage.rate.count:
                    usage.active_s = now_s
                usage.rate.add(counted.age_s, counted.byte_count)
        ended = {key for key, usage in self._usage.items() if now_s - usage.active_s >= idle_s}
        if ended:
            self.flows = {key: flow for key, flow in self.flows.items() if key not in ended}
            self._usage = {key: self._usage[key] for key in self.flows}

    def loads(self, plan: SwitchPlan, now_s: float) -> tuple[FlowLoad, ...]:
        """Each flow's route and rate."""
        return tuple(
            FlowLoad(
                key,
                flow.target,
                flow_label(flow, plan) or 0,
                (usage := self._usage[key]).rate.per_s * 8,
                usage.rate.count,
                now_s - usage.started_s,
            )
            for key, flow in self.flows.items()
        )
