"""Wires a controller together, and runs it."""

from __future__ import annotations

import asyncio
import logging

from trunkline.controller import metrics
from trunkline.controller.domains import Domains
from trunkline.controller.gate import Gate
from trunkline.controller.listener import Listener
from trunkline.controller.outbox import Outbox
from trunkline.controller.uplink import Uplink
from trunkline.model.config import Config
from trunkline.model.control import Directive, Readback
from trunkline.rpc.credentials import Credentials, warn_of_expiry
from trunkline.rpc.identity import Role
from trunkline.runtime.ports import listening, serve_metrics
from trunkline.runtime.tasks import run_together

log = logging.getLogger(__name__)

_TICK_S = 0.1


async def run_controller(config: Config, name: str) -> None:
    """Run the controller ``name`` until it is cancelled."""
    process = config.controllers[name]
    tls_dir = config.tls_dir
    credentials = Credentials.load(tls_dir, name, Role.CONTROLLER) if tls_dir else None
    domains = Domains(config.network, Outbox())
    listener = Listener(name, domains)
    requests: asyncio.Queue[int] = asyncio.Queue()

    def obey(directive: Directive) -> None:
        terms = domains.terms
        domains.obey(directive)
        if directive.assignment is not None or directive.network is not None:
            listener.review()
        if domains.terms != terms:
            held = ", ".join(f"{term.domain} (epoch {term.epoch})" for term in domains.terms)
            log.info("master of %s", held or "no domain")
        if directive.readback_request is not None:
            requests.put_nowait(directive.readback_request)

    async def answer_requests() -> None:
        while True:
            request = await requests.get()
            domains.outbox.readback(Readback(request, await listener.read_tables()))

    async def tick() -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            domains.tick()
            switches = domains.switches.values()
            metrics.ENTRIES.set(domains.entries)
            metrics.FLOWS.set(sum(len(switch.tracker.flows) for switch in switches))

    gate = Gate(credentials, listener.accept, domains.outbox) if credentials else None
    accept = gate.admit if gate else listener.accept
    with listening(process.listen, f"controllers.{name}.listen"):
        server = await asyncio.start_server(accept, *process.listen, backlog=1024)
    serve_metrics(process.metrics, f"controllers.{name}.metrics")
    log.info("listening for switches on %s%s", process.listen, " with TLS" if gate else "")
    uplink = Uplink(name, config, domains, obey, credentials)
    try:
        await run_together(uplink.run(), answer_requests(), tick(), warn_of_expiry(credentials))
    finally:
        server.close()
        listener.close()
