"""Reads the Prometheus metrics of a process that listens only inside a lab."""

from __future__ import annotations

import socket
from contextlib import closing
from http.client import HTTPConnection

from trunkline.lab import Lab
from trunkline.lab.deployment import LOOPBACK


def metrics_page(lab: Lab, port: int) -> str:
    """The page at a port of the lab's loopback. It is empty while nothing answers there."""
    with closing(HTTPConnection(LOOPBACK, port)) as connection:
        connection.sock = lab.inside.socket(socket.AF_INET, socket.SOCK_STREAM)
        connection.sock.settimeout(10)
        try:
            connection.sock.connect((LOOPBACK, port))
            connection.request("GET", "/metrics")
            return connection.getresponse().read().decode()
        except OSError:
            return ""
