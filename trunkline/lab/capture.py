"""Frames seen on an interface, recorded by tcpdump."""

from __future__ import annotations

import signal
import struct
import time
from pathlib import Path
from typing import Literal

from trunkline.lab.commands import wait_for
from trunkline.lab.namespace import Namespace
from trunkline.model.errors import TrunklineError

Direction = Literal["in", "out", "inout"]

_FILE_HEADER_BYTES = 24
_RECORD_HEADER = struct.Struct("=8xI4x")
_IN_FLIGHT_S = 0.1


class Capture:
    """A recording, which has begun once it is made. ``path`` is its pcap file."""

    def __init__(
        self, place: Namespace, interface: str, expression: str, direction: Direction, path: Path
    ) -> None:
        self.path = path
        self._place = place
        log = path.with_suffix(".err")
        argv = ["tcpdump", "-i", interface, "-Q", direction, "-s", 2048, "-B", 16384, "-Z", "root"]
        with path.open("wb") as out, log.open("w") as err:
            argv += ["-npU", "--immediate-mode", "-w", "-", expression]
            self._process = place.spawn(argv, stdout=out, stderr=err)

        def is_listening() -> bool:
            if self._process.poll() is not None:
                raise TrunklineError(f"cannot capture on {interface}: {log.read_text().strip()}")
            return "listening on" in log.read_text()

        wait_for(is_listening, f"tcpdump to start on {interface}")

    def frames(self) -> list[bytes]:
        """The Ethernet frames recorded so far."""
        data, at, frames = self.path.read_bytes(), _FILE_HEADER_BYTES, []
        while (start := at + _RECORD_HEADER.size) <= len(data):
            at = start + _RECORD_HEADER.unpack_from(data, at)[0]
            if at <= len(data):
                frames.append(data[start:at])
        return frames

    def stop(self) -> list[bytes]:
        """End the recording, after a moment for frames in flight, and return them all."""
        if self._process.poll() is None:
            time.sleep(_IN_FLIGHT_S)
            self._process.send_signal(signal.SIGINT)
            self._process.wait()
        return self.frames()

    def lines(self) -> list[str]:
        """End the recording, and return tcpdump's description of each frame."""
        self.stop()
        return self._place.run(["tcpdump", "-ner", self.path]).stdout.splitlines()

    def __enter__(self) -> Capture:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
