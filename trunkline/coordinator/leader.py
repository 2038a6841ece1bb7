"""One term of leadership: what it starts from, and the tasks that it runs."""

from __future__ import annotations

import asyncio
import hashlib
import logging
import secrets
from dataclasses import replace

from trunkline.coordinator.domains import Domains
from trunkline.coordinator.planning import Planning
from trunkline.coordinator.routing.workers import Workers
from trunkline.coordinator.settings import applied
from trunkline.coordinator.state import State
from trunkline.coordinator.storage.store import Identity, Settings, Store, Stored, encode
from trunkline.model.config import Config, NetworkConfig
from trunkline.model.errors import InputError
from trunkline.model.intent import Intent
from trunkline.runtime.tasks import run_together

log = logging.getLogger(__name__)


class Leader:
    """The parts of a leading coordinator. They are dropped together when the term ends."""

    def __init__(
        self, name: str, config: Config, state: State, stored: Stored, workers: Workers
    ) -> None:
        self.name, self.file, self.state, self.workers = name, config, state, workers
        self.domains = Domains(state, stored.terms, config.controllers)
        self.planning = Planning(state, self.domains, workers)
        #: Held while the settings are being changed.
        self.editing = asyncio.Lock()
        self.ended = asyncio.Event()

    @classmethod
    async def take_office(cls, name: str, config: Config, store: Store, workers: Workers) -> Leader:
        """Read the store, and fill it from the file if it is new."""
        stored = await store.load()
        identity = stored.identity
        if identity is None:
            identity = Identity(secrets.token_hex(8), secrets.token_bytes(32))
            await store.save_identity(identity)
        settings, note = _starting_settings(name, config.network, stored.settings)
        if settings != stored.settings:
            await store.save_settings(settings)
        state = State(store, stored, identity, settings)
        state.history.add("leader", f"coordinator {name} leads, epoch {store.epoch}")
        if note:
            state.history.add(
                "intent", f"{config.path.name} {note}", settings.network != config.network
            )
        return cls(name, config, state, stored, workers)

    @property
    def converged(self) -> bool:
        """Whether every domain has a master and has confirmed a plan for the network as it is."""
        state, mastership = self.state, self.domains.mastership
        wiring = state.view.wiring
        for name, domain in state.config.domains.items():
            if (master := mastership.master(name)) is None:
                return False
            attached = mastership.candidates[master].switches.keys() & set(domain.switches)
            if not attached <= wiring.connected:
                return False
        return (
            self.planning.arrived == state.revision
            and not (wiring.probing or state.rewiring)
            and state.recorder.has_topology
        )

    async def run(self) -> None:
        """Lead until cancelled, or until another coordinator would do better."""
        tasks = [
            self.domains.run(),
            self.planning.plan_forever(),
            self.planning.roll_forever(),
            self.state.recorder.run(),
            self.state.store.keep_compact(),
        ]
        try:
            if len(self.file.coordinators) > 1:
                await run_together(*tasks, self.domains.deserted.wait())
            else:
                await run_together(*tasks)
        finally:
            self.ended.set()


def _starting_settings(
    name: str, file: NetworkConfig, stored: Settings | None
) -> tuple[Settings, str]:
    """The stored settings win, unless this coordinator's file was edited since it last led.

    So editing the file and restarting works, and a standby with an old file undoes nothing.
    """
    digest = hashlib.sha256(encode(Settings(file, Intent()))).hexdigest()
    settings, note = stored or applied(None, file), ""
    if settings.network != file:
        note = "differs from the running configuration, which stays; see 'trunkline apply'"
        if settings.file_digests.get(name, digest) != digest:
            try:
                settings, note = applied(settings, file), "was edited, and is now in force"
            except InputError as error:
                return settings, f"was edited, but is not in force: {error}"
    return replace(settings, file_digests={**settings.file_digests, name: digest}), note
