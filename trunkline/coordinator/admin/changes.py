"""The operator's operations: each is checked, tried, stored, and then waited for."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import pairwise

from trunkline.coordinator.leader import Leader
from trunkline.coordinator.routing.stepping import LINGER_S
from trunkline.coordinator.routing.workers import Solution
from trunkline.coordinator.settings import describe, in_force, policy_of
from trunkline.coordinator.storage.store import Settings
from trunkline.files.wording import listed
from trunkline.model.config import NetworkConfig
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.intent import Between, Intent, LinkEnd, Pin
from trunkline.model.views import Outcome
from trunkline.runtime.tasks import until

#: How long, beyond the policy's own time, an operation waits for the switches.
CONFIRM_TIMEOUT_S = 30.0
#: A drain may raise the highest utilization by this much even when a link is already full.
_TOLERANCE = 0.05


async def change(
    leader: Leader, edit: Callable[[Settings], Settings], *, dry_run: bool, force: bool
) -> Outcome:
    """Change the settings. If this raises InputError, nothing has changed."""
    state, planning = leader.state, leader.planning
    async with leader.editing:
        old = state.settings
        new = edit(old)
        config = in_force(new)
        drains = _drains_more(old.intent, new.intent)
        # New switches bring links that cannot be known yet.
        if not force and config.domain_by_switch().keys() <= state.domain_by_switch.keys():
            _check_links(leader, old.intent, new.intent)
        timeout_s = config.timers.plan_timeout_s
        await leader.workers.check(config.policies(), timeout_s)
        trial = await _try(leader, old, config)
        notes = [*trial.outcome.notes, *_caveats(leader, old, new)]
        if drains and (harm := await _harm(leader, old, trial)):
            if not force and not dry_run:
                raise TrunklineError(f"refused: {harm}; use --force to drain all the same")
            notes.append(harm if force else f"{harm}; this needs --force")
        outcome = replace(trial.outcome, notes=tuple(notes))
        if dry_run:
            return outcome
        if new != old:
            await _put_in_force(leader, old, new)

    unconfirmed = (
        "the change is stored, but not every switch has confirmed it; see 'trunkline status'"
    )
    if new.network.domains != old.network.domains:
        await _until(lambda: _is_mastered(leader), CONFIRM_TIMEOUT_S, unconfirmed)
    revision = state.revision
    await _until(lambda: planning.arrived >= revision, timeout_s + CONFIRM_TIMEOUT_S, unconfirmed)
    if drains:
        # Packets in queues may still follow old labels, for as long as those linger. The wait is
        # bounded because a network whose flows keep moving is never free of old labels.
        await until(lambda: planning.tidy >= revision, 2 * LINGER_S)
    return replace(outcome, applied=True)


async def hand_over(leader: Leader, domain: str, controller: str) -> None:
    """Give a domain to a standby, by default the first, and wait until it has taken over."""
    state, mastership = leader.state, leader.domains.mastership
    if (wanted := state.config.domains.get(domain)) is None:
        raise InputError(f"there is no domain {domain}; there is {', '.join(state.config.domains)}")
    if controller and controller not in wanted.controllers:
        raise InputError(
            f"{controller} is no controller of {domain}; choose {' or '.join(wanted.controllers)}"
        )
    connected = state.view.wiring.connected & set(wanted.switches)
    able = [
        name
        for name in wanted.controllers
        if (name == controller if controller else name != mastership.master(domain))
        and name in mastership.candidates
        and connected <= mastership.candidates[name].switches.keys()
    ]
    if not able:
        raise TrunklineError(
            f"{controller or 'no standby'} is {'not ' if controller else ''}running and connected "
            f"to all the switches of {domain}; start it, and see 'trunkline status'"
        )
    leader.domains.hand_over(domain, able[0])
    await _until(
        lambda: mastership.master(domain) == able[0] and connected <= state.view.wiring.connected,
        CONFIRM_TIMEOUT_S,
        f"{able[0]} has not taken over all of {domain}; see 'trunkline status'",
    )


async def _put_in_force(leader: Leader, old: Settings, new: Settings) -> None:
    state = leader.state
    await state.store.save_settings(new)
    state.history.add("intent", f"the operator {describe(old, new) or 'changed nothing in force'}")
    before = state.domain_by_switch
    leader.domains.send_config(state.configure(new, describe(old, new) or "the settings changed"))
    # Its old master no longer speaks for a switch that has changed domain, and the new one may
    # be long in coming. A rollout must not wait for that switch meanwhile.
    state.lose_touch(d for d, name in state.domain_by_switch.items() if before.get(d) != name)
    leader.planning.reconfirm(state.view.wiring.edges)


def _is_mastered(leader: Leader) -> bool:
    """Whether each domain with a running controller has a master that has taken its switches."""
    mastership, wiring = leader.domains.mastership, leader.state.view.wiring
    for name, domain in leader.state.config.domains.items():
        if mastership.candidates.keys().isdisjoint(domain.controllers):
            continue
        master, switches = mastership.master(name), set(domain.switches)
        if master is None or master not in domain.controllers:
            return False
        attached = switches & mastership.candidates[master].switches.keys()
        if set(mastership.terms[name].switches) != switches or not attached <= wiring.connected:
            return False
    return True


def _caveats(leader: Leader, old: Settings, new: Settings) -> Iterator[str]:
    """What the operator may expect of a change, and will not get."""
    candidates = leader.domains.mastership.candidates
    known = {name for domain in old.network.domains.values() for name in domain.controllers}
    for name, domain in new.network.domains.items():
        for controller in domain.controllers:
            if controller not in known and controller not in candidates:
                known.add(controller)
                yield f"controller {controller} is new; start it with this file"
        running = (candidates[each] for each in domain.controllers if each in candidates)
        if away := set(domain.switches).difference(*(each.switches for each in running)):
            yield (
                f"no controller of {name} is connected to {_switches(away)}; a switch keeps its "
                "tables, and follows no change, until one is"
            )
    if gone := old.network.domain_by_switch().keys() - new.network.domain_by_switch().keys():
        yield f"the network loses {_switches(gone)} and any hosts there"
    declared = new.network.intent.policy
    if declared not in (None, old.network.intent.policy, policy_of(new)):
        yield f"the policy stays {policy_of(new).name}, which was set at run time"


def _switches(dpids: Collection[int]) -> str:
    return f"switch{'es' if len(dpids) > 1 else ''} {listed(map(str, sorted(dpids)))}"


async def _try(leader: Leader, old: Settings, config: NetworkConfig) -> Solution:
    """Plan under the new settings, without effect."""
    job = replace(leader.planning.job(config), dry_run=True)
    if leader.planning.failure and config.intent.policy == in_force(old).intent.policy:
        # A policy that already fails must not stand in the way of a drain or an access rule.
        job = replace(job, choice=None)
    try:
        return await leader.workers.solve(job, config.timers.plan_timeout_s)
    except TrunklineError as error:
        raise TrunklineError(f"{error}; nothing was changed") from None


def _drains_more(old: Intent, new: Intent) -> bool:
    return not (
        set(new.drained_links) <= set(old.drained_links)
        and set(new.drained_switches) <= set(old.drained_switches)
    )


def _check_links(leader: Leader, old: Intent, new: Intent) -> None:
    """A link that was never seen is a slip: the real one would stay loaded, or the pin broken."""
    peers = leader.state.view.wiring.peers.items()
    named = [("", between) for between in new.drained_links if between not in old.drained_links]
    for pin in new.pins:
        if pin not in old.pins:
            named += ((f"pin {pin.name}: ", between) for between in _links_of(pin))
    for title, between in named if peers else ():
        if not any(between.covers(port, peer) for port, peer in peers):
            raise InputError(
                f"{title}no link {between} is known; 'trunkline topology' lists the links, "
                "and --force accepts one that is yet to come"
            )


def _links_of(pin: Pin) -> Iterator[Between]:
    if pin.trunk is not None:
        yield pin.trunk
    # A port is the one that the path leaves by, except on its last switch.
    for a, b in pairwise(pin.path):
        yield Between(a, b if b == pin.path[-1] else LinkEnd(b.switch))


async def _harm(leader: Leader, old: Settings, trial: Solution) -> str:
    """Why a drain should be refused. What earlier drains have cut off is not held against it."""
    before, after = trial.outcome.utilization_before, trial.outcome.utilization_after
    cut_off = list(trial.cut_off)
    if cut_off and (old.intent.drained_links or old.intent.drained_switches):
        already = set((await _try(leader, old, in_force(old))).cut_off)
        cut_off = [pair for pair in cut_off if pair not in already]
    if cut_off:
        a, b = cut_off[0]
        others = f" (and {len(cut_off) - 1} more pairs)" if len(cut_off) > 1 else ""
        return f"it would cut the hosts of switch {a} off from those of switch {b}{others}"
    if after > max(1.0, before + _TOLERANCE):
        return f"it would load a link to {after:.0%}"
    return ""


async def _until(condition: Callable[[], bool], timeout_s: float, failure: str) -> None:
    if not await until(condition, timeout_s):
        raise TrunklineError(failure)
