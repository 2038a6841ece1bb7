"""The few etcd operations that Trunkline uses, over whichever member answers."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple

import grpc
from etcd3aio import Etcd3Client
from etcd3aio.errors import EtcdError
from etcd3aio.kv import Compare, KVService, prefix_range_end  # type: ignore[attr-defined]

from trunkline.model.config import Address
from trunkline.rpc.credentials import Credentials
from trunkline.rpc.refusals import connection_failure
from trunkline.runtime.tasks import fair_timeout

#: Short, so that a frozen member is passed over well within a lease.
QUICK_S = 0.6
_SLOW_S = 2.0
_PAGE = 256


class EtcdUnavailableError(Exception):
    """The request failed, and may or may not have taken effect. The next goes to another member."""


class Record(NamedTuple):
    """A value, and the revision at which it was written."""

    value: bytes
    revision: int


class Etcd:
    """A client for each member, because one for all would keep returning to a member that hangs."""

    def __init__(
        self, endpoints: Sequence[Address], credentials: Credentials | None = None
    ) -> None:
        self.endpoints = tuple(endpoints)
        #: The revision of the last answer. It falls if etcd is replaced by an empty one.
        self.revision = 0
        self._credentials = credentials
        self._clients: dict[Address, Etcd3Client] = {}
        self._in_use: list[Etcd3Client] = []
        self._turn = 0

    async def read(self, prefix: str, timeout_s: float = _SLOW_S) -> dict[str, Record]:
        """Every key under a prefix, at one revision."""
        found: dict[str, Record] = {}
        start, end, revision = prefix.encode(), prefix_range_end(prefix), 0
        limit = _PAGE
        while True:

            def page(
                client: Any, start: bytes = start, at: int = revision, most: int = limit
            ) -> Any:
                return client.kv.get(start, end, revision=at, limit=most)

            try:
                response = await self._call(page, timeout_s)
            except _TooLargeError:
                if limit == 1:
                    raise
                limit = max(1, limit // 8)
                continue
            found |= {kv.key.decode(): Record(kv.value, kv.mod_revision) for kv in response.kvs}
            if not response.more:
                return found
            start, revision = response.kvs[-1].key + b"\0", revision or response.header.revision

    async def write(
        self,
        changes: Mapping[str, bytes | None],
        revisions: Mapping[str, int] | None = None,
        values: Mapping[str, bytes] | None = None,
        lease: int = 0,
    ) -> int | None:
        """Put keys, or delete those given None, all at once. Returns the new revision.

        Does nothing, and returns None, unless the keys in ``revisions`` were last written at those
        revisions (0 for a missing key) and the keys in ``values`` have those values.
        """
        guards = [
            Compare(key=key.encode(), target=Compare.MOD, mod_revision=revision)
            for key, revision in (revisions or {}).items()
        ] + [KVService.txn_compare_value(key, value) for key, value in (values or {}).items()]
        operations = [
            KVService.txn_op_delete(key)
            if value is None
            else KVService.txn_op_put(key, value, lease=lease)
            for key, value in changes.items()
        ]
        response = await self._call(lambda client: client.kv.txn(guards, operations), _SLOW_S)
        return int(response.header.revision) if response.succeeded else None

    async def grant(self, ttl_s: int) -> int:
        """A new lease."""
        return int((await self._call(lambda client: client.lease.grant(ttl_s), _SLOW_S)).ID)

    async def renew(self, lease: int, timeout_s: float = QUICK_S) -> bool:
        """Extend a lease. Returns False if it has expired."""

        async def once(client: Any) -> Any:
            call = client.lease.keep_alive(lease)
            try:
                if (response := await call.read()) is grpc.aio.EOF:
                    raise EtcdError("the stream ended")
                return response
            finally:
                call.cancel()

        return bool((await self._call(once, timeout_s)).TTL > 0)

    async def revoke(self, lease: int) -> None:
        """End a lease, and with it its keys."""
        await self._call(lambda client: client.lease.revoke(lease), QUICK_S)

    async def compact(self, revision: int) -> None:
        """Discard the history before a revision."""
        await self._call(lambda client: client.kv.compact(revision), _SLOW_S)

    async def close(self) -> None:
        """Close the connections."""
        while self._clients:
            await self._clients.popitem()[1].close()

    async def _call(self, request: Callable[[Any], Awaitable[Any]], timeout_s: float) -> Any:
        turn = self._turn
        endpoint = self.endpoints[turn % len(self.endpoints)]
        client, task = None, asyncio.current_task()
        assert task is not None
        cancellations = task.cancelling()
        try:
            async with fair_timeout(timeout_s):
                client = self._clients.get(endpoint) or await self._connect(endpoint)
                self._in_use.append(client)
                response = await request(client)
        except (EtcdError, grpc.RpcError, OSError, asyncio.InvalidStateError) as error:
            # gRPC drops a cancellation that meets a failed call, and our caller would try again.
            if task.cancelling() > cancellations:
                raise asyncio.CancelledError from None
            detail = error.details() if isinstance(error, grpc.aio.AioRpcError) else str(error)
            if "larger than max" in (detail or "") and "eceived" in (detail or ""):
                raise _TooLargeError(detail) from None
            self._turn = max(self._turn, turn + 1)
            # A new connection is made at once, where the old one would back off for minutes.
            if self._clients.get(endpoint) is client:
                self._clients.pop(endpoint, None)
            cause = connection_failure(detail or "", with_tls=self._credentials is not None)
            raise EtcdUnavailableError(f"{endpoint}: {cause}") from None
        finally:
            if client is not None:
                self._in_use.remove(client)
                if client not in self._in_use and client not in self._clients.values():
                    await client.close()
        self.revision = response.header.revision
        return response

    async def _connect(self, endpoint: Address) -> Etcd3Client:
        # The library takes only numeric addresses.
        found = await asyncio.get_running_loop().getaddrinfo(
            *endpoint, family=socket.AF_INET, type=socket.SOCK_STREAM
        )
        own = self._credentials
        client = Etcd3Client(
            [f"{found[0][4][0]}:{endpoint.port}"],
            rpc_max_attempts=1,
            tls_server_name=endpoint.host,
            ca_cert=own.ca_pem if own else None,
            cert_key=own.key_pem if own else None,
            cert_chain=own.certificate_pem if own else None,
        )
        await client.connect()
        self._clients[endpoint] = client
        return client


class _TooLargeError(EtcdUnavailableError):
    """The answer is larger than a gRPC message may be."""
