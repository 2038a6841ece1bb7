"""A link with delay: two tap devices, and a process that holds each frame between them.

It stands in for netem, which not every kernel has.
"""

from __future__ import annotations

import fcntl
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque
from contextlib import suppress
from typing import NoReturn

_TUNSETIFF = 0x400454CA
_IFF_TAP_NO_PI = 0x1002


def start_relay(a: str, b: str, delay_s: float) -> subprocess.Popen[bytes]:
    """Make the two interfaces, and join them."""
    taps = [os.open("/dev/net/tun", os.O_RDWR) for _ in (a, b)]
    try:
        for tap, name in zip(taps, (a, b), strict=True):
            fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP_NO_PI))
        argv = [sys.executable, "-m", __name__, str(delay_s)]
        return subprocess.Popen(argv, stdin=taps[0], stdout=taps[1])
    finally:
        for tap in taps:
            os.close(tap)


def _relay(delay_s: float) -> NoReturn:
    """Carry frames both ways between the taps that are standard input and output."""
    with suppress(PermissionError):  # Waiting for a core would add to the delay.
        os.nice(-15)
    held: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait_s = max(0.0, held[0][0] - time.monotonic()) if held else None
        for tap in select.select([0, 1], [], [], wait_s)[0]:
            held.append((time.monotonic() + delay_s, 1 - tap, os.read(tap, 65536)))
        while held and held[0][0] <= time.monotonic():
            _, tap, frame = held.popleft()
            with suppress(OSError):  # The far port is down.
                os.write(tap, frame)


if __name__ == "__main__":
    _relay(float(sys.argv[1]))
