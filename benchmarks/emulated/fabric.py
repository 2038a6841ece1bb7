"""A network of emulated switches, served by one thread, and the things that can happen in it."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine, Iterable, Sequence
from typing import Any, Self, TypeVar

from benchmarks.emulated.channel import Channel
from benchmarks.emulated.packets import arp_request, first_of_flow
from benchmarks.emulated.switch import EmulatedPort, EmulatedSwitch
from trunkline.dataplane.headers import mac_number
from trunkline.dataplane.pipeline import EGRESS, LEARN, UNTRACKED, egress_number
from trunkline.lab.blueprint import Blueprint, Cable
from trunkline.model.topology import Host
from trunkline.model.traffic import FlowKey

_T = TypeVar("_T")
#: As quick as Open vSwitch can be made to call again.
_RECONNECT_S = 1.0


class EmulatedFabric:
    """The switches and links of a blueprint. Each of its hosts stands for one edge port."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.switches = {dpid: EmulatedSwitch(dpid) for dpid in blueprint.switches}
        for host in blueprint.hosts:
            self.switches[host.port.switch].ports[host.port.number] = EmulatedPort(host.port.number)
        for link in blueprint.links:
            for near, far in (link.ends, link.ends[::-1]):
                port = EmulatedPort(near.number, (self.switches[far.switch], far.number))
                self.switches[near.switch].ports[near.number] = port
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="fabric", daemon=True)
        self._calls: dict[EmulatedSwitch, list[asyncio.Task[None]]] = {}

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.disconnect(*self.call(lambda: list(self._calls)))
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def call(self, action: Callable[[], _T]) -> _T:
        """Do something on the thread that owns the switches, and return its result."""

        async def act() -> _T:
            return action()

        return self._run(act())

    def connect(self, switch: EmulatedSwitch, ports: Sequence[int]) -> None:
        """Keep a switch, which need not be the blueprint's, connected to these loopback ports."""

        def start() -> None:
            calls = (self._loop.create_task(self._keep_calling(switch, port)) for port in ports)
            self._calls.setdefault(switch, []).extend(calls)

        self._loop.call_soon_threadsafe(start)

    def disconnect(self, *switches: EmulatedSwitch) -> None:
        """Take switches off their controllers. They keep their tables."""

        async def stop() -> None:
            calls = [call for switch in switches for call in self._calls.pop(switch, ())]
            for call in calls:
                call.cancel()
            await asyncio.gather(*calls, return_exceptions=True)

        self._run(stop())

    def set_link(self, link: Cable, *, up: bool) -> None:
        """Plug a link in, or pull it out."""
        switch = self.switches[link.a.switch]

        def change() -> None:
            switch.ports[link.a.number].plugged = up
            switch.announce(link.a.number)

        self.call(change)

    def arrive(self, hosts: Iterable[Host]) -> None:
        """Have hosts announce their addresses, and keep sending until they ``leave``."""

        def announce() -> None:
            for host in hosts:
                self.switches[host.port.switch].hosts.add(mac_number(host.mac).to_bytes(6))
                for address in host.addresses:
                    self._copy(host, arp_request(host.mac, address, address), LEARN(1).value)

        self.call(announce)

    def leave(self, hosts: Iterable[Host]) -> None:
        """Have hosts fall silent."""

        def silence() -> None:
            for host in hosts:
                self.switches[host.port.switch].hosts.discard(mac_number(host.mac).to_bytes(6))

        self.call(silence)

    def open_flows(self, flows: Iterable[tuple[Host, Host, FlowKey]]) -> None:
        """Have the first packet of each flow, from one host to another, copied at its ingress."""

        def send() -> None:
            for src, dst, key in flows:
                metadata = UNTRACKED(1) | EGRESS(egress_number(dst.port.switch))
                self._copy(src, first_of_flow(src.mac, dst.mac, key), metadata.value)

        self.call(send)

    def rules(self, table: int | None = None) -> int:
        """How many rules all switches hold, in one table or in all."""
        return sum(switch.tables.count(table) for switch in self.switches.values())

    def writes(self) -> int:
        """How many changes all switches have been sent."""
        return sum(switch.writes for switch in self.switches.values())

    def _copy(self, sender: Host, frame: bytes, metadata: int) -> None:
        switch = self.switches[sender.port.switch]
        if switch.admits_hosts(sender.port.number):
            switch.copy(sender.port.number, frame, metadata)

    def _run(self, coroutine: Coroutine[Any, Any, _T]) -> _T:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _keep_calling(self, switch: EmulatedSwitch, port: int) -> None:
        while True:
            with contextlib.suppress(OSError):
                transport, channel = await self._loop.create_connection(
                    lambda: Channel(switch), "127.0.0.1", port
                )
                try:
                    await channel.closed.wait()
                finally:
                    transport.abort()
            await asyncio.sleep(_RECONNECT_S)
