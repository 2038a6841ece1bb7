"""A controller's certificate speaks only as that controller, and so only for its own domain."""

import asyncio
import threading
from contextlib import asynccontextmanager

import grpc
import pytest

from tests.security.plane import certified_config, running
from tests.waiting import eventually
from trunkline.model.control import (
    Attachment,
    Directive,
    Hello,
    PortKind,
    PortReport,
    PortState,
    Report,
    SwitchReport,
    Term,
)
from trunkline.model.topology import Host, Port
from trunkline.rpc.channels import open_blocking_channel, open_channel
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.credentials import Credentials
from trunkline.rpc.v1 import control_pb2, control_pb2_grpc


@asynccontextmanager
async def session(config, certificate, hello):
    credentials = Credentials.load(config.tls_dir, certificate)
    async with open_channel(config.coordinators["root-1"].listen, credentials) as channel:
        reports = asyncio.Queue()
        reports.put_nowait(Report(hello))

        async def with_heartbeats():
            while True:
                report = Report() if reports.empty() else reports.get_nowait()
                yield to_proto(report, control_pb2.Report)
                await asyncio.sleep(0.05)

        call = control_pb2_grpc.ControlStub(channel).Session(with_heartbeats(), timeout=60)
        try:
            yield call, reports.put_nowait
        finally:
            call.cancel()


def west(admin):
    return next(domain for domain in admin.status().domains if domain.name == "west")


@pytest.mark.parametrize("certificate", ["east-1", "switch-1", "admin", "viewer", "root-1"])
def test_a_false_hello_is_refused_and_leaves_the_real_controller_alone(config, admin, certificate):
    # The asyncio client reports a write that crosses the refusal as an internal error.
    credentials, done = Credentials.load(config.tls_dir, certificate), threading.Event()

    def reports():
        yield to_proto(Report(Hello("west-1")), control_pb2.Report)
        done.wait()

    with open_blocking_channel(config.coordinators["root-1"].listen, credentials) as channel:
        code = control_pb2_grpc.ControlStub(channel).Session(reports(), timeout=60).code()
        done.set()
    assert code is grpc.StatusCode.PERMISSION_DENIED
    assert west(admin).master == "west-1"


def test_reports_about_another_domains_switches_count_for_nothing(config, admin):
    edge = (PortReport(1, PortKind.EDGE, PortState.UP),)
    lie = Report(
        switches=tuple(SwitchReport(dpid, True, edge) for dpid in (2, 3)),
        hosts=(Host("02:00:00:00:00:02", Port(2, 1)), Host("02:00:00:00:00:03", Port(3, 1))),
    )
    epoch = west(admin).epoch
    claims = (Term("west", "east-1", epoch, (1, 2)), Term("west", "west-1", epoch, (1, 2)))

    async def speak():
        async with session(config, "east-1", Hello("east-1", claims)) as (call, send):
            async for message in call:
                assignment = from_proto(message, Directive).assignment
                if assignment and assignment.terms:
                    break
            send(lie)
            hosts = await asyncio.to_thread(eventually, admin.hosts, "the report to be heard")
            return assignment.terms, hosts, await asyncio.to_thread(admin.topology)

    terms, hosts, topology = asyncio.run(speak())
    assert [term.domain for term in terms] == ["east"]
    assert [host.mac for host in hosts] == ["02:00:00:00:00:03"]
    assert [switch.dpid for switch in topology.switches if switch.connected] == [3]
    assert west(admin).master == "west-1"


def test_an_epoch_reported_for_another_domains_switch_counts_for_nothing(config, admin):
    async def next_term():
        async with session(config, "east-1", Hello("east-1")) as (call, send):
            first = None
            async for message in call:
                if terms := message.assignment.terms:
                    if first is not None:
                        return terms[0].epoch - first
                    first = terms[0].epoch
                    # Its own switch's epoch earns it a new term, which must not outbid the west's.
                    send(Report(attachment=Attachment({1: 2**64 - 1, 4: first + 1})))
        raise AssertionError("the session ended without a term")

    before = admin.status().leader_epoch, west(admin)
    assert asyncio.run(next_term()) == 2
    assert (admin.status().leader_epoch, west(admin)) == before


def test_a_controller_of_another_ca_says_so_in_its_own_words(config, admin, tmp_path):
    coordinators = {"root-1": {"listen": str(config.coordinators["root-1"].listen)}}
    other = certified_config(tmp_path, coordinators=coordinators)
    with running(other, "controller", "east-1") as log:
        eventually(lambda: "is from another CA" in log.read_text(), "the complaint", 60)
    assert all(" east-1: " in line for line in log.read_text().splitlines())
