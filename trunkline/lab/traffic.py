"""Traffic between a lab's hosts, which are named ``h1``, ``h2`` and so on."""

from __future__ import annotations

import itertools
import math
import os
import socket
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from trunkline.lab import linux
from trunkline.lab.blueprint import interface_name
from trunkline.lab.capture import Capture, Direction
from trunkline.lab.ping import Pinger, PingResult, echo_once, ping
from trunkline.lab.tcp import TcpPair, TcpRun, Throughput
from trunkline.lab.udp import UdpFlow, UdpResult, UdpRun
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.topology import Port

if TYPE_CHECKING:
    from trunkline.lab.lab import Lab

Pair = tuple[str, str]

_SO_TIMESTAMPNS = 35
# All namespaces share the kernel's neighbour tables, which hold 1,024 entries by default. A pair
# of hosts takes two, and over IPv6 a third for the solicited-node address.
_PAIRS_PER_ROUND = 200


class Traffic:
    """Sends and measures. A method named ``start_*`` returns at once, with something to stop."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._tcp_ports = itertools.count(5201)

    def ping(
        self,
        src: str,
        dst: str,
        count: int = 1,
        *,
        ipv6: bool = False,
        interval_s: float = 0.01,
        timeout_s: float = 1.0,
    ) -> PingResult:
        """Ping, and wait for the replies."""
        return ping(self._lab.host(src), self._address(dst, ipv6), count, interval_s, timeout_s)

    def start_ping(
        self, src: str, dst: str, *, ipv6: bool = False, interval_s: float = 0.002
    ) -> Pinger:
        """Ping in the background."""
        address = self._address(dst, ipv6)
        return Pinger(self._lab.host(src), address, interval_s, self._new_file(".ping"))

    def ping_all(
        self, pairs: Iterable[Pair] | None = None, *, ipv6: bool = False, timeout_s: float = 2.0
    ) -> list[Pair]:
        """Send exactly one echo for each pair, and return the pairs that got no reply.

        The default is every ordered pair of the hosts that have an address of the family.
        Over 200 pairs go in rounds, between which the hosts forget their neighbours.
        """
        hosts = [host for host in self._lab.blueprint.hosts if not (ipv6 and host.silent)]
        if pairs is None:
            # In this order no host sends or receives a burst.
            names = [host.name for host in hosts]
            turns = (names[step:] + names[:step] for step in range(1, len(names)))
            pairs = (pair for turn in turns for pair in zip(names, turn, strict=True))
        namespace, address = cache(self._lab.host), cache(lambda dst: self._address(dst, ipv6))
        pairs, failed = list(pairs), []
        for start in range(0, len(pairs), _PAIRS_PER_ROUND):
            chosen = pairs[start : start + _PAIRS_PER_ROUND]
            echoes = [(src, address(dst)) for src, dst in chosen]
            unanswered = echo_once(echoes, namespace, timeout_s)
            failed += [pair for pair, e in zip(chosen, echoes, strict=True) if e in unanswered]
            if len(pairs) > _PAIRS_PER_ROUND:
                self.forget_neighbours(*{name for pair in chosen for name in pair})
        return failed

    def forget_neighbours(self, *hosts: str) -> None:
        """Empty the ARP and IPv6 neighbour caches of these hosts, or of all."""
        for name in hosts or [host.name for host in self._lab.blueprint.hosts]:
            self._lab.host(name).run(["ip", "neighbour", "flush", "nud", "all"])

    def start_tcp(
        self,
        pairs: Iterable[Pair],
        duration_s: float = 10.0,
        *,
        streams: int = 1,
        dscp: int = 0,
        ipv6: bool = False,
        interval_s: float = 0.5,
        first_port: int | None = None,
    ) -> TcpRun:
        """Send as fast as TCP will, in ``streams`` connections for each pair, for whole seconds.

        The receivers listen on consecutive ports. iperf3 adds one idle connection to each pair.
        """
        ports = self._tcp_ports if first_port is None else itertools.count(first_port)
        host = self._lab.host
        ends = [
            TcpPair(host(a), host(b), self._address(b, ipv6), next(ports), self._new_file(".json"))
            for a, b in pairs
        ]
        return TcpRun(ends, math.ceil(duration_s), streams, dscp, interval_s)

    def tcp(
        self, pairs: Iterable[Pair], duration_s: float = 10.0, *, streams: int = 1
    ) -> Throughput:
        """Run ``start_tcp`` to its end."""
        return self.start_tcp(pairs, duration_s, streams=streams).wait()

    def start_udp(
        self, flows: Iterable[UdpFlow], duration_s: float = math.inf, *, interval_s: float = 1.0
    ) -> UdpRun:
        """Send UDP flows in the background."""
        with ExitStack() as opened:
            ends = [(flow, *self._udp_sockets(flow, opened)) for flow in flows]
            return UdpRun(self._lab.inside, ends, duration_s, interval_s)

    def udp(
        self, flows: Sequence[UdpFlow], duration_s: float, *, interval_s: float = 1.0
    ) -> list[UdpResult]:
        """Run ``start_udp`` to its end."""
        return self.start_udp(flows, duration_s, interval_s=interval_s).wait()

    def start_capture(
        self, where: str | Port, expression: str = "", *, direction: Direction = "inout"
    ) -> Capture:
        """Record the frames that match a tcpdump expression, at a host or at a switch's port.

        Between switches frames carry a label, so an expression there starts with ``vlan and``.
        """
        if isinstance(where, str):
            place, interface = self._lab.host(where), self._lab.blueprint.host(where).interface
        else:
            place, interface = self._lab.inside, interface_name(where)
        return Capture(place, interface, expression, direction, self._new_file(".pcap"))

    def _udp_sockets(self, flow: UdpFlow, opened: ExitStack) -> tuple[socket.socket, socket.socket]:
        family = socket.AF_INET6 if flow.ipv6 else socket.AF_INET
        out, back = (
            opened.enter_context(self._lab.host(name).socket(family, socket.SOCK_DGRAM))
            for name in (flow.src, flow.dst)
        )
        if flow.ipv6:
            out.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, flow.dscp << 2)
        else:
            out.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, flow.dscp << 2)
        back.setsockopt(socket.SOL_SOCKET, linux.SO_RCVBUFFORCE, 8 << 20)
        back.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        try:
            out.bind((self._address(flow.src, flow.ipv6), flow.src_port))
            back.bind((self._address(flow.dst, flow.ipv6), flow.dst_port))
            out.connect(back.getsockname())
            back.connect(out.getsockname())
        except (OSError, OverflowError) as error:
            name = f"UDP from {flow.src} to {flow.dst}"
            raise TrunklineError(f"{name}: {error}; choose other ports") from None
        return out, back

    def _address(self, name: str, ipv6: bool) -> str:
        host = self._lab.blueprint.host(name)
        if ipv6 and host.silent:
            raise InputError(f"{name} is silent, so it has no IPv6 address; use IPv4")
        return host.ip6 if ipv6 else host.ip

    def _new_file(self, suffix: str) -> Path:
        fd, name = tempfile.mkstemp(suffix, "traffic-", self._lab.directory)
        os.close(fd)
        return Path(name)
