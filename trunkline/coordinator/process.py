"""Wires a coordinator together, and runs it."""

from __future__ import annotations

import asyncio
import contextlib
import logging

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from trunkline.coordinator.admin.permissions import Permissions
from trunkline.coordinator.admin.service import AdminService
from trunkline.coordinator.monitoring import serve_monitoring
from trunkline.coordinator.office import Office
from trunkline.coordinator.routing.workers import Workers
from trunkline.coordinator.sessions import ControlService
from trunkline.coordinator.storage.etcd import Etcd
from trunkline.coordinator.storage.private_etcd import PrivateEtcd
from trunkline.model.config import Config
from trunkline.model.errors import TrunklineError
from trunkline.rpc.channels import open_server
from trunkline.rpc.credentials import ETCD_FOLDER, Credentials, warn_of_expiry
from trunkline.rpc.identity import Role, etcd_member
from trunkline.rpc.v1 import admin_pb2, admin_pb2_grpc, control_pb2, control_pb2_grpc
from trunkline.runtime.ports import check_free
from trunkline.runtime.tasks import run_together

log = logging.getLogger(__name__)

_ADMIN = admin_pb2.DESCRIPTOR.services_by_name["Admin"].full_name
_CONTROL = control_pb2.DESCRIPTOR.services_by_name["Control"].full_name


async def run_coordinator(config: Config, name: str) -> None:
    """Run the coordinator ``name`` until it is cancelled."""
    process = config.coordinators[name]
    own = for_etcd = member = None
    if config.tls_dir is not None:
        own = Credentials.load(config.tls_dir, name, Role.COORDINATOR)
        for_etcd = Credentials.load(config.tls_dir / ETCD_FOLDER, name, Role.COORDINATOR)
        if not config.etcd:
            member = Credentials.load(config.tls_dir / ETCD_FOLDER, etcd_member(0), Role.ETCD)
    check_free(process.listen, f"coordinators.{name}.listen")
    async with contextlib.AsyncExitStack() as stack:
        private = None if config.etcd else PrivateEtcd(config.state_dir, member)
        if private is not None:
            await stack.enter_async_context(private.running())
        etcd = Etcd([private.address] if private else config.etcd, for_etcd)
        stack.push_async_callback(etcd.close)
        workers = Workers(config.plugins)
        stack.push_async_callback(workers.close)
        office = Office(config, name, etcd, workers)

        server = open_server(process.listen, own, [Permissions()] if own else [])
        checks = _add_services(server, office)
        await server.start()
        stack.push_async_callback(server.stop, 0)
        log.info("listening on %s%s", process.listen, " with TLS" if own else "")
        await run_together(
            office.run(),
            _report_health(checks, office),
            serve_monitoring(office, config, name),
            _check_policies(config, workers),
            warn_of_expiry(own, for_etcd, member),
            *([private.keep_running()] if private else []),
        )


def _add_services(server: grpc.aio.Server, office: Office) -> health.aio.HealthServicer:
    checks = health.aio.HealthServicer()
    control = ControlService(lambda: office.leader.domains if office.leader else None)
    admin_pb2_grpc.add_AdminServicer_to_server(AdminService(office), server)
    control_pb2_grpc.add_ControlServicer_to_server(control, server)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    services = (_ADMIN, _CONTROL, health.SERVICE_NAME, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(services, server)
    return checks


async def _report_health(checks: health.aio.HealthServicer, office: Office) -> None:
    """The server as a whole is healthy while etcd answers, and its two services while it leads."""
    told: dict[str, bool] = {}
    while True:
        leads = office.leader is not None
        for service, well in (
            ("", not office.election.trouble),
            (_ADMIN, leads),
            (_CONTROL, leads),
        ):
            if told.get(service) != well:
                told[service] = well
                statuses = health_pb2.HealthCheckResponse
                await checks.set(service, statuses.SERVING if well else statuses.NOT_SERVING)
        await asyncio.sleep(0.1)


async def _check_policies(config: Config, workers: Workers) -> None:
    """Refuse a file that names a wrong policy. This also has a worker ready for a takeover."""
    try:
        await workers.check(config.network.policies(), config.network.timers.plan_timeout_s)
    except TrunklineError as error:
        raise type(error)(f"{config.path.name}: {error}") from None
    await asyncio.Future()
