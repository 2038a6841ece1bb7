"""Listening on the addresses of the configuration."""

from __future__ import annotations

import contextlib
import errno
import socket
from collections.abc import Iterator

from trunkline.model.config import Address
from trunkline.model.errors import TrunklineError

_CAUSES = {
    errno.EADDRINUSE: "the port is in use; stop the process that has it ('ss -ltnp' names it)",
    errno.EADDRNOTAVAIL: "this machine does not have that address; run the process where it is",
    errno.EACCES: "only root may use a port below 1024; run as root",
}
#: By default Mininet has its switches listen on one port each, from 6654 up.
_MININET_PORTS = range(6654, 6754)


@contextlib.contextmanager
def listening(address: Address, key: str) -> Iterator[None]:
    """Explain a failure to listen on the address that the configuration has under ``key``."""
    try:
        yield
    except OSError as error:
        cause = _CAUSES.get(error.errno or 0, f"{error.strerror or error}; check the address")
        if error.errno == errno.EADDRINUSE and address.port in _MININET_PORTS:
            cause += ", which is Open vSwitch if Mininet was started without --nolistenport"
        raise TrunklineError(f"cannot listen on {address}: {cause}, or change {key}") from None


def check_free(address: Address, key: str) -> None:
    """Raise the same error for a library that would not say why it cannot listen."""
    with listening(address, key):
        family, _, _, _, resolved = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        socket.create_server(resolved, family=family).close()


def free_port() -> int:
    """A loopback port that nothing listens on at this moment."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def serve_metrics(address: Address | None, key: str) -> None:
    """Serve this process's Prometheus metrics, if it has an address for them."""
    if address is not None:
        from prometheus_client import start_http_server

        with listening(address, key):
            start_http_server(address.port, address.host)
