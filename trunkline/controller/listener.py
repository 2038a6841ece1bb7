"""Accepts switches' connections, and holds each in the role that the terms call for."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Collection
from dataclasses import dataclass, field

from trunkline.controller import metrics
from trunkline.controller.domains import Domains
from trunkline.controller.driver import Driver
from trunkline.controller.openflow.connection import (
    BadSwitchError,
    Connection,
    ConnectionLostError,
    DeposedError,
    RefusedError,
)
from trunkline.controller.switch import MasteredSwitch
from trunkline.model.control import Attachment
from trunkline.model.tables import Tables
from trunkline.runtime.tasks import next_beat, run_together

log = logging.getLogger(__name__)

_KEEPALIVE_S = 5.0
_RECLAIM_S = 1.0
#: How long a switch has to prove that it is still there, when another claims its datapath id.
_CHALLENGE_S = 2.0
#: Connections beyond those of the listed switches: unlisted ones and unfinished handshakes.
_SPARE_CONNECTIONS = 256


@dataclass(frozen=True)
class _Role:
    """Master of ``switch`` at ``epoch``; else a standby if ``listed``; else none at all."""

    listed: bool = False
    switch: MasteredSwitch | None = None
    epoch: int = 0


@dataclass
class _Attached:
    connection: Connection
    role: _Role = field(default_factory=_Role)
    changed: asyncio.Event = field(default_factory=asyncio.Event)


class Listener:
    """The connected switches of one controller."""

    def __init__(self, name: str, domains: Domains) -> None:
        self._name = name
        self._domains = domains
        self._attached: dict[int, _Attached] = {}
        self._open: set[Connection] = set()
        self._listed: set[int] = set()
        self.review()

    def review(self) -> None:
        """Bring each connection's role in line with the terms and the configuration."""
        domains = self._domains.network.domains.values()
        self._listed = {
            d for each in domains if self._name in each.controllers for d in each.switches
        }
        for dpid, attached in self._attached.items():
            if (role := self._role(dpid)) != attached.role:
                attached.role = role
                attached.changed.set()
        self._announce()

    async def accept(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        certified: Collection[int] | None = None,
    ) -> None:
        """Serve one connection until it ends. With TLS, the peer may be only a ``certified`` id."""
        connection = Connection(reader, writer)
        who = f"the peer at {connection.peer.rpartition(':')[0]}"
        self._open.add(connection)
        try:
            if len(self._open) > len(self._listed) + _SPARE_CONNECTIONS:
                raise BadSwitchError("there are too many connections")
            await connection.greet()
            who = f"switch {connection.dpid}"
            if certified is not None and connection.dpid not in certified:
                raise BadSwitchError(
                    "its certificate is another switch's; give it its own, from 'trunkline certs'"
                )
            await self._make_room(connection)
            await self._serve(connection)
        except (BadSwitchError, RefusedError) as error:
            metrics.BAD_SWITCHES.inc()
            cause = (
                f"it refused a request with {error}" if isinstance(error, RefusedError) else error
            )
            self._domains.outbox.warn("switch", f"{who} was disconnected: {cause}")
        except ConnectionLostError:
            log.log(logging.INFO if connection.dpid else logging.DEBUG, "%s disconnected", who)
        except asyncio.CancelledError:
            # The process is stopping. asyncio would log a handler that ends cancelled as a crash.
            pass
        finally:
            connection.close()
            self._open.discard(connection)

    def close(self) -> None:
        """End every connection. The switches keep their tables."""
        for connection in self._open:
            connection.close()

    async def read_tables(self) -> dict[int, Tables]:
        """What each switch that we are master of holds at this moment."""
        tables: dict[int, Tables] = {}

        async def read(switch: MasteredSwitch, connection: Connection) -> None:
            with contextlib.suppress(ConnectionLostError, RefusedError):
                tables[switch.dpid] = (await connection.tables(switch.metered))[0]

        await asyncio.gather(
            *(read(a.role.switch, a.connection) for a in self._attached.values() if a.role.switch)
        )
        return tables

    async def _make_room(self, connection: Connection) -> None:
        """Of two connections with one datapath id, the older stays if it is still alive."""
        while (older := self._attached.get(connection.dpid)) is not None:
            try:
                async with asyncio.timeout(_CHALLENGE_S):
                    await older.connection.echo()
            except (TimeoutError, ConnectionLostError):
                older.connection.close()
                await asyncio.sleep(0.01)
            else:
                raise BadSwitchError(
                    "a second switch connected with this datapath id; give each its own"
                )

    async def _serve(self, connection: Connection) -> None:
        dpid = connection.dpid
        self._attached[dpid] = attached = _Attached(connection, self._role(dpid))
        log.info("switch %d connected from %s", dpid, connection.peer)
        try:
            await run_together(connection.serve(), self._follow_roles(attached))
        finally:
            del self._attached[dpid]
            self._announce()

    async def _follow_roles(self, attached: _Attached) -> None:
        while True:
            attached.changed.clear()
            await run_together(
                self._hold(attached.connection, attached.role), attached.changed.wait()
            )

    async def _hold(self, connection: Connection, role: _Role) -> None:
        while role.switch is not None:
            try:
                await connection.claim(role.epoch)
                self._announce()
                await Driver(role.switch, connection).run()
            except DeposedError:
                # If the term is in fact still ours, the coordinator will outbid this epoch.
                await connection.stand_by()
                self._announce()
                await asyncio.sleep(_RECLAIM_S)
        if role.listed:
            await connection.stand_by()
        else:
            self._domains.outbox.warn(
                "switch",
                f"switch {connection.dpid} is in no domain of controller {self._name}, and is left "
                "alone; to use it, add it to a domain's switches",
            )
        self._announce()
        while True:
            await next_beat(_KEEPALIVE_S)
            await connection.echo()

    def _role(self, dpid: int) -> _Role:
        switch = self._domains.switches.get(dpid)
        return _Role(dpid in self._listed) if switch is None else _Role(True, switch, switch.epoch)

    def _announce(self) -> None:
        epochs = {dpid: attached.connection.epoch for dpid, attached in self._attached.items()}
        self._domains.outbox.attachment(Attachment(epochs))
        roles = [attached.role for attached in self._attached.values()]
        masters = sum(role.switch is not None for role in roles)
        listed = sum(role.listed for role in roles)
        metrics.SWITCHES.labels("master").set(masters)
        metrics.SWITCHES.labels("standby").set(listed - masters)
        metrics.SWITCHES.labels("unlisted").set(len(roles) - listed)
