"""A typed client for the admin API.

>>> with Client.from_config("net.yaml") as client:  # doctest: +SKIP
...     client.set_policy("greedy")
...     print(client.status().converged)

Bad input raises InputError. A refused or failed operation raises TrunklineError, and its subclass
NoLeaderError when no coordinator could take it.
"""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import grpc
from google.protobuf.message import Message

from trunkline.files.units import parse_address
from trunkline.model.config import Address, NetworkConfig
from trunkline.model.control import Event
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.intent import Intent, PolicyChoice
from trunkline.model.plan import Situation
from trunkline.model.topology import Network
from trunkline.model.views import (
    Backup,
    DomainStatus,
    FlowView,
    HostView,
    Inspection,
    IntentView,
    Outcome,
    PolicyView,
    Removal,
    Snapshot,
    Status,
    Topology,
)
from trunkline.rpc.channels import LEADER_METADATA, open_blocking_channel
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.refusals import connection_failure, handshake_failure
from trunkline.rpc.v1 import admin_pb2 as pb
from trunkline.rpc.v1 import admin_pb2_grpc, network_pb2

if TYPE_CHECKING:
    from trunkline.rpc.credentials import Credentials

#: A coordinator that takes longer to say whether it leads is passed over.
_FIND_S = 1.5
#: Operations bound their own time. This only keeps a call from hanging for ever.
_OPERATION_S = 600.0
_FOLLOW_S = 20.0


class NoLeaderError(TrunklineError):
    """No coordinator answers, or none of those that do leads."""


class Client:
    """Talks to whichever coordinator leads. One address is enough if it can name the leader.

    While there is no leader, a call other than ``status`` waits up to ``patience_s`` for one.

    With ``tls_dir`` it uses TLS, as ``identity``. That is by default the one in TRUNKLINE_IDENTITY,
    else ``admin`` if its key is readable, else ``viewer``.
    """

    def __init__(
        self,
        addresses: Sequence[Address | str],
        *,
        patience_s: float = 5.0,
        tls_dir: str | os.PathLike[str] | None = None,
        identity: str | None = None,
    ) -> None:
        self._credentials: Credentials | None = None
        if tls_dir is not None:
            from trunkline.rpc.credentials import operator_credentials

            self._credentials = operator_credentials(Path(tls_dir), identity)
        self._addresses = [parse_address(a) if isinstance(a, str) else a for a in addresses]
        self._patience_s = patience_s
        self._channels: dict[Address, grpc.Channel] = {}
        self._leader: Address | None = None

    @classmethod
    def from_config(cls, path: str | os.PathLike[str]) -> Self:
        """A client for the coordinators of a configuration file.

        If the file turns TLS on, TRUNKLINE_TLS_DIR outranks the folder that it names.
        """
        from trunkline.files.config import load_config

        config = load_config(Path(path))
        tls_dir = config.tls_dir and (os.environ.get("TRUNKLINE_TLS_DIR") or config.tls_dir)
        return cls([process.listen for process in config.coordinators.values()], tls_dir=tls_dir)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections."""
        while self._channels:
            self._channels.popitem()[1].close()

    def status(self) -> Status:
        """The network's health. With no leader, it holds only what is wrong."""
        best: Status | None = None
        failures: dict[Address, grpc.RpcError] = {}
        asked: set[Address] = set()
        queue = deque([*filter(None, [self._leader]), *self._addresses])
        self._leader = None
        while queue:
            if (address := queue.popleft()) in asked:
                continue
            asked.add(address)
            try:
                method = self._stub(address).GetStatus
                answer, call = method.with_call(pb.GetStatusRequest(), timeout=_FIND_S)
            except grpc.RpcError as error:
                failures[address] = error
                # A new channel connects at once, where this one would first sit out its backoff.
                self._channels.pop(address).close()
                continue
            best = from_proto(answer, Status)
            redirection = dict(call.trailing_metadata() or ()).get(LEADER_METADATA)
            if redirection is None:
                self._leader = address
                return best
            if redirection:
                queue.appendleft(parse_address(str(redirection)))
        if best is None:
            raise _unanswered(failures, with_tls=self._credentials is not None)
        return best

    def topology(self) -> Topology:
        """Every listed switch and known link, with their load."""
        return from_proto(self._call("GetTopology", pb.GetTopologyRequest()), Topology)

    def hosts(self) -> tuple[HostView, ...]:
        """Every known host."""
        found = self._call("ListHosts", pb.ListHostsRequest()).hosts
        return tuple(from_proto(host, HostView) for host in found)

    def flows(self) -> tuple[FlowView, ...]:
        """Every tracked flow, the heaviest first."""
        found = self._call("ListFlows", pb.ListFlowsRequest()).flows
        return tuple(from_proto(flow, FlowView) for flow in found)

    def policies(self) -> tuple[PolicyView, ...]:
        """The policies that the coordinator can run."""
        found = self._call("ListPolicies", pb.ListPoliciesRequest()).policies
        return tuple(from_proto(policy, PolicyView) for policy in found)

    def events(self, after: int = 0, *, wait_s: float = 0.0) -> tuple[Event, ...]:
        """The events numbered above ``after``. If there is none, wait this long for one."""
        found = self._call("ListEvents", pb.ListEventsRequest(after=after, wait_s=wait_s)).events
        return tuple(from_proto(event, Event) for event in found)

    def follow_events(self, after: int = 0) -> Iterator[Event]:
        """The events numbered above ``after`` as they happen, through changes of leader."""
        while True:
            try:
                for event in self.events(after, wait_s=_FOLLOW_S):
                    after = event.number
                    yield event
            except NoLeaderError:
                time.sleep(1)

    def snapshot(self) -> Situation:
        """What the policy would be given now, for planning offline."""
        now = from_proto(self._call("GetSnapshot", pb.GetSnapshotRequest()), Snapshot)
        network = Network.of(now.switches, now.links)
        return Situation(
            network, now.demands, now.flows, now.intent, hosts=now.hosts, pinned_bps=now.pinned_bps
        )

    def intent(self) -> IntentView:
        """The intent in force."""
        return from_proto(self._call("GetIntent", pb.GetIntentRequest()), IntentView)

    def inspect(self) -> Inspection:
        """The tables that the switches hold at this moment, with the network that they serve."""
        return from_proto(self._call("Inspect", pb.InspectRequest()), Inspection)

    def backup(self) -> Backup:
        """The running configuration and the intent."""
        return from_proto(self._call("GetBackup", pb.GetBackupRequest()), Backup)

    def restore(self, backup: Backup, *, dry_run: bool = False, force: bool = False) -> Outcome:
        """Put a backup in force. Only with ``force`` does it replace intent set at run time."""
        request = pb.RestoreRequest(
            backup=to_proto(backup, pb.Backup), dry_run=dry_run, force=force
        )
        return from_proto(self._call("Restore", request, repeatable=False), Outcome)

    def change(
        self,
        add: Intent | None = None,
        remove: Removal | None = None,
        *,
        dry_run: bool = False,
        force: bool = False,
    ) -> Outcome:
        """Add intent, replacing what has the same name, and take intent back, all at once.

        Returns once the change is stored and the switches have confirmed it. ``force`` accepts a
        drain that cuts hosts off or overloads a link.
        """
        request = pb.ChangeIntentRequest(
            add=to_proto(add or Intent(), network_pb2.Intent),
            remove=to_proto(remove or Removal(), pb.Removal),
            dry_run=dry_run,
            force=force,
        )
        return from_proto(self._call("ChangeIntent", request, repeatable=False), Outcome)

    def set_policy(
        self, name: str, options: Mapping[str, str] | None = None, *, dry_run: bool = False
    ) -> Outcome:
        """Change the policy."""
        return self.change(Intent(PolicyChoice(name, options or {})), dry_run=dry_run)

    def apply(
        self, network: NetworkConfig, *, dry_run: bool = False, force: bool = False
    ) -> Outcome:
        """Put an edited configuration in force."""
        wanted = to_proto(network, network_pb2.NetworkConfig)
        request = pb.ApplyConfigRequest(network=wanted, dry_run=dry_run, force=force)
        return from_proto(self._call("ApplyConfig", request, repeatable=False), Outcome)

    def handover(self, domain: str, controller: str | None = None) -> DomainStatus:
        """Give a domain to one of its standbys, by default the first."""
        request = pb.HandoverRequest(domain=domain, controller=controller or "")
        return from_proto(self._call("Handover", request, repeatable=False), DomainStatus)

    def _call(self, method: str, request: Message, repeatable: bool = True) -> Any:
        deadline_s = time.monotonic() + self._patience_s
        while True:
            # A change goes only to a coordinator that has just shown that it leads.
            status = self.status() if self._leader is None or not repeatable else None
            if self._leader is not None:
                try:
                    return getattr(self._stub(self._leader), method)(request, timeout=_OPERATION_S)
                except grpc.RpcError as error:
                    self._leader = None
                    if not repeatable or error.code() is not grpc.StatusCode.UNAVAILABLE:
                        raise _translated(error) from None
            if time.monotonic() > deadline_s:
                raise NoLeaderError(
                    status.problems[0] if status and status.problems else "no coordinator leads"
                )
            time.sleep(0.1)

    def _stub(self, address: Address) -> admin_pb2_grpc.AdminStub:
        if address not in self._channels:
            self._channels[address] = open_blocking_channel(address, self._credentials)
        return admin_pb2_grpc.AdminStub(self._channels[address])


def _unanswered(failures: Mapping[Address, grpc.RpcError], with_tls: bool) -> TrunklineError:
    """Why no coordinator gave its status. Waiting mends an absence, but not a refusal."""
    complaints = []
    for address, error in failures.items():
        details = error.details() or ""
        if error.code() is grpc.StatusCode.PERMISSION_DENIED:
            return TrunklineError(details)
        if cause := handshake_failure(details):
            return TrunklineError(f"cannot talk to the coordinator at {address}: {cause}")
        silent = error.code() is grpc.StatusCode.DEADLINE_EXCEEDED
        complaints.append(f"{address} ({connection_failure('' if silent else details, with_tls)})")
    return NoLeaderError(
        f"no coordinator answers at {', '.join(complaints)}; start one, or check the address and "
        "the TLS settings. Switches that were programmed keep forwarding meanwhile"
    )


def _translated(error: grpc.RpcError) -> TrunklineError:
    if error.code() is grpc.StatusCode.INVALID_ARGUMENT:
        return InputError(error.details())
    if error.code() is grpc.StatusCode.UNAVAILABLE:
        return NoLeaderError(
            "the leader went away meanwhile; see 'trunkline intent' for what is in force"
        )
    return TrunklineError(error.details() or error.code().name)
