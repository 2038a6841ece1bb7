"""What the dashboard's server answers, and whom it refuses."""

import asyncio
import http.client
import json
import socket
import ssl
from dataclasses import replace
from pathlib import Path

import pytest

from tests.web.sources import MadeUp, flow, served
from trunkline.coordinator.monitoring import dashboard_tls, dashboard_url, serve_monitoring
from trunkline.coordinator.office import Office
from trunkline.lab import networks
from trunkline.model.config import Address, Config, NetworkConfig, Process
from trunkline.model.errors import TrunklineError
from trunkline.model.topology import Port
from trunkline.model.views import Status
from trunkline.rpc.authority import Authority
from trunkline.rpc.credentials import Credentials
from trunkline.rpc.identity import Identity, Role
from trunkline.runtime.tasks import until
from trunkline.web import assets, paths, readings
from trunkline.web.loads import FLOWS_PER_DIRECTION, WINDOW_S, LoadHistory


def ask(address, path, method="GET", tls=None, **headers):
    if tls:
        connection = http.client.HTTPSConnection(*address, timeout=30, context=tls)
    else:
        connection = http.client.HTTPConnection(*address, timeout=30)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        response.body = response.read()
        return response
    finally:
        connection.close()


def config_with(dashboard, tls_dir=None):
    process = Process(Address("root.example", 7400), dashboard=dashboard)
    return Config(Path(), Path(), {"root-1": process}, {}, NetworkConfig({}), tls_dir=tls_dir)


@pytest.fixture
def source():
    return MadeUp(networks.multitrunk(1, 2))


@pytest.fixture
def address(source):
    with served(source, host_names=["Root.Example"]) as address:
        yield address


@pytest.fixture(scope="module")
def tls_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    authority = Authority.open(folder)
    authority.issue(Identity(Role.COORDINATOR, "root-1"), ["127.0.0.1"])
    for role in (Role.ADMIN, Role.VIEWER, Role.CONTROLLER):
        authority.issue(Identity(role, role.value), [])
    return folder


def test_only_known_names_and_addresses_pass_the_host_check(address):
    for host in ("localhost:9", "127.0.0.1", "[::1]:8400", "root.example.", "ROOT.example:80"):
        assert ask(address, "/api/state", Host=host).status == 200, host
    for host in (
        "other.example",
        "localhost.other.example",
        "127.0.0.1.example",
        "",
        "[",
        "a@localhost",
    ):
        response = ask(address, "/api/state", Host=host)
        assert response.status in (400, 421), host
        assert b"root-1" not in response.body


def test_only_get_is_answered(address):
    for method in ("POST", "PUT", "DELETE", "PATCH", "OPTIONS", "HEAD"):
        response = ask(address, "/api/state", method)
        assert (response.status, response.getheader("Allow")) == (405, "GET")


def test_every_answer_carries_a_strict_security_policy(address):
    for path, status in (
        ("/", 200),
        ("/api/state", 200),
        ("/nothing", 404),
        ("/../server.py", 404),
    ):
        response = ask(address, path)
        policy = response.getheader("Content-Security-Policy")
        assert response.status == status
        assert policy.startswith("default-src 'none'; script-src 'self';")
        assert "unsafe" not in policy


def test_another_site_may_link_to_the_page_but_not_have_the_switches_read(source, address):
    foreign = {"Sec-Fetch-Site": "cross-site"}
    assert ask(address, "/", **foreign).status == 200
    assert ask(address, "/api/path?src=10.0.0.1&dst=10.0.0.2", **foreign).status == 403
    assert source.inspections == 0


def test_bad_requests_get_a_reason_and_leave_no_log(address, caplog):
    for path, reason in (
        ("/api/path?src=10.0.0.1", "two hosts"),
        ("/api/path?src=10.9.9.9&dst=10.0.0.1", "10.9.9.9"),
        ("/api/loads?after=soon", "not a number"),
    ):
        response = ask(address, path)
        assert response.status == 400
        assert reason in json.loads(response.body)["error"]
    with socket.create_connection(address, 30) as raw:
        raw.sendall(b"GET / HTTP/1.1\r\nbad header\r\n\r\n")
        assert b" 400 " in raw.recv(100)
    assert caplog.records == []


def test_many_pages_share_one_reading_and_one_read_back(source, monkeypatch):
    monkeypatch.setattr(readings, "MIN_PAUSE_S", 600)
    monkeypatch.setattr(paths, "MIN_REUSE_S", 600)
    with served(source) as address:
        for path in ("/api/state", "/api/hosts") * 5:
            assert ask(address, path).status == 200
        answers = [ask(address, "/api/path?src=10.0.0.1&dst=10.0.0.2") for _ in range(5)]
    assert (source.reads, source.inspections) == (1, 1)
    assert [json.loads(a.body)["newer_in_s"] > 0 for a in answers] == [False] + [True] * 4


def test_requests_for_a_path_that_come_together_wait_for_one_read_back(source, monkeypatch):
    monkeypatch.setattr(paths, "MIN_REUSE_S", 600)

    async def together():
        tracer = paths.Paths(source)
        return await asyncio.gather(*(tracer.between("10.0.0.1", "10.0.0.2") for _ in range(5)))

    assert all(answer["paths"][0]["drop"] is None for answer in asyncio.run(together()))
    assert source.inspections == 1


def test_a_standby_has_no_path_to_give(source, address):
    source.change(status=Status(leader="root-2"))
    assert ask(address, "/api/path?src=10.0.0.1&dst=10.0.0.2").status == 503


def test_the_history_keeps_a_window_of_the_heaviest_flows_even_if_the_clock_goes_back(source):
    trunk = Port(1, 1)
    source.change_link(0, forward_bps=9e6)
    source.change(flows=tuple(flow(n, n * 1e3, trunk) for n in range(100)))
    history = LoadHistory()
    for second in range(1000):
        history.add(source.reading, 1e9 + second)
    assert len(history.since(0)) == WINDOW_S
    (last,) = history.since(1e9 + 998)
    assert last.loads[trunk].total_bps == 9e6
    heaviest = [n * 1e3 for n in range(99, 99 - FLOWS_PER_DIRECTION, -1)]
    assert list(last.loads[trunk].flows_bps.values()) == heaviest
    history.add(source.reading, 5e8)
    assert [sample.unix_time_s for sample in history.since(0)] == [5e8]


def test_a_figure_that_is_not_finite_does_not_spoil_the_json(source):
    source.change(status=replace(source.reading.status, figures={"gap": float("inf")}))
    with served(source) as address:
        assert json.loads(ask(address, "/api/state").body)["status"]["figures"] == {"gap": None}


def test_a_port_in_use_names_the_setting(source, address):
    with pytest.raises(TrunklineError, match=r"port is in use.*change the\.key"):
        served(source, address.port).__enter__()


def test_a_missing_graph_library_names_the_fix(monkeypatch):
    monkeypatch.setattr(assets, "_PACKAGE", "not-installed")
    with pytest.raises(TrunklineError, match="pip install"):
        assets.load_assets()


def test_without_an_address_a_coordinator_takes_a_free_loopback_port():
    async def visit():
        config = config_with(None)
        office = Office(config, "root-1", None, None)
        serving = asyncio.create_task(serve_monitoring(office, config, "root-1"))
        assert await until(lambda: bool(office.dashboard), 30)
        port = int(office.dashboard.removeprefix("http://127.0.0.1:").removesuffix("/"))
        response = await asyncio.to_thread(ask, Address("127.0.0.1", port), "/api/state")
        serving.cancel()
        return json.loads(response.body)

    state = asyncio.run(visit())
    assert (state["leads"], state["status"]["problems"]) == (False, ["no coordinator leads yet"])


@pytest.mark.parametrize(
    ("host", "has_certificates", "url"),
    [
        ("127.0.0.1", True, "http://127.0.0.1:8400/"),
        ("::1", False, "http://[::1]:8400/"),
        ("192.0.2.1", False, "http://192.0.2.1:8400/"),
        ("192.0.2.1", True, "https://192.0.2.1:8400/"),
        ("0.0.0.0", True, "https://root.example:8400/"),
    ],
)
def test_tls_is_used_off_loopback_when_there_are_certificates(tls_dir, host, has_certificates, url):
    config = config_with(Address(host, 8400), tls_dir if has_certificates else None)
    assert dashboard_url(config, "root-1", Address(host, 8400)) == url
    assert (dashboard_tls(config, "root-1") is not None) == url.startswith("https")


def test_over_tls_only_an_admin_or_a_viewer_is_answered(source, tls_dir):
    tls = dashboard_tls(config_with(Address("0.0.0.0", 8400), tls_dir), "root-1")
    with served(source, tls=tls) as address:
        for name, status in (("admin", 200), ("viewer", 200), ("controller", 403), ("root-1", 403)):
            context = Credentials.load(tls_dir, name).client_context()
            assert ask(address, "/api/state", tls=context).status == status
        for context in (ssl.create_default_context(cafile=tls_dir / "ca.crt"), None):
            with pytest.raises((OSError, http.client.HTTPException)):
                ask(address, "/api/state", tls=context)
