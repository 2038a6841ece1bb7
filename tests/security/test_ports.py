"""Who gets through to a controller's OpenFlow port, and to etcd."""

import asyncio
import contextlib
import dataclasses
import socket
import ssl
import struct
from pathlib import Path

import pytest

from tests.security.plane import expired, foreign
from tests.waiting import eventually
from trunkline.controller import gate
from trunkline.controller.outbox import Outbox
from trunkline.rpc.credentials import Credentials
from trunkline.rpc.identity import Identity, Role
from trunkline.runtime.tasks import until

SWITCH = Identity(Role.SWITCH, "switch-1", frozenset({1}))
HEADER = struct.Struct("!BBHI")
HELLO, FEATURES_REQUEST, FEATURES_REPLY = 0, 5, 6


def dial(config, folder=None, name=None):
    context = ssl.create_default_context(cafile=config.tls_dir / "ca.crt")
    if folder:
        context.load_cert_chain(folder / f"{name}.crt", folder / f"{name}.key")
    plain = socket.create_connection(config.controllers["west-1"].listen, timeout=30)
    return context.wrap_socket(plain, server_hostname="127.0.0.1")


def is_greeted(connection):
    with connection, contextlib.suppress(ssl.SSLError, ConnectionError):
        return connection.recv(2) == bytes([4, HELLO])
    return False


def is_told(admin, text):
    return eventually(lambda: any(text in event.message for event in admin.events()), text)


def test_a_switch_is_greeted(config, admin):
    assert is_greeted(dial(config, config.tls_dir, "switch-1"))


@pytest.mark.parametrize("name", ["admin", "viewer", "east-1", "root-1"])
def test_no_other_role_is_greeted(config, admin, name):
    assert not is_greeted(dial(config, config.tls_dir, name))
    assert is_told(admin, f"was refused: its certificate is that of {name}")


def test_a_switch_without_a_certificate_is_refused(config, admin):
    assert not is_greeted(dial(config))
    assert is_told(admin, "was refused: it has no certificate")


@pytest.mark.parametrize(("make", "cause"), [(foreign, "local issuer"), (expired, "has expired")])
def test_a_switch_with_an_invalid_certificate_is_refused(config, admin, tmp_path, make, cause):
    assert not is_greeted(dial(config, make(config.tls_dir, tmp_path / "x", SWITCH), "switch-1"))
    assert is_told(admin, cause)


def test_a_switch_in_plain_text_is_refused(config, admin):
    connection = socket.create_connection(config.controllers["west-1"].listen, timeout=30)
    connection.sendall(HEADER.pack(4, HELLO, HEADER.size, 1))
    assert not is_greeted(connection)
    assert is_told(admin, "was refused: it speaks plain text")


def test_a_switch_cannot_claim_anothers_datapath_id(config, admin):
    with dial(config, config.tls_dir, "switch-1") as connection, connection.makefile("rb") as read:
        connection.sendall(HEADER.pack(4, HELLO, HEADER.size, 1))
        kind = None
        while kind != FEATURES_REQUEST:
            _, kind, length, xid = HEADER.unpack(read.read(HEADER.size))
            read.read(length - HEADER.size)
        connection.sendall(HEADER.pack(4, FEATURES_REPLY, 32, xid) + struct.pack("!Q16x", 2))
        assert is_told(admin, "switch 2 was disconnected: its certificate is another switch's")


def test_silent_peers_are_limited_in_number_and_in_time(config, monkeypatch):
    monkeypatch.setattr(gate, "_MAX_HANDSHAKES", 2)
    monkeypatch.setattr(gate, "_HANDSHAKE_S", 0.5)

    async def stay_silent():
        outbox = Outbox()
        admit = gate.Gate(Credentials.load(config.tls_dir, "west-1"), None, outbox).admit
        async with await asyncio.start_server(admit, "127.0.0.1", 0) as server:
            # All three are waiting by the time that the server first looks.
            peers = [socket.create_connection(server.sockets[0].getsockname()) for _ in range(3)]
            for peer in peers:
                reader, writer = await asyncio.open_connection(sock=peer)
                assert await reader.read() == b""
                writer.close()
            await until(lambda: not admit.__self__._handshakes, 30)
        return [event.message.partition("refused: ")[2] for event in outbox.take().events]

    assert asyncio.run(stay_silent()) == [
        "there are too many unfinished handshakes",
        "it did not finish the TLS handshake in time",
    ]


def etcd_ports(config):
    """Where the private etcd listens: for clients, and for peers."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if bytes(config.state_dir / "etcd/data") in (process / "cmdline").read_bytes():
                held = {str(fd.readlink()) for fd in (process / "fd").iterdir()}
                rows = map(str.split, (process / "net/tcp").read_text().splitlines())
                listening = (row for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in held)
                return [int(row[1].partition(":")[2], 16) for row in listening]
    return []


def etcd_answers(port, context):
    connection = socket.create_connection(("127.0.0.1", port), timeout=30)
    with contextlib.suppress(ssl.SSLError, ConnectionError), contextlib.ExitStack() as stack:
        stack.enter_context(connection)
        if context:
            connection = context.wrap_socket(connection, server_hostname="127.0.0.1")
            stack.enter_context(connection)
        connection.sendall(b"GET /version HTTP/1.1\r\nHost: etcd\r\n\r\n")
        return b" 200 OK" in connection.recv(100)
    return False


def test_both_of_etcds_ports_let_in_only_a_coordinator(config, admin):
    own = Credentials.load(config.tls_dir / "etcd", "root-1")
    contexts = {
        "coordinator": own.client_context(),
        "plain text": None,
        "no certificate": ssl.create_default_context(cafile=own.ca_path),
    }
    for name in ("west-1", "switch-1", "viewer", "admin"):
        other = Credentials.load(config.tls_dir, name)
        contexts[name] = dataclasses.replace(other, ca_path=own.ca_path).client_context()
    ports = eventually(lambda: etcd_ports(config), "etcd's ports")
    let_in = [[who for who in contexts if etcd_answers(port, contexts[who])] for port in ports]
    assert let_in == [["coordinator"], ["coordinator"]]
