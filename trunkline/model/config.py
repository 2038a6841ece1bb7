"""A deployment, as its configuration file describes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from trunkline.model.intent import Between, Intent, PolicyChoice

DEFAULT_POLICY = PolicyChoice("balanced")


class Address(NamedTuple):
    """A host name or IP address, and a TCP port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Process:
    """Where a coordinator (gRPC) or a controller (OpenFlow) listens.

    Metrics are served only if ``metrics`` is set. Without ``dashboard``, a coordinator serves
    its dashboard on a free loopback port.
    """

    listen: Address
    metrics: Address | None = None
    dashboard: Address | None = None


@dataclass(frozen=True, slots=True)
class Domain:
    """A set of switches, and its controllers in order of preference."""

    controllers: tuple[str, ...]
    switches: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class LinkSettings:
    """What a switch cannot report about a link. Of several entries, the last to set a key wins."""

    between: Between
    capacity_bps: float | None = None
    power_steps_w: tuple[float, ...] = ()


@dataclass(frozen=True, slots=True)
class SwitchSettings:
    """What a switch cannot report about itself. ``edge_ports`` can never become links."""

    name: str = ""
    power_w: float = 0.0
    edge_ports: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Limits:
    """What one edge port, or one switch, may cost the control plane."""

    hosts_per_port: int = 256
    addresses_per_host: int = 8
    flows_per_port: int = 128
    flows_per_switch: int = 1024
    copies_per_port_pps: int = 100


@dataclass(frozen=True, slots=True)
class Timers:
    """How often the control plane looks, and how long it remembers."""

    probe_interval_s: float = 0.5
    stats_interval_s: float = 1.0
    audit_interval_s: float = 10.0
    plan_interval_s: float = 2.0
    plan_timeout_s: float = 30.0
    host_idle_s: float = 300.0
    flow_idle_s: float = 10.0


@dataclass(frozen=True, slots=True)
class NetworkConfig:
    """The part of the configuration that can be applied to a running network."""

    domains: Mapping[str, Domain]
    links: tuple[LinkSettings, ...] = ()
    switches: Mapping[int, SwitchSettings] = field(default_factory=dict)
    intent: Intent = field(default_factory=Intent)
    limits: Limits = field(default_factory=Limits)
    timers: Timers = field(default_factory=Timers)

    def policies(self) -> list[PolicyChoice]:
        """The network's policy and the classes' objectives."""
        objectives = (traffic_class.objective for traffic_class in self.intent.classes)
        return [self.intent.policy or DEFAULT_POLICY, *filter(None, objectives)]

    def domain_by_switch(self) -> dict[int, str]:
        """The name of each listed switch's domain."""
        return {dpid: name for name, domain in self.domains.items() for dpid in domain.switches}


@dataclass(frozen=True, slots=True)
class Config:
    """One configuration file. Paths are absolute.

    With no ``etcd``, the one coordinator runs a private member. ``tls_dir`` holds the
    certificates; without it, only ``allow_plaintext`` permits addresses other than loopback.
    """

    path: Path
    state_dir: Path
    coordinators: Mapping[str, Process]
    controllers: Mapping[str, Process]
    network: NetworkConfig
    etcd: tuple[Address, ...] = ()
    plugins: tuple[Path, ...] = ()
    tls_dir: Path | None = None
    allow_plaintext: bool = False
