"""``trunkline certs``, and what a process says of its own files when they will not do."""

import asyncio
import shutil
import stat
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cli.in_process import trunkline
from tests.security.plane import EXPIRED, certified_config, write_config
from trunkline.controller.process import run_controller
from trunkline.coordinator.process import run_coordinator
from trunkline.model.errors import InputError
from trunkline.rpc.authority import Authority
from trunkline.rpc.credentials import Credentials, operator_credentials, warn_of_expiry
from trunkline.rpc.identity import Identity, Role

WEST = Identity(Role.CONTROLLER, "west-1")


@pytest.fixture
def own(tmp_path):
    return certified_config(tmp_path)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def changed_by(config, *arguments):
    before = contents(config.tls_dir)
    result = trunkline("certs", "--config", config.path, *arguments)
    after = contents(config.tls_dir)
    return result, {name for name in before | after if before.get(name) != after.get(name)}


def test_certs_makes_every_identity_of_the_file_with_private_keys(tmp_path):
    config = write_config(tmp_path, etcd=["10.1.0.1:2379", "store.example.net:2379"])
    result = trunkline("certs", "--config", config.path, "--json")
    assert result.status == 0
    assert {each["file"]: each["role"] for each in result.json} == {
        "admin.crt": "admin",
        "viewer.crt": "viewer",
        "root-1.crt": "coordinator",
        "west-1.crt": "controller",
        "east-1.crt": "controller",
        **{f"switch-{dpid}.crt": "switch" for dpid in (1, 2, 3, 4)},
        "etcd/root-1.crt": "coordinator",
        "etcd/etcd-1.crt": "etcd",
        "etcd/etcd-2.crt": "etcd",
    }
    modes = {(p.suffix, stat.S_IMODE(p.stat().st_mode)) for p in config.tls_dir.rglob("*")}
    assert modes == {(".key", 0o600), (".crt", 0o644), ("", 0o700)}
    assert stat.S_IMODE(config.tls_dir.stat().st_mode) == 0o700


def test_certs_touches_only_what_is_missing_or_named(own):
    assert changed_by(own)[1] == set()
    assert changed_by(own, "--renew", "west-1")[1] == {"west-1.crt", "west-1.key"}
    assert changed_by(own, "--add", "alice", "--role", "viewer")[1] == {"alice.crt", "alice.key"}
    assert changed_by(own, "--renew", "alice")[1] == {"alice.crt", "alice.key"}
    assert Credentials.load(own.tls_dir, "alice").identity == Identity(Role.VIEWER, "alice")


def test_renewing_all_keeps_the_cas_and_each_identity(own):
    changed_by(own, "--add", "rack", "--role", "switch", "--switches", "1,0x1a")
    kept = contents(own.tls_dir).keys() - changed_by(own, "--renew-all")[1]
    assert kept == {"ca.crt", "ca.key", "etcd/ca.crt", "etcd/ca.key"}
    assert Credentials.load(own.tls_dir, "rack").identity.switches == {1, 26}


@pytest.mark.parametrize("lost", ["ca.key", "ca.crt", "etcd/ca.key"])
def test_a_ca_is_never_replaced(own, lost):
    (own.tls_dir / lost).unlink()
    result, changed = changed_by(own, "--renew-all")
    assert (result.status, changed) == (2, set())
    assert "a new CA would not match" in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--add ca --role admin", "two certificates would be called ca"),
        ("--add west-1 --role admin --renew west-1", "two certificates would be called west-1"),
        ("--add ../up --role admin", "cannot name a certificate"),
        ("--add alice", "--add and --role go together"),
        ("--add rack --role switch", "--switches go together"),
        ("--renew ca", "no certificate is called ca"),
    ],
)
def test_a_wrong_request_changes_nothing(own, arguments, message):
    result, changed = changed_by(own, *arguments.split())
    assert (result.status, changed) == (2, set())
    assert message in result.err


def test_certs_needs_tls_in_the_file(tmp_path):
    result = trunkline("certs", "--config", write_config(tmp_path, tls=None).path)
    assert (result.status, "does not turn TLS on" in result.err) == (2, True)


def test_certs_points_out_a_certificate_for_an_old_address(tmp_path):
    certified_config(tmp_path, etcd=["10.1.0.1:2379"])
    moved = write_config(tmp_path, etcd=["10.1.0.9:2379"])
    result, changed = changed_by(moved)
    assert (result.status, changed, "add --renew etcd-1" in result.out) == (1, set(), True)
    assert changed_by(moved, "--renew", "etcd-1")[0].status == 0


def _copy(folder, source, *suffixes):
    for suffix in suffixes:
        shutil.copy(folder / f"{source}{suffix}", folder / f"west-1{suffix}")


FAULTS = {
    "west-1.crt is missing": lambda d: (d / "west-1.crt").unlink(),
    "west-1.key is missing": lambda d: (d / "west-1.key").unlink(),
    "ca.crt is missing": lambda d: (d / "ca.crt").unlink(),
    "west-1.crt expired on": lambda d: Authority.open(d).issue(WEST, lifetime=EXPIRED),
    "west-1.key has mode 640": lambda d: (d / "west-1.key").chmod(0o640),
    "west-1.key is not the key of west-1.crt": lambda d: _copy(d, "east-1", ".key"),
    "west-1.key is not a PEM key": lambda d: (d / "west-1.key").write_text("lost"),
    "is the certificate of east-1": lambda d: _copy(d, "east-1", ".key", ".crt"),
    "role viewer": lambda d: Authority.open(d).issue(Identity(Role.VIEWER, "west-1")),
    "not issued by the CA": lambda d: shutil.copy(d / "etcd/ca.crt", d / "ca.crt"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_controller_does_not_start_with_files_that_will_not_do(own, message):
    FAULTS[message](own.tls_dir)
    with pytest.raises(InputError, match=message):
        asyncio.run(asyncio.wait_for(run_controller(own, "west-1"), 10))


@pytest.mark.parametrize("key", ["root-1.key", "etcd/root-1.key", "etcd/etcd-1.key"])
def test_a_coordinator_checks_each_of_its_keys_before_it_keeps_any_state(own, key):
    (own.tls_dir / key).chmod(0o644)
    with pytest.raises(InputError, match=f"certs/{key} has mode 644"):
        asyncio.run(asyncio.wait_for(run_coordinator(own, "root-1"), 10))
    assert not own.state_dir.exists()


def test_an_operator_is_admin_if_possible_and_else_viewer(own, monkeypatch):
    assert operator_credentials(own.tls_dir).identity.role is Role.ADMIN
    (own.tls_dir / "admin.key").unlink()
    assert operator_credentials(own.tls_dir).identity.role is Role.VIEWER
    (own.tls_dir / "viewer.key").unlink()
    with pytest.raises(InputError, match=r"no admin\.key or viewer\.key"):
        operator_credentials(own.tls_dir)
    monkeypatch.setenv("TRUNKLINE_IDENTITY", "west-1")
    assert operator_credentials(own.tls_dir).identity == WEST


def test_only_a_certificate_near_its_end_is_warned_of(own, caplog):
    Authority.open(own.tls_dir).issue(WEST, lifetime=timedelta(days=3))
    held = [Credentials.load(own.tls_dir, name) for name in ("west-1", "east-1")]
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(warn_of_expiry(*held), 0.01))
    assert ["west-1.crt expires on" in message for message in caplog.messages] == [True]
    assert "PRIVATE" not in repr(held)


@pytest.mark.filterwarnings("ignore:Parsed a serial number")
@settings(max_examples=200)
@given(st.sampled_from(["ca.crt", "viewer.crt", "viewer.key"]), st.integers(0, 999), st.data())
def test_a_damaged_file_is_refused_or_gives_the_same_identity(config, file, place, data):
    path = config.tls_dir / file
    sound = path.read_bytes()
    place %= len(sound)
    letter = data.draw(st.sampled_from(b"AQgw05+/=-\n\xff"))
    try:
        path.write_bytes(sound[:place] + bytes([letter]) + sound[place + 1 :])
        assert Credentials.load(config.tls_dir, "viewer").identity.role is Role.VIEWER
    except InputError as error:
        assert str(config.tls_dir) in str(error)
    finally:
        path.write_bytes(sound)
