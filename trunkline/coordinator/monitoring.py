"""Serves what a coordinator shows over HTTP: its dashboard and its metrics."""

from __future__ import annotations

import asyncio
import logging
import socket
import ssl

from prometheus_client import REGISTRY

from trunkline.coordinator import showing
from trunkline.coordinator.gauges import Gauges
from trunkline.coordinator.office import Office
from trunkline.files.units import is_loopback
from trunkline.model.config import Address, Config, Process
from trunkline.model.errors import TrunklineError
from trunkline.model.views import Inspection
from trunkline.rpc.credentials import Credentials
from trunkline.runtime.ports import serve_metrics
from trunkline.web.server import serving_dashboard
from trunkline.web.source import Reading

log = logging.getLogger(__name__)

_FREE_PORT = Address("127.0.0.1", 0)
_EVERY_INTERFACE = ("0.0.0.0", "::")


async def serve_monitoring(office: Office, config: Config, name: str) -> None:
    """Serve until cancelled."""
    process, source = config.coordinators[name], _OfficeSource(office, config, name)
    address = process.dashboard or _FREE_PORT
    gauges = Gauges(office, source)
    REGISTRY.register(gauges)
    try:
        serve_metrics(process.metrics, f"coordinators.{name}.metrics")
        async with serving_dashboard(
            source,
            address,
            f"coordinators.{name}.dashboard",
            host_names=() if is_loopback(address.host) else _names_of_machine(process),
            tls=dashboard_tls(config, name),
        ) as bound:
            office.dashboard = dashboard_url(config, name, bound)
            log.info("dashboard at %s", office.dashboard)
            await asyncio.Future()
    finally:
        REGISTRY.unregister(gauges)


def dashboard_tls(config: Config, name: str) -> ssl.SSLContext | None:
    """Mutual TLS, if there are certificates and other machines can reach the dashboard."""
    if config.tls_dir is None or not _is_exposed(config.coordinators[name]):
        return None
    return Credentials.load(config.tls_dir, name).server_context()


def dashboard_url(config: Config, name: str, bound: Address) -> str:
    """Where to point a browser at the dashboard that a coordinator has bound to this address."""
    process = config.coordinators[name]
    scheme = "https" if config.tls_dir and _is_exposed(process) else "http"
    hosts = (bound.host, process.listen.host, "localhost")
    host = next(host for host in hosts if host not in _EVERY_INTERFACE)
    return f"{scheme}://{Address(host, bound.port)}/"


def _is_exposed(process: Process) -> bool:
    return process.dashboard is not None and not is_loopback(process.dashboard.host)


def _names_of_machine(process: Process) -> tuple[str, ...]:
    return process.listen.host, socket.gethostname()


class _OfficeSource:
    """The dashboard's ``Source``."""

    def __init__(self, office: Office, config: Config, name: str) -> None:
        self._office, self._config, self._name = office, config, name

    def read(self) -> Reading:
        status, leader = self._office.status(), self._office.leader
        if leader is None:
            return Reading(self._name, status, leader_dashboard=self._url_of(status.leader or ""))
        flows = showing.flows(leader)
        return Reading(
            self._name,
            status,
            showing.topology(leader, flows),
            showing.hosts(leader),
            flows,
            leader.state.history.since(0),
        )

    async def inspect(self) -> Inspection:
        if (leader := self._office.leader) is None:
            raise TrunklineError(f"{self._name} does not lead; use the leader's dashboard")
        return await showing.inspection(leader)

    def _url_of(self, name: str) -> str:
        process = self._config.coordinators.get(name)
        if process is None or process.dashboard is None:
            return ""
        return dashboard_url(self._config, name, process.dashboard)
