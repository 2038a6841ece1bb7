"""Made-up networks for the dashboard, and a server for them on a thread of its own."""

import asyncio
import threading
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace

from tests.dataplane.inspections import inspect
from tests.simulation import Simulation
from trunkline.model.config import Address
from trunkline.model.control import Event
from trunkline.model.errors import TrunklineError
from trunkline.model.traffic import FlowKey
from trunkline.model.views import (
    Condition,
    DomainStatus,
    FlowView,
    HostView,
    LinkView,
    Status,
    SwitchView,
    Topology,
)
from trunkline.web.server import serving_dashboard
from trunkline.web.source import Reading


def flow(number, rate_bps, *trunks):
    key = FlowKey("10.0.0.1", "10.0.0.6", 17, 40000 + number, 5001)
    return FlowView(key, 1, 2, rate_bps, 0, 1.0, trunks, trunks)


class MadeUp:
    """A leader of a lab's blueprint. A test changes ``reading``, and counts the calls."""

    def __init__(self, blueprint):
        self.blueprint, self.reads, self.inspections = blueprint, 0, 0
        domain = {dpid: name for name, dpids in blueprint.domains.items() for dpid in dpids}
        hosts = tuple(
            HostView(h.mac, h.port, domain[h.port.switch], (h.ip,)) for h in blueprint.hosts
        )
        switches = tuple(
            SwitchView(
                *(dpid, blueprint.names.get(dpid, ""), domain[dpid], Condition.UP, True),
                tuple(host.port.number for host in hosts if host.port.switch == dpid),
            )
            for dpid in sorted(domain)
        )
        links = tuple(
            LinkView(a, b, domain[a.switch] != domain[b.switch], Condition.UP, 20e6)
            for a, b in sorted(sorted(link.ends) for link in blueprint.links)
        )
        domains = tuple(
            DomainStatus(name, f"{name}-1", 1, (f"{name}-2",), len(dpids), len(dpids))
            for name, dpids in blueprint.domains.items()
        )
        counts = len(switches), len(links), len(hosts)
        status = Status(True, "root-1", 1, ("root-1", "root-2"), "shortest", 1, *counts, domains)
        events = (Event("leader", "coordinator root-1 leads, epoch 1", False, 1, 1e9),)
        self.reading = Reading("root-1", status, Topology(switches, links), hosts, (), events)

    def change(self, **fields):
        self.reading = replace(self.reading, **fields)

    def change_link(self, index, **fields):
        """Returns the link's id on the page."""
        links = list(self.reading.topology.links)
        links[index] = replace(links[index], **fields)
        self.change(topology=replace(self.reading.topology, links=tuple(links)))
        return f"{links[index].a}-{links[index].b}"

    def read(self):
        self.reads += 1
        return self.reading

    async def inspect(self):
        if not self.reading.leads:
            raise TrunklineError("root-1 does not lead")
        self.inspections += 1
        await asyncio.sleep(0)
        return inspect(Simulation(self.blueprint))


@contextmanager
def served(source, port=0, **options):
    """The address of a dashboard on loopback."""
    started = Future()

    async def serve():
        try:
            address = Address("127.0.0.1", port)
            async with serving_dashboard(source, address, "the.key", **options) as bound:
                stop = asyncio.Event()
                started.set_result((bound, asyncio.get_running_loop(), stop))
                await stop.wait()
        except TrunklineError as error:
            started.set_exception(error)

    thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    thread.start()
    bound, loop, stop = started.result(30)
    try:
        yield bound
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
