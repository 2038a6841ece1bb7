"""Measured traffic: demands between switches, and the single flows inside them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from trunkline.model.topology import Path

#: The class of all traffic that no other class matches.
BEST_EFFORT = "best-effort"

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "icmpv6": 58, "sctp": 132}


def protocol_name(number: int) -> str:
    """The usual name of an IP protocol, or its number."""
    return next((name for name, known in PROTOCOLS.items() if known == number), str(number))


class FlowKey(NamedTuple):
    """One direction of a TCP or UDP conversation."""

    src_ip: str
    dst_ip: str
    protocol: int
    src_port: int
    dst_port: int

    def __str__(self) -> str:
        src, dst = (f"[{ip}]" if ":" in ip else ip for ip in (self.src_ip, self.dst_ip))
        return f"{protocol_name(self.protocol)} {src}:{self.src_port} > {dst}:{self.dst_port}"


@dataclass(frozen=True, slots=True)
class Demand:
    """The rate from an ingress switch to an egress switch. It includes the tracked flows."""

    src: int
    dst: int
    rate_bps: float
    traffic_class: str = BEST_EFFORT


@dataclass(frozen=True, slots=True)
class Flow:
    """A flow that its ingress switch counts by itself, and the path that it takes now.

    ``path`` is empty when the flow has no route, or its route is broken.
    """

    key: FlowKey
    src: int
    dst: int
    rate_bps: float
    path: Path = ()
    traffic_class: str = BEST_EFFORT
    age_s: float = 0.0
    byte_count: int = 0
