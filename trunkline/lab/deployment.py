"""A lab's control plane on paper: its configuration, and the command of each process."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from trunkline.lab.blueprint import Blueprint
from trunkline.lab.running import CONFIG_NAME

LOOPBACK = "127.0.0.1"
FIRST_OPENFLOW_PORT = 6653
_FIRST_ETCD_PORT = 2379

Role = Literal["etcd", "coordinator", "controller"]


@dataclass(frozen=True, slots=True)
class ControlProcess:
    """A process of the control plane, and the ports that it listens on."""

    name: str
    role: Role
    argv: tuple[str, ...]
    ports: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Deployment:
    """The configuration file's content, its processes, and where each switch connects."""

    config: Mapping[str, Any]
    processes: tuple[ControlProcess, ...]
    openflow_ports: Mapping[int, tuple[int, ...]]


def deploy(
    blueprint: Blueprint,
    directory: Path,
    public_port: Callable[[], int],
    *,
    coordinators: int,
    etcd_members: int,
    policy: str | None,
    extra_config: Mapping[str, Any],
) -> Deployment:
    """Lay out a control plane. ``public_port`` gives ports that are reachable from outside."""
    masters = [f"{domain}-1" for domain in blueprint.domains]
    controllers = masters if len(masters) > 1 else [*masters, f"{next(iter(blueprint.domains))}-2"]
    openflow_port = {name: FIRST_OPENFLOW_PORT + i for i, name in enumerate(controllers)}
    serving = {
        domain: [controllers[i], controllers[(i + 1) % len(controllers)]]
        for i, domain in enumerate(blueprint.domains)
    }
    listeners: dict[Role, dict[str, dict[str, int]]] = {
        "coordinator": {
            f"root-{i + 1}": {key: public_port() for key in ("listen", "dashboard", "metrics")}
            for i in range(coordinators)
        },
        "controller": {
            name: {"listen": port, "metrics": public_port()} for name, port in openflow_port.items()
        },
    }

    processes = _etcd_cluster(etcd_members, directory)
    config: dict[str, Any] = {"state_dir": "./state"}
    if processes:
        config["etcd"] = [f"{LOOPBACK}:{member.ports[0]}" for member in processes]
    for role, named in listeners.items():
        config[f"{role}s"] = {
            name: {key: f"{LOOPBACK}:{port}" for key, port in ports.items()}
            for name, ports in named.items()
        }
        command = (
            sys.executable,
            "-m",
            "trunkline",
            role,
            "--config",
            f"{directory / CONFIG_NAME}",
        )
        processes += [
            ControlProcess(name, role, (*command, "--name", name), tuple(ports.values()))
            for name, ports in named.items()
        ]
    config["domains"] = {
        domain: {"controllers": serving[domain], "switches": list(switches)}
        for domain, switches in blueprint.domains.items()
    }
    config |= _settings(blueprint)
    if policy:
        config["policy"] = policy
    return Deployment(
        merged(config, extra_config),
        tuple(processes),
        {
            dpid: tuple(openflow_port[name] for name in serving[domain])
            for domain, switches in blueprint.domains.items()
            for dpid in switches
        },
    )


def merged(base: Mapping[str, Any], extra: Mapping[str, Any]) -> dict[str, Any]:
    """Merge mappings at every depth. Any other value in ``extra`` replaces the one in ``base``."""
    result = dict(base)
    for key, value in extra.items():
        both = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both else value
    return result


def _settings(blueprint: Blueprint) -> dict[str, Any]:
    """What the switches cannot report."""
    settings = {
        "links": [
            {"between": [str(link.a), str(link.b)], "capacity": f"{link.capacity_bps / 1e6:g}Mbit"}
            for link in blueprint.links
            if link.capacity_bps
        ],
        "switches": {dpid: {"name": name} for dpid, name in blueprint.names.items()},
    }
    return {key: value for key, value in settings.items() if value}


def _etcd_cluster(members: int, directory: Path) -> list[ControlProcess]:
    client_port = {f"etcd-{i + 1}": _FIRST_ETCD_PORT + 2 * i for i in range(members)}
    peer_url = {name: f"http://{LOOPBACK}:{port + 1}" for name, port in client_port.items()}
    cluster = ",".join(f"{name}={url}" for name, url in peer_url.items())
    return [
        ControlProcess(
            name,
            "etcd",
            (
                "etcd",
                f"--name={name}",
                f"--data-dir={directory / name}",
                f"--listen-client-urls=http://{LOOPBACK}:{port}",
                f"--advertise-client-urls=http://{LOOPBACK}:{port}",
                f"--listen-peer-urls={peer_url[name]}",
                f"--initial-advertise-peer-urls={peer_url[name]}",
                f"--initial-cluster={cluster}",
                # These halve etcd's shortest lease, to 1 s.
                "--election-timeout=500",
                "--heartbeat-interval=50",
            ),
            (port, port + 1),
        )
        for name, port in client_port.items()
    ]
