"""Encodes the steps of a rollout for the controllers and for the store, each label only once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from trunkline.model.forwarding import Label, PlanChange, SwitchPlan
from trunkline.rpc.convert import to_proto
from trunkline.rpc.v1 import forwarding_pb2 as pb
from trunkline.runtime.tasks import Pausing


class EncodedStep(NamedTuple):
    """By switch, what to send to its master, and the whole plan to store."""

    changes: dict[int, pb.PlanChange]
    records: dict[int, bytes]


class StepEncoder:
    """Protobuf reads messages laid end to end as one, so a plan is the sum of its parts' bytes."""

    def __init__(self) -> None:
        self._labels: dict[int, dict[int, bytes]] = {}

    def encode(
        self, old: Mapping[int, SwitchPlan], new: Mapping[int, SwitchPlan]
    ) -> Pausing[EncodedStep]:
        """Encode the step from the ``old`` plans to the ``new`` ones."""
        step = EncodedStep({}, {})
        for dpid, plan in new.items():
            before = old.get(dpid, SwitchPlan())
            if dpid not in self._labels or dpid not in old:
                self._labels[dpid] = _encoded(before.labels.items())
            change, labels = PlanChange.between(before, plan), self._labels[dpid]
            labels |= (changed := _encoded(change.plan.labels.items()))
            for number in change.removed_labels:
                del labels[number]
            rest = to_proto(replace(plan, labels={}), pb.SwitchPlan).SerializeToString()
            step.records[dpid] = b"".join((rest, *labels.values()))
            step.changes[dpid] = pb.PlanChange(
                base=change.base,
                plan=pb.SwitchPlan.FromString(b"".join((rest, *changed.values()))),
                removed_labels=change.removed_labels,
            )
            yield
        return step


def _encoded(labels: Iterable[tuple[int, Label]]) -> dict[int, bytes]:
    return {
        number: pb.SwitchPlan(labels={number: to_proto(label, pb.Label)}).SerializeToString()
        for number, label in labels
    }
