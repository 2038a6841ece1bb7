"""The Admin service: gRPC requests in, the leader's operations and views out."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine
from dataclasses import replace
from typing import Any, TypeVar

import grpc

from trunkline.coordinator import settings, showing
from trunkline.coordinator.admin import changes
from trunkline.coordinator.leader import Leader
from trunkline.coordinator.office import Office
from trunkline.coordinator.storage.store import NotLeaderError, Settings
from trunkline.model.config import NetworkConfig
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.intent import Intent
from trunkline.model.views import Backup, Removal
from trunkline.rpc.channels import LEADER_METADATA
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.v1 import admin_pb2 as pb
from trunkline.rpc.v1 import admin_pb2_grpc, network_pb2
from trunkline.runtime.tasks import wait_for

_Context = grpc.aio.ServicerContext[Any, Any]
_T = TypeVar("_T")
_LONGEST_WAIT_S = 60.0


class AdminService(admin_pb2_grpc.AdminServicer):
    """Each method is documented in admin.proto."""

    def __init__(self, office: Office) -> None:
        self._office = office
        self._operations: set[asyncio.Task[Any]] = set()

    async def GetStatus(self, request: pb.GetStatusRequest, context: _Context) -> pb.Status:
        if self._office.leader is None:
            context.set_trailing_metadata(self._redirection())
        return to_proto(self._office.status(), pb.Status)

    async def GetTopology(self, request: pb.GetTopologyRequest, context: _Context) -> pb.Topology:
        async with self._leading(context) as leader:
            return to_proto(showing.topology(leader), pb.Topology)

    async def ListHosts(
        self, request: pb.ListHostsRequest, context: _Context
    ) -> pb.ListHostsResponse:
        async with self._leading(context) as leader:
            return pb.ListHostsResponse(
                hosts=[to_proto(h, pb.HostView) for h in showing.hosts(leader)]
            )

    async def ListFlows(
        self, request: pb.ListFlowsRequest, context: _Context
    ) -> pb.ListFlowsResponse:
        async with self._leading(context) as leader:
            return pb.ListFlowsResponse(
                flows=[to_proto(f, pb.FlowView) for f in showing.flows(leader)]
            )

    async def ListPolicies(
        self, request: pb.ListPoliciesRequest, context: _Context
    ) -> pb.ListPoliciesResponse:
        async with self._leading(context) as leader:
            policies = await leader.workers.describe(leader.state.config.timers.plan_timeout_s)
            active = settings.policy_of(leader.state.settings).name
            marked = (replace(policy, active=policy.name == active) for policy in policies)
            return pb.ListPoliciesResponse(policies=[to_proto(p, pb.PolicyView) for p in marked])

    async def ListEvents(
        self, request: pb.ListEventsRequest, context: _Context
    ) -> pb.ListEventsResponse:
        async with self._leading(context) as leader:
            history = leader.state.history
            if request.wait_s > 0 and not history.since(request.after):
                await wait_for(history.news, min(request.wait_s, _LONGEST_WAIT_S))
            events = history.since(request.after)
            return pb.ListEventsResponse(events=[to_proto(e, network_pb2.Event) for e in events])

    async def GetSnapshot(self, request: pb.GetSnapshotRequest, context: _Context) -> pb.Snapshot:
        async with self._leading(context) as leader:
            return to_proto(showing.snapshot(leader), pb.Snapshot)

    async def GetIntent(self, request: pb.GetIntentRequest, context: _Context) -> pb.IntentView:
        async with self._leading(context) as leader:
            return to_proto(showing.intent(leader), pb.IntentView)

    async def Inspect(self, request: pb.InspectRequest, context: _Context) -> pb.Inspection:
        async with self._leading(context) as leader:
            inspection = await showing.inspection(leader)
            return await asyncio.to_thread(to_proto, inspection, pb.Inspection)

    async def GetBackup(self, request: pb.GetBackupRequest, context: _Context) -> pb.Backup:
        async with self._leading(context) as leader:
            now = leader.state.settings
            return to_proto(Backup(now.network, now.intent), pb.Backup)

    async def Restore(self, request: pb.RestoreRequest, context: _Context) -> pb.Outcome:
        backup = from_proto(request.backup, Backup)
        return await self._change(
            request, context, lambda old: settings.restored(old, backup, request.force)
        )

    async def ChangeIntent(self, request: pb.ChangeIntentRequest, context: _Context) -> pb.Outcome:
        add, remove = from_proto(request.add, Intent), from_proto(request.remove, Removal)
        return await self._change(request, context, lambda old: settings.edited(old, add, remove))

    async def ApplyConfig(self, request: pb.ApplyConfigRequest, context: _Context) -> pb.Outcome:
        network = from_proto(request.network, NetworkConfig)
        return await self._change(request, context, lambda old: settings.applied(old, network))

    async def Handover(self, request: pb.HandoverRequest, context: _Context) -> pb.DomainStatus:
        async with self._leading(context) as leader:
            await self._carry_out(
                leader, changes.hand_over(leader, request.domain, request.controller)
            )
            return to_proto(showing.domain_status(leader, request.domain), pb.DomainStatus)

    async def _change(
        self,
        request: pb.ChangeIntentRequest | pb.ApplyConfigRequest | pb.RestoreRequest,
        context: _Context,
        edit: Callable[[Settings], Settings],
    ) -> pb.Outcome:
        async with self._leading(context) as leader:
            operation = changes.change(leader, edit, dry_run=request.dry_run, force=request.force)
            return to_proto(await self._carry_out(leader, operation), pb.Outcome)

    async def _carry_out(self, leader: Leader, operation: Coroutine[Any, Any, _T]) -> _T:
        """Run an operation to its end even if the caller hangs up, but not beyond the term."""

        async def during_the_term() -> _T:
            work, ended = asyncio.create_task(operation), asyncio.create_task(leader.ended.wait())
            try:
                await asyncio.wait((work, ended), return_when=asyncio.FIRST_COMPLETED)
                if not work.done():
                    raise NotLeaderError
                return work.result()
            finally:
                work.cancel()
                ended.cancel()

        task = asyncio.create_task(during_the_term())
        self._operations.add(task)
        task.add_done_callback(self._operations.discard)
        return await asyncio.shield(task)

    @contextlib.asynccontextmanager
    async def _leading(self, context: _Context) -> AsyncIterator[Leader]:
        """Give the leader, and turn errors into statuses."""
        if (leader := self._office.leader) is None:
            reason = self._office.status().problems[0]
            await context.abort(grpc.StatusCode.UNAVAILABLE, reason, self._redirection())
        try:
            yield leader
        except NotLeaderError:
            reason = "the leader changed meanwhile; see 'trunkline intent' for what is in force"
            await context.abort(grpc.StatusCode.ABORTED, reason)
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        except TrunklineError as error:
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(error))

    def _redirection(self) -> tuple[tuple[str, str], ...]:
        address = self._office.leader_address()
        return ((LEADER_METADATA, "" if address is None else str(address)),)
