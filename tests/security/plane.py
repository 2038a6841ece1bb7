"""A control plane of real processes on loopback, and the certificates to try it with."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from datetime import timedelta

import yaml

from trunkline.files.config import load_config
from trunkline.rpc.authority import Authority
from trunkline.rpc.issuing import issue_certificates
from trunkline.runtime.ports import free_port

EXPIRED = timedelta(days=-1)


def write_config(folder, **changes):
    """Two domains with a controller each, under TLS. A change to None removes a key."""
    content = {
        "tls": {"dir": "certs"},
        "coordinators": {"root-1": {"listen": f"127.0.0.1:{free_port()}"}},
        "controllers": {
            "west-1": {"listen": f"127.0.0.1:{free_port()}"},
            "east-1": {"listen": f"127.0.0.1:{free_port()}"},
        },
        "domains": {
            "west": {"controllers": ["west-1"], "switches": [1, 2]},
            "east": {"controllers": ["east-1"], "switches": [3, 4]},
        },
        "policy": "shortest",
    } | changes
    folder.mkdir(exist_ok=True)
    path = folder / "net.yaml"
    path.write_text(yaml.safe_dump({k: v for k, v in content.items() if v is not None}))
    return load_config(path)


def certified_config(folder, **changes):
    config = write_config(folder, **changes)
    issue_certificates(config)
    return config


def foreign(tls_dir, folder, identity, hosts=()):
    """A folder that trusts the real CA, with a certificate from another."""
    Authority.open(folder).issue(identity, hosts)
    with (folder / "ca.crt").open("a") as bundle:
        bundle.write((tls_dir / "ca.crt").read_text())
    return folder


def expired(tls_dir, folder, identity, hosts=()):
    """A copy of the real folder in which a certificate has expired."""
    shutil.copytree(tls_dir, folder)
    Authority.open(folder).issue(identity, hosts, EXPIRED)
    return folder


def command(*arguments):
    return [sys.executable, "-m", "trunkline", *map(str, arguments)]


@contextmanager
def running(config, role, name):
    """Run a process, and give the path of its log."""
    log = config.path.parent / f"{name}.log"
    argv = command(role, "--config", config.path, "--name", name)
    with log.open("a") as output, subprocess.Popen(argv, stdout=output, stderr=output) as child:
        try:
            yield log
        finally:
            child.terminate()
