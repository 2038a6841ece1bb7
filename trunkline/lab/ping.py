"""Reachability: ``ping`` in the background, and one echo between every pair of hosts."""

from __future__ import annotations

import itertools
import os
import re
import selectors
import signal
import socket
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from trunkline.lab import linux
from trunkline.lab.commands import wait_for
from trunkline.lab.namespace import Namespace
from trunkline.model.errors import TrunklineError

_REPLY = re.compile(r"^\[([\d.]+)\] \d+ bytes from .* icmp_seq=(\d+) .*time=([\d.]+) ms", re.M)
_SENT_SO_FAR = re.compile(r"\d+/(\d+) packets")
_SENT = re.compile(r"^(\d+) packets transmitted", re.M)
_IN_FLIGHT_S = 0.5
# A burst must fit the shortest queue and the rate at which a port's packets reach its controller.
_ECHOES_AT_ONCE = 24


@dataclass(frozen=True, slots=True)
class PingResult:
    """What became of some pings. ``longest_gap_s`` is the longest wait for a next reply."""

    sent: int
    lost: int
    duplicates: int
    longest_gap_s: float
    rtts_s: tuple[float, ...]

    def __repr__(self) -> str:
        return (
            f"<{self.sent} pings: {self.lost} lost, {self.duplicates} duplicated, "
            f"longest gap {self.longest_gap_s * 1e3:.1f} ms>"
        )


def read_replies(output: str, sent: int, began_s: float, ended_s: float) -> PingResult:
    """Account for the first ``sent`` pings in the output of ``ping -D``."""
    rtts_s: dict[int, float] = {}
    times_s, duplicates, latest = [], 0, 0
    for time_s, short_number, rtt_ms in _REPLY.findall(output):
        # Sequence numbers have 16 bits; take the value nearest to the last one.
        latest += (int(short_number) - latest + 0x8000) % 0x10000 - 0x8000
        if latest in rtts_s:
            duplicates += 1
        elif latest <= sent:
            rtts_s[latest] = float(rtt_ms) / 1e3
            times_s.append(float(time_s))
    if 1 not in rtts_s:
        times_s.insert(0, began_s)
    if sent not in rtts_s:
        times_s.append(ended_s)
    gap_s = max((b - a for a, b in itertools.pairwise(times_s)), default=0.0)
    return PingResult(sent, sent - len(rtts_s), duplicates, gap_s, tuple(rtts_s.values()))


def ping(
    host: Namespace, address: str, count: int, interval_s: float, timeout_s: float
) -> PingResult:
    """Send some pings, and wait for their replies."""
    began_s = time.time()
    argv = ["ping", "-nD", "-c", count, "-i", interval_s, "-W", timeout_s, address]
    done = host.run(argv, check=False, timeout_s=count * (interval_s + 0.01) + timeout_s + 10)
    if not (sent := _SENT.search(done.stdout)):
        raise TrunklineError(f"{host.name} cannot ping {address}: {done.stderr.strip()}")
    return read_replies(done.stdout, int(sent[1]), began_s, time.time())


class Pinger:
    """A ``ping`` that runs until it is stopped. It has sent its first packet once it is made."""

    def __init__(self, host: Namespace, address: str, interval_s: float, output: Path) -> None:
        self._name = f"ping from {host.name} to {address}"
        self._output, self._errors = output, output.with_suffix(".err")
        self._began_s = time.time()
        self._result: PingResult | None = None
        with self._output.open("w") as out, self._errors.open("w") as err:
            argv = ["ping", "-nDO", "-i", interval_s, address]
            self._process = host.spawn(argv, stdout=out, stderr=err)
        wait_for(lambda: "icmp_seq" in self._read(self._output), f"{self._name} to start")

    def wait_for_replies(self, count: int = 50, timeout_s: float = 10.0) -> None:
        """Wait until this many more replies have come."""
        start = self._output.stat().st_size
        wait_for(
            lambda: self._read(self._output, start).count("bytes from") >= count,
            f"{count} replies to the {self._name}",
            timeout_s,
            poll_s=0.02,
        )

    def stop(self) -> PingResult:
        """Account for the pings sent until now. Those in flight are given time to return."""
        if self._result is None:
            self._read(self._errors)
            ended_s = time.time()
            self._process.send_signal(signal.SIGQUIT)  # Prints the count, and carries on.
            count = wait_for(
                lambda: _SENT_SO_FAR.search(self._read(self._errors)), f"{self._name} to report"
            )
            last_reply = re.compile(rf"bytes from .* icmp_seq={int(count[1]) % 0x10000} ")
            tail = max(0, self._output.stat().st_size - 65536)
            with suppress(TrunklineError):  # Then it is lost.
                wait_for(
                    lambda: last_reply.search(self._read(self._output, tail)), "", _IN_FLIGHT_S
                )
            time.sleep(0.05)  # For duplicates, and for replies that were overtaken.
            self._process.send_signal(signal.SIGINT)
            self._process.wait()
            output = self._output.read_text()
            self._result = read_replies(output, int(count[1]), self._began_s, ended_s)
        return self._result

    def __enter__(self) -> Pinger:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process.poll() is None:
            self.stop()

    def _read(self, path: Path, start: int = 0) -> str:
        if self._process.poll() is not None:
            raise TrunklineError(f"{self._name} ended: {self._errors.read_text().strip()}")
        with path.open("rb") as file:
            file.seek(start)
            return file.read().decode()


def echo_once(
    echoes: Sequence[tuple[str, str]], host: Callable[[str], Namespace], timeout_s: float
) -> set[tuple[str, str]]:
    """Send one echo request for each host name and address, and return those left unanswered."""
    if not echoes:
        return set()
    ipv6 = ":" in echoes[0][1]
    family = socket.AF_INET6 if ipv6 else socket.AF_INET
    protocol = socket.IPPROTO_ICMPV6 if ipv6 else socket.IPPROTO_ICMP
    token = os.urandom(8)
    unanswered, unsent = set(echoes), list(reversed(echoes))
    window: dict[tuple[str, str], float] = {}
    with ExitStack() as opened, selectors.DefaultSelector() as selector:
        sockets = {}
        for name in {name for name, _ in echoes}:
            raw = opened.enter_context(host(name).socket(family, socket.SOCK_RAW, protocol))
            raw.setsockopt(socket.SOL_SOCKET, linux.SO_RCVBUFFORCE, 1 << 20)
            selector.register(raw, selectors.EVENT_READ, name)
            sockets[name] = raw
        deadline = 0.0
        while unsent or (unanswered and time.monotonic() < deadline):
            now = time.monotonic()
            # An echo that is slow to return gives up its turn, but can still be answered.
            window = {e: at for e, at in window.items() if e in unanswered and now < at + 0.1}
            while unsent and len(window) < _ECHOES_AT_ONCE:
                name, address = echo = unsent.pop()
                with suppress(OSError):  # Such as no route: it stays unanswered.
                    sockets[name].sendto(_request(token, ipv6), (address, 0))
                window[echo], deadline = now, now + timeout_s
            for key, _ in selector.select(0.02):
                packet, sender = sockets[key.data].recvfrom(2048)
                message = packet if ipv6 else packet[(packet[0] & 15) * 4 :]
                if message[0] == (129 if ipv6 else 0) and message[8:] == token:
                    unanswered.discard((key.data, sender[0]))
    return unanswered


def _request(token: bytes, ipv6: bool) -> bytes:
    if ipv6:  # The kernel fills in the checksum.
        return struct.pack("!B7x", 128) + token
    checksum = -(0x0800 + sum(struct.unpack("!4H", token))) % 0xFFFF
    return struct.pack("!BxH4x", 8, checksum) + token
