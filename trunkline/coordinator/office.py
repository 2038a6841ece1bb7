"""A coordinator as its services see it: at any moment it leads, or it knows who does."""

from __future__ import annotations

from trunkline.coordinator import showing
from trunkline.coordinator.leader import Leader
from trunkline.coordinator.routing.workers import Workers
from trunkline.coordinator.storage.election import Election
from trunkline.coordinator.storage.etcd import Etcd
from trunkline.coordinator.storage.store import Store
from trunkline.model.config import Address, Config
from trunkline.model.views import Status


class Office:
    """``leader`` is set only while this coordinator leads."""

    def __init__(self, config: Config, name: str, etcd: Etcd, workers: Workers) -> None:
        self.leader: Leader | None = None
        self.election = Election(etcd, name, alone=len(config.coordinators) == 1)
        #: The address of this coordinator's dashboard.
        self.dashboard = ""
        self._config, self._name, self._etcd, self._workers = config, name, etcd, workers

    async def run(self) -> None:
        """Stand for election, and lead whenever elected."""
        await self.election.run(self._lead)

    def status(self) -> Status:
        """The network's health, as far as this coordinator knows it."""
        if self.leader is None:
            return showing.standby_status(self._name, self.election)
        return showing.status(self.leader, self.election, self.dashboard)

    def leader_address(self) -> Address | None:
        """Where the leader listens, if it is another coordinator."""
        name = self.election.leader
        process = None if name in (None, self._name) else self._config.coordinators.get(name or "")
        return None if process is None else process.listen

    async def _lead(self, epoch: int) -> None:
        store = Store(self._etcd, epoch)
        self.leader = await Leader.take_office(self._name, self._config, store, self._workers)
        try:
            await self.leader.run()
        finally:
            self.leader = None
