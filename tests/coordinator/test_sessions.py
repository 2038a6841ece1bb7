"""A session outlasts a busy controller, and new hosts reach it in few messages."""

import asyncio

from trunkline.coordinator.sessions import ControlService, Session
from trunkline.model.config import Address
from trunkline.model.control import Directive, Hello, Report
from trunkline.model.topology import Host, Port
from trunkline.rpc.channels import open_channel, open_server
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.v1 import control_pb2, control_pb2_grpc
from trunkline.runtime.ports import free_port


class Leader:
    def __init__(self):
        self.left = False

    def join(self, hello):
        return Session(hello.controller, "store", 1)

    def hear(self, session, report):
        pass

    def leave(self, session):
        self.left = True


def test_a_controller_that_is_too_busy_for_heartbeats_keeps_its_session():
    async def has_left():
        leader, address = Leader(), Address("127.0.0.1", free_port())
        server = open_server(address)
        control_pb2_grpc.add_ControlServicer_to_server(ControlService(lambda: leader), server)
        await server.start()
        try:
            async with open_channel(address) as channel:
                call = control_pb2_grpc.ControlStub(channel).Session()
                await call.write(to_proto(Report(Hello("west-1")), control_pb2.Report))
                # Twice the silence that ends a frozen controller's session.
                for _ in range(12):
                    await call.read()
                return leader.left
        finally:
            await server.stop(0)

    assert not asyncio.run(has_left())


def test_new_hosts_are_sent_together_but_never_overtake_a_lost_one():
    a, b, c = (Host(f"02:00:00:00:00:0{n}", Port(1, n)) for n in (1, 2, 3))

    async def sent():
        session = Session("west-1", "store", 1)
        for found, lost in (([a], []), ([b], []), ([], [a]), ([c], []), ([a], [])):
            session.send(Directive(hosts=tuple(found), lost_hosts=tuple(lost)))
        directives = [from_proto(await session.next(), Directive) for _ in range(3)]
        return [(each.lost_hosts, each.hosts) for each in directives]

    assert asyncio.run(sent()) == [((), (a, b)), ((a,), (c, a)), ((), ())]
