"""Joins loopback ports outside the lab to the same ports inside it.

The listening sockets were made outside and stay there; the connections made here are inside.
"""

from __future__ import annotations

import socket
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_CONNECT_TIMEOUT_S = 2.0


def forward(listeners: Sequence[socket.socket]) -> None:
    """Start forwarding in the background."""
    # Otherwise an outgoing connection could take the port of a process that is not running yet.
    ports = ",".join(str(listener.getsockname()[1]) for listener in listeners)
    Path("/proc/sys/net/ipv4/ip_local_reserved_ports").write_text(ports)
    for listener in listeners:
        threading.Thread(target=_accept, args=(listener,), daemon=True).start()


def _accept(listener: socket.socket) -> None:
    while True:
        threading.Thread(target=_join, args=(listener.accept()[0],), daemon=True).start()


def _join(outer: socket.socket) -> None:
    with (
        outer,
        suppress(OSError),
        socket.create_connection(outer.getsockname(), _CONNECT_TIMEOUT_S) as inner,
    ):
        inner.settimeout(None)
        for end in (outer, inner):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        inward = threading.Thread(target=_copy, args=(outer, inner), daemon=True)
        inward.start()
        _copy(inner, outer)
        inward.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
