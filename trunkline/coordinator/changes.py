"""The operator's operations: each is checked, tried, stored, and then waited for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from trunkline.coordinator.leader import Leader
from trunkline.coordinator.settings import describe, in_force
from trunkline.coordinator.store import Settings
from trunkline.coordinator.workers import Solution
from trunkline.model.config import NetworkConfig
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.intent import Intent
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
        if new.network == old.network and state.view.wiring.peers:
            _check_links(leader, old.intent, new.intent, force)
        timeout_s = config.timers.plan_timeout_s
        await leader.workers.check(config.policies(), timeout_s)
        trial = await _try(leader, old, config)
        outcome = trial.outcome
        if drains and (harm := _harm(trial)):
            if not force and not dry_run:
                raise TrunklineError(f"refused: {harm}; use --force to drain all the same")
            outcome = replace(outcome, notes=(*outcome.notes, f"{harm}; this needs --force"))
        if dry_run:
            return outcome
        if new != old:
            await state.store.save_settings(new)
            what = describe(old, new) or "kept the policy"
            state.history.add("intent", f"the operator {what}")
            leader.domains.send_config(state.configure(new, what))
            planning.reconfirm(state.view.wiring.edges)
        revision = state.revision

    # Once no label leads over a drained link, not even a packet in a queue can be on it.
    await _until(
        lambda: (planning.tidy if drains else planning.arrived) >= revision,
        timeout_s + CONFIRM_TIMEOUT_S,
        "the change is stored, but not every switch has confirmed it; see 'trunkline status'",
    )
    return replace(outcome, applied=True)


async def hand_over(leader: Leader, domain: str, controller: str) -> None:
    """Give a domain to a standby, by default the first, and wait until it has taken over."""
    state, mastership = leader.state, leader.domains.mastership
    if (listed := state.config.domains.get(domain)) is None:
        raise InputError(f"there is no domain {domain}; there is {', '.join(state.config.domains)}")
    if controller and controller not in listed.controllers:
        raise InputError(
            f"{controller} is no controller of {domain}; choose {' or '.join(listed.controllers)}"
        )
    connected = state.view.wiring.connected & set(listed.switches)
    able = [
        name
        for name in listed.controllers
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


def _check_links(leader: Leader, old: Intent, new: Intent, force: bool) -> None:
    """A drain of a link that does not exist is a slip, and would leave the real one loaded."""
    peers = leader.state.view.wiring.peers.items()
    for between in set(new.drained_links) - set(old.drained_links):
        if not force and not any(between.covers(port, peer) for port, peer in peers):
            raise InputError(f"no link {between} is known; 'trunkline topology' lists the links")


def _harm(trial: Solution) -> str:
    before, after = trial.outcome.utilization_before, trial.outcome.utilization_after
    if trial.cut_off:
        a, b = trial.cut_off[0]
        others = f" (and {len(trial.cut_off) - 1} more pairs)" if len(trial.cut_off) > 1 else ""
        return f"it would cut the hosts of switch {a} off from those of switch {b}{others}"
    if after > max(1.0, before + _TOLERANCE):
        return f"it would load a link to {after:.0%}"
    return ""


async def _until(condition: Callable[[], bool], timeout_s: float, failure: str) -> None:
    if not await until(condition, timeout_s):
        raise TrunklineError(failure)
