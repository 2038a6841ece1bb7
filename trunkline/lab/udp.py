"""UDP flows that follow a schedule of rates, and the process that sends and counts them.

One process holds both ends of every flow, so one clock gives each datagram's delay, and a loss is
charged to the interval in which the datagram was sent.
"""

from __future__ import annotations

import pickle
import select
import signal
import socket
import struct
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from trunkline.lab.namespace import Namespace
from trunkline.model.errors import InputError, TrunklineError

_STAMP = struct.Struct("!Qd")
_TICK_S = 0.001
_IN_FLIGHT_S = 0.5
# After a stall the sender catches up at this multiple of its rate; one burst would overflow queues.
_CATCH_UP = 1.05
_BURST_S = 0.005


@dataclass(frozen=True, slots=True)
class UdpFlow:
    """A flow at one rate, or at each of several in turn for ``step_s``, over and over.

    A rate counts whole Ethernet frames, as a link's capacity does. A port of 0 is any free one.
    """

    src: str
    dst: str
    rate_bps: float | Sequence[float]
    step_s: float = 5.0
    dscp: int = 0
    src_port: int = 0
    dst_port: int = 0
    frame_bytes: int = 1400
    ipv6: bool = False

    def __post_init__(self) -> None:
        name = f"UDP from {self.src} to {self.dst}"
        if not self.schedule_bps or not all(0 <= rate <= 1e10 for rate in self.schedule_bps):
            raise InputError(f"{name}: give one or more rates of 0 to 10 Gbit/s")
        if not self.step_s > 0:
            raise InputError(f"{name}: a step must last longer than 0 s")
        if not 0 <= self.dscp <= 63:
            raise InputError(f"{name}: DSCP {self.dscp} does not exist; give 0 to 63")
        if not 80 <= self.frame_bytes <= 1514:
            raise InputError(f"{name}: give a frame size of 80 to 1514 bytes")

    @property
    def schedule_bps(self) -> Sequence[float]:
        """The rate of each step."""
        return self.rate_bps if isinstance(self.rate_bps, Sequence) else (self.rate_bps,)


@dataclass(slots=True)
class UdpInterval:
    """What became of the datagrams sent in one interval."""

    start_s: float = 0.0
    sent: int = 0
    received: int = 0
    duplicates: int = 0
    delays_s: list[float] = field(default_factory=list, repr=False)


@dataclass(frozen=True, slots=True)
class UdpResult:
    """What became of a flow. ``after_s`` leaves out the intervals that start before it."""

    flow: UdpFlow
    duration_s: float
    intervals: tuple[UdpInterval, ...]

    def sent(self, after_s: float = 0.0) -> int:
        """How many datagrams were sent."""
        return sum(interval.sent for interval in self._since(after_s))

    def lost(self, after_s: float = 0.0) -> int:
        """How many never arrived."""
        return sum(interval.sent - interval.received for interval in self._since(after_s))

    def loss(self, after_s: float = 0.0) -> float:
        """The share that never arrived."""
        return self.lost(after_s) / max(1, self.sent(after_s))

    def rate_bps(self, after_s: float = 0.0) -> float:
        """The mean rate that arrived."""
        if not (kept := self._since(after_s)):
            return 0.0
        bits = 8 * self.flow.frame_bytes * sum(interval.received for interval in kept)
        return bits / (self.duration_s - kept[0].start_s)

    def delay_s(self, quantile: float = 0.5, after_s: float = 0.0) -> float:
        """The one-way delay that this share of the arrivals kept within; infinite if none came."""
        delays_s = sorted(d for interval in self._since(after_s) for d in interval.delays_s)
        return delays_s[round(quantile * (len(delays_s) - 1))] if delays_s else float("inf")

    def _since(self, after_s: float) -> list[UdpInterval]:
        return [interval for interval in self.intervals if interval.start_s >= after_s - 1e-9]


class UdpRun:
    """Flows in progress. Each comes with its connected sending and its receiving socket."""

    def __init__(
        self,
        place: Namespace,
        flows: Sequence[tuple[UdpFlow, socket.socket, socket.socket]],
        duration_s: float,
        interval_s: float,
    ) -> None:
        described = [(flow, out.fileno(), back.fileno()) for flow, out, back in flows]
        self._process = place.spawn(
            [sys.executable, "-c", f"from {__name__} import _work; _work()"],
            pass_fds=[fd for _, *fds in described for fd in fds],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._results: list[UdpResult] | None = None
        assert self._process.stdin and self._process.stdout
        with self._process.stdin as orders:
            orders.write(pickle.dumps((described, duration_s, interval_s)).hex())
        self._output = self._process.stdout
        self._output.readline()

    @property
    def running(self) -> bool:
        """Whether the flows are still being sent."""
        return self._results is None and not select.select([self._output], [], [], 0)[0]

    def wait(self) -> list[UdpResult]:
        """Wait for the end, and return a result for each flow in order."""
        if self._results is None:
            report = self._output.read()
            self._output.close()
            if self._process.wait():
                raise TrunklineError("the lab's UDP sender ended early; is the lab still up?")
            self._results = pickle.loads(bytes.fromhex(report))
        return self._results

    def stop(self) -> list[UdpResult]:
        """End the flows early. Datagrams in flight are given time to arrive."""
        self._process.send_signal(signal.SIGUSR1)
        return self.wait()

    def __enter__(self) -> UdpRun:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


class _Stream:
    """Both ends of one flow. Times count from the start of the run."""

    def __init__(self, flow: UdpFlow, out_fd: int, back_fd: int, interval_s: float) -> None:
        self.flow, self.interval_s = flow, interval_s
        self.out, self.back = socket.socket(fileno=out_fd), socket.socket(fileno=back_fd)
        self.out.setblocking(False)
        self.back.setblocking(False)
        self.padding = bytes(flow.frame_bytes - (62 if flow.ipv6 else 42) - _STAMP.size)
        self.intervals: defaultdict[int, UdpInterval] = defaultdict(UdpInterval)
        self.in_flight: set[int] = set()
        self.count = 0
        self.owed = self.allowed = 0.0

    def send(self, now_s: float, elapsed_s: float) -> None:
        schedule_bps = self.flow.schedule_bps
        rate_bps = schedule_bps[int(now_s / self.flow.step_s) % len(schedule_bps)]
        rate_pps = rate_bps / 8 / self.flow.frame_bytes
        self.owed = min(self.owed + rate_pps * elapsed_s, 2 + rate_pps / 4)
        self.allowed = min(self.allowed + _CATCH_UP * rate_pps * elapsed_s, 2 + rate_pps * _BURST_S)
        for _ in range(int(min(self.owed, self.allowed))):
            with suppress(OSError):  # Such as a failed address resolution: it counts as lost.
                self.out.send(_STAMP.pack(self.count, now_s) + self.padding)
            self.in_flight.add(self.count)
            self.intervals[int(now_s / self.interval_s)].sent += 1
            self.count, self.owed, self.allowed = self.count + 1, self.owed - 1, self.allowed - 1

    def receive(self, start_s: float) -> None:
        """Take what has arrived, timed by the kernel so that waiting here does not count."""
        with suppress(BlockingIOError):
            while True:
                data, notes, _, _ = self.back.recvmsg(_STAMP.size, 64)
                number, sent_s = _STAMP.unpack(data)
                interval = self.intervals[int(sent_s / self.interval_s)]
                if number in self.in_flight:
                    self.in_flight.remove(number)
                    seconds, nanoseconds = struct.unpack("ll", notes[0][2])
                    interval.received += 1
                    interval.delays_s.append(seconds + nanoseconds / 1e9 - start_s - sent_s)
                else:
                    interval.duplicates += 1

    def result(self, duration_s: float) -> UdpResult:
        intervals = [self.intervals[i] for i in range(max(self.intervals, default=-1) + 1)]
        for i, interval in enumerate(intervals):
            interval.start_s = i * self.interval_s
        return UdpResult(self.flow, duration_s, tuple(intervals))


def _work() -> None:
    described, duration_s, interval_s = pickle.loads(bytes.fromhex(sys.stdin.read()))
    streams = [_Stream(flow, out, back, interval_s) for flow, out, back in described]
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    print("started", flush=True)
    start_s, last_s = time.time(), 0.0
    while not signal.sigtimedwait([signal.SIGUSR1], _TICK_S):
        if (now_s := time.time() - start_s) >= duration_s:
            break
        for stream in streams:
            stream.send(now_s, now_s - last_s)
        for stream in streams:
            stream.receive(start_s)
        last_s = now_s
    duration_s = min(duration_s, time.time() - start_s)
    deadline = time.monotonic() + _IN_FLIGHT_S
    while any(stream.in_flight for stream in streams) and time.monotonic() < deadline:
        time.sleep(10 * _TICK_S)
        for stream in streams:
            stream.receive(start_s)
    print(pickle.dumps([stream.result(duration_s) for stream in streams]).hex())
