"""One coordinator with TLS and its private etcd, and the controller of the west, for all tests."""

import pytest

from tests.security.plane import certified_config, running
from tests.waiting import eventually
from trunkline.client import Client


@pytest.fixture(autouse=True)
def _default_identity(monkeypatch):
    for name in ("IDENTITY", "TLS_DIR", "CONFIG", "COORDINATOR"):
        monkeypatch.delenv(f"TRUNKLINE_{name}", raising=False)


@pytest.fixture(scope="package")
def config(tmp_path_factory):
    return certified_config(tmp_path_factory.mktemp("plane"))


@pytest.fixture(scope="package")
def admin(config):
    address = config.coordinators["root-1"].listen
    with (
        running(config, "coordinator", "root-1"),
        running(config, "controller", "west-1"),
        Client([address], tls_dir=config.tls_dir, identity="admin") as client,
    ):
        eventually(lambda: any(d.master for d in client.status().domains), "a master", 90)
        yield client
