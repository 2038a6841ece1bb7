"""Children start reliably beside gRPC's threads, and end with their parent."""

import asyncio
import subprocess
import sys

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from trunkline.runtime.children import tethered

PARENT = """
import subprocess, sys
from trunkline.runtime.children import tethered
subprocess.run(tethered("sh", "-c", "echo started; exec sleep 600"))
"""


def test_a_child_ends_when_its_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"started\n"
        parent.kill()
        # The pipe ends only when the child has closed it too.
        assert parent.communicate(timeout=20)[0] == b""


def test_children_start_while_grpc_is_busy():
    async def statuses():
        server = grpc.aio.server()
        health_pb2_grpc.add_HealthServicer_to_server(health.aio.HealthServicer(), server)
        address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        await server.start()

        async def keep_calling():
            while True:
                async with grpc.aio.insecure_channel(address) as channel:
                    await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())

        calling = asyncio.create_task(keep_calling())
        try:
            return [
                await (await asyncio.create_subprocess_exec(*tethered("true"))).wait()
                for _ in range(50)
            ]
        finally:
            calling.cancel()
            await server.stop(0)

    assert set(asyncio.run(statuses())) == {0}
