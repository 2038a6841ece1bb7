"""The files in deploy/, as far as they can be checked without systemd or a container engine."""

import shutil
import subprocess
import sys

import pytest
import yaml

from tests.cli.in_process import trunkline
from tests.security.stand_ins import UNITS, read_unit
from trunkline.files.config import load_config
from trunkline.rpc.issuing import issue_certificates

DEPLOY = UNITS.parent
CONFIGURATIONS = [*sorted(DEPLOY.glob("examples/*.yaml")), DEPLOY / "container/net.yaml"]


@pytest.mark.parametrize("path", CONFIGURATIONS, ids=lambda path: path.name)
def test_each_example_is_valid(path):
    assert trunkline("check", "--config", path).status == 0


@pytest.mark.parametrize("kind", ["coordinator", "controller", "etcd"])
def test_each_unit_is_unprivileged(kind):
    unit = read_unit(f"trunkline-{kind}", "a-1")
    keys = ("User", "CapabilityBoundingSet", "NoNewPrivileges", "ProtectSystem")
    assert [unit[key] for key in keys] == ["trunkline", "", "yes", "strict"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_finds_no_fault_in_the_units(tmp_path):
    for unit in UNITS.glob("*.service"):
        # It insists that the programs exist.
        text = unit.read_text().replace("/opt/trunkline/bin/trunkline", sys.executable)
        text = text.replace("/usr/bin/etcd", sys.executable)
        (tmp_path / unit.name.replace("@", "@a-1")).write_text(text)
    argv = ["systemd-analyze", "verify", "--man=no", *tmp_path.iterdir()]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert [line for line in done.stderr.splitlines() if "trunkline-" in line] == []


def test_each_container_has_its_address_and_only_its_own_keys(tmp_path):
    config = load_config(shutil.copy(DEPLOY / "container/net.yaml", tmp_path / "net.yaml"))
    issue_certificates(config)
    services = yaml.safe_load((DEPLOY / "container/compose.yaml").read_text())["services"]
    del services["cli"]
    addresses = {f"etcd-{n}": member for n, member in enumerate(config.etcd, 1)}
    addresses |= {name: p.listen for name, p in (config.coordinators | config.controllers).items()}
    assert {name: s["networks"]["control"]["ipv4_address"] for name, s in services.items()} == {
        name: address.host for name, address in addresses.items()
    }
    for name, service in services.items():
        sources = (volume.split(":")[0] for volume in service["volumes"] if volume[0] == ".")
        mounted = {tmp_path / source for source in sources}
        assert all(path.is_file() for path in mounted)
        keys = {path for path in mounted if path.suffix == ".key"}
        assert keys == set(config.tls_dir.rglob(f"{name}.key"))
