"""TCP transfers between many hosts at once, measured by iperf3 at the receivers."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from trunkline.lab.commands import wait_for
from trunkline.lab.namespace import Namespace
from trunkline.model.errors import TrunklineError

_GRACE_S = 30.0


class TcpInterval(NamedTuple):
    """The payload that arrived between two moments of a transfer."""

    start_s: float
    end_s: float
    byte_count: int


@dataclass(frozen=True, slots=True)
class Transfer:
    """All the streams from one host to another."""

    src: str
    dst: str
    intervals: tuple[TcpInterval, ...]

    def rate_bps(self, after_s: float = 0.0) -> float:
        """The mean rate of payload, leaving out the intervals that lie mostly before a moment."""
        kept = [i for i in self.intervals if i.start_s + i.end_s >= 2 * after_s]
        duration_s = sum(i.end_s - i.start_s for i in kept)
        return 8 * sum(i.byte_count for i in kept) / duration_s if duration_s else 0.0


@dataclass(frozen=True, slots=True)
class Throughput:
    """Transfers that ran at the same time."""

    transfers: tuple[Transfer, ...]

    def rate_bps(self, after_s: float = 0.0) -> float:
        """The sum of their mean rates, after a warm-up."""
        return sum(transfer.rate_bps(after_s) for transfer in self.transfers)


class TcpPair(NamedTuple):
    """A sender, a receiver, where the receiver listens, and the file for its report."""

    src: Namespace
    dst: Namespace
    address: str
    port: int
    report: Path


class TcpRun:
    """Transfers in progress."""

    def __init__(
        self, pairs: Sequence[TcpPair], duration_s: int, streams: int, dscp: int, interval_s: float
    ) -> None:
        self._pairs, self._duration_s = pairs, duration_s
        self._servers = []
        for pair in pairs:
            with pair.report.open("w") as report:
                argv = ["iperf3", "--server", "--one-off", "-J", "-i", interval_s, "-p", pair.port]
                self._servers.append(pair.dst.spawn(argv, stdout=report, stderr=subprocess.DEVNULL))
        for pair in pairs:
            wait_for(partial(_is_listening, pair), f"iperf3 on {pair.dst.name}, port {pair.port}")
        # The receiver counts whole reads, so small ones keep short intervals accurate.
        options = ["-t", duration_s, "-P", streams, "--tos", dscp << 2, "-l", "16K", "-i", 0]
        self._clients = [
            pair.src.spawn(
                ["iperf3", "-c", pair.address, "-p", pair.port, "--connect-timeout=5000", *options],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
            )
            for pair in pairs
        ]

    @property
    def running(self) -> bool:
        """Whether any sender is still at work."""
        return any(client.poll() is None for client in self._clients)

    def wait(self) -> Throughput:
        """Wait for the end. A transfer that failed raises."""
        try:
            for pair, client, server in zip(self._pairs, self._clients, self._servers, strict=True):
                name = f"TCP from {pair.src.name} to {pair.dst.name}"
                try:
                    complaint = client.communicate(timeout=self._duration_s + _GRACE_S)[1]
                    if client.returncode:
                        raise TrunklineError(f"{name} failed: {complaint.strip()}")
                    server.wait(_GRACE_S)
                except subprocess.TimeoutExpired:
                    raise TrunklineError(f"{name} stalled; check that they still ping") from None
        finally:
            self._end()
        return self._read()

    def stop(self) -> Throughput:
        """End the transfers early, and return what they carried."""
        self._end()
        return self._read()

    def __enter__(self) -> TcpRun:
        return self

    def __exit__(self, *_: object) -> None:
        self._end()

    def _end(self) -> None:
        for server in self._servers:
            server.terminate()  # It writes its report on the way out.
        for server in self._servers:
            try:
                server.wait(2)
            except subprocess.TimeoutExpired:
                server.kill()
                server.wait()
        for client in self._clients:
            with client:
                client.kill()

    def _read(self) -> Throughput:
        transfers = []
        for pair in self._pairs:
            report, _ = json.JSONDecoder().raw_decode(pair.report.read_text() or "{}")
            sums = [interval["sum"] for interval in report.get("intervals", ())]
            intervals = tuple(
                TcpInterval(s["start"], s["end"], s["bytes"])
                for s in sums
                # What comes after the end is the wait for the sender's last word.
                if s["start"] + s["end"] < 2 * self._duration_s and s["start"] < self._duration_s
            )
            transfers.append(Transfer(pair.src.name, pair.dst.name, intervals))
        return Throughput(tuple(transfers))


def _is_listening(pair: TcpPair) -> bool:
    tables = (pair.dst.proc / "net" / name for name in ("tcp", "tcp6"))
    rows = (row.split() for t in tables if t.exists() for row in t.read_text().splitlines())
    return any(row[1].endswith(f":{pair.port:04X}") and row[3] == "0A" for row in rows)
