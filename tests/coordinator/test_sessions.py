"""A session outlasts a busy controller but not a frozen one, and takes few messages for hosts."""

import asyncio
import signal
import sys

from trunkline.coordinator.sessions import ControlService, Session
from trunkline.model.config import Address
from trunkline.model.control import Directive
from trunkline.model.topology import Host, Port
from trunkline.rpc.channels import open_server
from trunkline.rpc.convert import from_proto
from trunkline.rpc.v1 import control_pb2_grpc
from trunkline.runtime.ports import free_port
from trunkline.runtime.tasks import until

#: Opens a session, and then neither sends a heartbeat nor lets its event loop run.
BUSY_CONTROLLER = """
import asyncio, sys, time
from trunkline.model.config import Address
from trunkline.rpc.channels import open_channel
from trunkline.rpc.v1 import control_pb2, control_pb2_grpc

async def main():
    async with open_channel(Address("127.0.0.1", int(sys.argv[1]))) as channel:
        call = control_pb2_grpc.ControlStub(channel).Session()
        await call.write(control_pb2.Report(hello={"controller": "west-1"}))
        time.sleep(60)

asyncio.run(main())
"""


class Leader:
    """Counts the heartbeats that it sends, which are the session's clock."""

    def __init__(self):
        self.beats, self.left = 0, None

    def join(self, hello):
        session = Session(hello.controller, "store", 1)
        send = session.next

        async def counted():
            self.beats += 1
            return await send()

        session.next = counted
        return session

    def leave(self, session):
        self.left = session


def test_a_controller_keeps_its_session_while_it_is_busy_and_loses_it_once_frozen():
    async def scenario():
        leader, address = Leader(), Address("127.0.0.1", free_port())
        server = open_server(address)
        control_pb2_grpc.add_ControlServicer_to_server(ControlService(lambda: leader), server)
        await server.start()
        controller = await asyncio.create_subprocess_exec(
            sys.executable, "-c", BUSY_CONTROLLER, str(address.port)
        )
        try:
            assert await until(lambda: leader.beats >= 12, 30)
            assert leader.left is None
            controller.send_signal(signal.SIGSTOP)
            assert await until(lambda: leader.left is not None, 30)
            assert leader.left.timed_out
            assert leader.beats <= 12 + 10
        finally:
            controller.kill()
            await controller.wait()
            await server.stop(0)

    asyncio.run(scenario())


def test_new_hosts_are_sent_together_but_never_overtake_a_lost_one():
    a, b, c = (Host(f"02:00:00:00:00:0{n}", Port(1, n)) for n in (1, 2, 3))

    async def sent():
        session = Session("west-1", "store", 1)
        for found, lost in (([a], []), ([b], []), ([], [a]), ([c], []), ([a], [])):
            session.send(Directive(hosts=tuple(found), lost_hosts=tuple(lost)))
        directives = [from_proto(await session.next(), Directive) for _ in range(3)]
        return [(each.lost_hosts, each.hosts) for each in directives]

    assert asyncio.run(sent()) == [((), (a, b)), ((a,), (c, a)), ((), ())]
