"""Who may use the admin API, and what the others are told."""

import asyncio
import dataclasses
import shutil
import stat
import subprocess

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from tests.cli.in_process import trunkline
from tests.security.plane import certified_config, command, expired, foreign, write_config
from trunkline.client import Client
from trunkline.coordinator.admin.permissions import roles_for
from trunkline.model.config import Address
from trunkline.model.errors import TrunklineError
from trunkline.rpc.channels import COORDINATOR_HOST, open_blocking_channel, open_server
from trunkline.rpc.credentials import Credentials
from trunkline.rpc.identity import Identity, Role
from trunkline.rpc.v1 import admin_pb2
from trunkline.runtime.ports import free_port

METHODS = set(admin_pb2.DESCRIPTOR.services_by_name["Admin"].methods_by_name)
WRITES = {"Restore", "ChangeIntent", "ApplyConfig", "Handover"}
ADMIN = Identity(Role.ADMIN, "admin")


@pytest.fixture
def address(config, admin):
    return config.coordinators["root-1"].listen


def answer(channel, method):
    try:
        channel.unary_unary(f"/trunkline.v1.Admin/{method}")(b"", timeout=30)
    except grpc.RpcError as error:
        return error.code()
    return grpc.StatusCode.OK


def unchecked(credentials, folder, name):
    """Credentials that have not been through ``load``, which would stop them on our side."""
    return dataclasses.replace(
        credentials,
        certificate_pem=(folder / f"{name}.crt").read_bytes(),
        key_pem=(folder / f"{name}.key").read_bytes(),
    )


def test_an_admin_reads_and_writes(admin):
    assert admin.set_policy("shortest").applied
    assert admin.backup().intent.policy.name == "shortest"


@pytest.mark.parametrize(
    ("name", "denied"),
    [("viewer", WRITES), ("root-1", METHODS), ("west-1", METHODS), ("switch-1", METHODS)],
)
def test_each_role_is_denied_exactly_what_is_not_its_own(config, address, name, denied):
    with open_blocking_channel(address, Credentials.load(config.tls_dir, name)) as channel:
        codes = {method: answer(channel, method) for method in METHODS}
    assert codes == {
        method: grpc.StatusCode.PERMISSION_DENIED if method in denied else grpc.StatusCode.OK
        for method in METHODS
    }


def test_a_method_that_is_added_later_is_closed_until_it_is_granted():
    assert roles_for("/trunkline.v1.Admin/GetSomethingNew") == {Role.ADMIN}
    assert roles_for("/trunkline.v1.Another/GetStatus") == set()


def test_a_viewer_that_writes_is_told_why_not(config, admin, monkeypatch):
    monkeypatch.setenv("TRUNKLINE_IDENTITY", "viewer")
    result = trunkline("policy", "set", "ecmp", "--config", config.path)
    assert (result.status, result.err) == (
        1,
        "trunkline: refused: viewer (role viewer) may not call ChangeIntent; "
        "use a certificate with the role admin\n",
    )
    assert trunkline("status", "--json", "--config", config.path).json["policy"] == "shortest"


def test_a_controllers_certificate_is_not_told_that_nobody_answers(config, address):
    with (
        Client([address], tls_dir=config.tls_dir, identity="west-1") as client,
        pytest.raises(TrunklineError, match=r"^refused: west-1 \(role controller\)"),
    ):
        client.status()


@pytest.mark.parametrize("kind", ["sound", "none", "another CA's", "etcd's CA's", "expired"])
def test_only_a_valid_certificate_of_our_ca_gets_a_connection(config, address, tmp_path, kind):
    own = Credentials.load(config.tls_dir, "admin")
    offered = {
        "sound": lambda: own,
        "none": lambda: dataclasses.replace(own, certificate_pem=None, key_pem=None),
        "another CA's": lambda: Credentials.load(foreign(config.tls_dir, tmp_path, ADMIN), "admin"),
        "etcd's CA's": lambda: unchecked(own, config.tls_dir / "etcd", "root-1"),
        "expired": lambda: unchecked(own, expired(config.tls_dir, tmp_path / "x", ADMIN), "admin"),
    }[kind]()
    with open_blocking_channel(address, offered) as channel:
        expected = grpc.StatusCode.OK if kind == "sound" else grpc.StatusCode.UNAVAILABLE
        assert answer(channel, "GetStatus") is expected


def test_a_client_in_plain_text_is_refused_and_pointed_to_tls(address):
    result = trunkline("status", "--coordinator", address)
    assert (result.status, "as it would if it used TLS" in result.err) == (1, True)


def test_a_client_that_the_coordinator_does_not_trust_is_told_so(config, address, tmp_path):
    with (
        Client([address], tls_dir=foreign(config.tls_dir, tmp_path, ADMIN)) as client,
        pytest.raises(TrunklineError, match="our certificate"),
    ):
        client.status()


def test_a_failed_handshake_is_one_line_on_the_terminal(config, address, tmp_path, monkeypatch):
    monkeypatch.delenv("GRPC_VERBOSITY")
    other = certified_config(tmp_path, coordinators={"root-1": {"listen": str(address)}})
    done = subprocess.run(command("status", "-c", other.path), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        1,
        f"trunkline: cannot talk to the coordinator at {address}: "
        "its certificate is from another CA; give both the same ca.crt\n",
    )


def test_the_folder_of_certificates_can_come_from_the_environment(
    config, address, tmp_path, monkeypatch
):
    assert trunkline("status", "--coordinator", address, "--config", config.path).status == 0
    for name in ("ca.crt", "viewer.crt", "viewer.key"):
        shutil.copy(config.tls_dir / name, tmp_path)
    monkeypatch.setenv("TRUNKLINE_TLS_DIR", str(tmp_path))
    assert trunkline("status", "--json", "--coordinator", address).json["leader"] == "root-1"
    assert "role viewer" in trunkline("handover", "west", "--config", config.path).err


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("west-1", "for another role"),
        ("switch-1", "not a server's"),
        ("viewer", "not a server's"),
        ("expired", "has expired"),
        ("plain", "speaks plain text"),
    ],
)
def test_no_other_certificate_passes_for_a_coordinators(config, tmp_path, name, message):
    root = Identity(Role.COORDINATOR, "root-1")
    if name == "expired":
        old = expired(config.tls_dir, tmp_path / "old", root, [COORDINATOR_HOST])
        own = unchecked(Credentials.load(config.tls_dir, "root-1"), old, "root-1")
    else:
        own = None if name == "plain" else Credentials.load(config.tls_dir, name)

    async def ask():
        address = Address("127.0.0.1", free_port())
        server = open_server(address, own)
        await server.start()
        try:
            with Client([address], tls_dir=config.tls_dir) as client:
                await asyncio.to_thread(client.status)
        finally:
            await server.stop(0)

    with pytest.raises(TrunklineError, match=message):
        asyncio.run(ask())


def test_health_and_reflection_work_for_a_viewer(config, address):
    with open_blocking_channel(address, Credentials.load(config.tls_dir, "viewer")) as channel:
        health = health_pb2_grpc.HealthStub(channel)
        question = health_pb2.HealthCheckRequest(service="trunkline.v1.Admin")
        serving = health_pb2.HealthCheckResponse.SERVING
        assert any(each.status == serving for each in health.Watch(question, timeout=30))
        assert health.Check(question, timeout=30).status == serving
        request = reflection_pb2.ServerReflectionRequest(list_services="")
        reflection = reflection_pb2_grpc.ServerReflectionStub(channel)
        (listing,) = reflection.ServerReflectionInfo(iter([request]), timeout=30)
    assert "trunkline.v1.Admin" in {each.name for each in listing.list_services_response.service}


def test_wait_names_what_is_lacking(config, address, tmp_path):
    coordinators = {"root-1": {"listen": str(address)}, "root-2": {"listen": "127.0.0.1:1"}}
    tls = {"dir": str(config.tls_dir)}
    wider = write_config(tmp_path, coordinators=coordinators, etcd=["127.0.0.1:2"], tls=tls)
    result = trunkline("wait", "--config", wider.path, "--timeout", 0)
    assert result.status == 1
    for lack in ("coordinator root-2 is away", "controller east-1 is away", "west has 0 of 2"):
        assert lack in result.err


def test_state_is_private_and_no_log_holds_a_key_or_a_traceback(config, admin):
    for path in (config.state_dir, *config.state_dir.rglob("*")):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
    logs = [path.read_text() for path in config.path.parent.rglob("*.log")]
    secrets = [key.read_text().splitlines()[2] for key in config.tls_dir.rglob("*.key")]
    assert len(logs) == 3
    assert not [text for text in (*secrets, "Traceback") for log in logs if text in log]
