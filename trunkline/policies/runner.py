"""Calls one policy for one class, and lets nothing but a sound plan come back."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, replace

from trunkline.model.errors import TrunklineError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Plan, Situation
from trunkline.policies.registry import BUILT_IN, Registry, describe_exception
from trunkline.policies.validation import InvalidPlanError, validated


@dataclass(frozen=True, slots=True)
class Recollection:
    """A policy's memory, and whose it is.

    A plug-in's is kept pickled, so that a process that only passes it on never runs its code.
    """

    choice: PolicyChoice
    memory: object


def run_policy(situation: Situation, choice: PolicyChoice, registry: Registry) -> Plan:
    """The policy's validated plan. Memory goes in and comes out as a `Recollection`."""
    policy, options = registry.load(choice.name), registry.options(choice)
    plug_in = choice.name not in BUILT_IN
    recalled = situation.previous.memory
    memory = None
    if isinstance(recalled, Recollection) and recalled.choice == choice:
        memory = _unpickled(recalled.memory) if plug_in else recalled.memory
    situation = replace(situation, previous=replace(situation.previous, memory=memory))
    try:
        plan = validated(situation, policy.plan(situation, options))
        memory = _pickled(plan.memory) if plug_in else plan.memory
    except InvalidPlanError as error:
        raise TrunklineError(f"policy {choice.name} made an invalid plan: {error}") from None
    except (Exception, SystemExit) as error:
        fault = describe_exception(error, policy.file)
        raise TrunklineError(f"policy {choice.name} failed: {fault}") from error
    return replace(plan, memory=Recollection(choice, memory))


def _pickled(memory: object) -> bytes:
    try:
        return pickle.dumps(memory)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InvalidPlanError(f"its memory cannot be pickled: {error}") from error


def _unpickled(stored: object) -> object:
    try:
        return pickle.loads(stored) if isinstance(stored, bytes) else None
    except (AttributeError, ImportError):
        # The plug-in was edited and lost a class. It starts afresh, as after a change of leader.
        return None
