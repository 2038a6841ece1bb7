"""Elects one coordinator as the leader, through a key on a lease in etcd."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any

from trunkline.coordinator.storage.etcd import QUICK_S, Etcd, EtcdUnavailableError
from trunkline.coordinator.storage.store import (
    ELECTION,
    LEADER,
    NotLeaderError,
    check_format,
    open_term,
)
from trunkline.runtime.tasks import run_together

log = logging.getLogger(__name__)

#: The shortest lease that etcd grants by default. A lone coordinator has no successor to hurry for.
LEASE_S, LONE_LEASE_S = 2, 30
#: A leader that cannot reach etcd for this long steps down. That is longer than etcd takes to
#: replace one of its own members. Safety does not rest on it: every write checks the epoch.
PATIENCE_S, _FAILURES = 5.0, 4
_POLL_S = 0.2
#: After resigning, leave the others time to stand.
_MODESTY_S = 1.0
_MEMBERS = f"{ELECTION}members/"


class Election:
    """One coordinator's part in the election, and what it knows of the others."""

    def __init__(self, etcd: Etcd, name: str, alone: bool) -> None:
        self.leader: str | None = None
        self.members: tuple[str, ...] = ()
        #: Why etcd cannot be used, while it cannot.
        self.trouble = ""
        self._etcd, self._name = etcd, name
        self._ttl_s = LONE_LEASE_S if alone else LEASE_S
        self._lease = 0
        self._epoch = 0
        self._heard_s, self._failures = monotonic(), 0

    async def run(self, lead: Callable[[int], Coroutine[Any, Any, None]]) -> None:
        """Stand for ever, and run ``lead`` with the epoch for as long as each term lasts."""
        try:
            while True:
                epoch = await self._campaign()
                log.info("leading, with epoch %d", epoch)
                with contextlib.suppress(NotLeaderError):
                    await run_together(lead(epoch), self._hold(epoch))
                log.warning("no longer leading")
                await self._resign()
                await asyncio.sleep(_MODESTY_S)
        finally:
            await self._resign()

    async def _campaign(self) -> int:
        while True:
            # A key with our name is from our last life: only we can listen on our address.
            if await self._poll() and self.leader in (None, self._name):
                with contextlib.suppress(EtcdUnavailableError):
                    epoch = await open_term(self._etcd, self._name, self._epoch, self._lease)
                    if epoch is not None:
                        self.leader, self._epoch = self._name, epoch
                        return epoch
            await asyncio.sleep(_POLL_S)

    async def _hold(self, epoch: int) -> None:
        while self._epoch == epoch:
            if await self._poll():
                await asyncio.sleep(_POLL_S)
            elif self.leader is None:
                return
            else:
                await asyncio.sleep(_POLL_S / 4)

    async def _poll(self) -> bool:
        """Keep our lease alive, and see who leads. Returns whether etcd answered."""
        # The first try passes a frozen member over quickly. Later ones allow for a slow machine.
        timeout_s = QUICK_S * min(1 + self._failures, _FAILURES)
        try:
            if not self._lease or not await self._etcd.renew(self._lease, timeout_s):
                await check_format(self._etcd)
                lease = await self._etcd.grant(self._ttl_s)
                await self._etcd.write({_MEMBERS + self._name: b""}, lease=lease)
                self._lease = lease
            records = await self._etcd.read(ELECTION, timeout_s)
        except EtcdUnavailableError as error:
            # A stall of our own adds to the time, but hardly to the count.
            self._failures += 1
            if self._failures < _FAILURES:
                return False
            if monotonic() - self._heard_s > LEASE_S:
                if not self.trouble:
                    log.warning("etcd does not answer (%s); still trying", error)
                endpoints = ", ".join(map(str, self._etcd.endpoints))
                self.trouble = (
                    f"etcd at {endpoints} cannot be reached or has lost its quorum; "
                    "start a majority of its members"
                )
            if monotonic() - self._heard_s > PATIENCE_S:
                self.leader, self.members = None, ()
            return False
        self._heard_s, self._failures, self.trouble = monotonic(), 0, ""
        leader = records.get(LEADER)
        self.leader, self._epoch = (leader.value.decode(), leader.revision) if leader else (None, 0)
        self.members = tuple(k.removeprefix(_MEMBERS) for k in records if k.startswith(_MEMBERS))
        return True

    async def _resign(self) -> None:
        lease, self._lease, self.leader = self._lease, 0, None
        if lease:
            with contextlib.suppress(EtcdUnavailableError):
                await self._etcd.revoke(lease)
