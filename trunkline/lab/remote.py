"""Method calls from a lab's users to the objects in its keeper, over a Unix socket.

Calls are pickled, so the socket is open to root only.
"""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from multiprocessing.connection import Client, Connection
from pathlib import Path
from typing import NoReturn

from trunkline.model.errors import TrunklineError

SOCKET_NAME = "keeper.sock"


class LabGoneError(TrunklineError):
    """The lab's keeper does not answer."""


def listen(directory: Path) -> socket.socket:
    """Make the keeper's socket. Calls wait in its backlog until the keeper has started."""
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(directory / SOCKET_NAME))
    (directory / SOCKET_NAME).chmod(0o600)
    listener.listen()
    return listener


def serve(listener: socket.socket, objects: Mapping[str, object]) -> NoReturn:
    """Answer calls for ever. Each object takes one call at a time."""
    locks = {name: threading.Lock() for name in objects}

    def answer(connection: Connection) -> None:
        with connection, suppress(EOFError, ConnectionError):
            name, method, args, kwargs = connection.recv()
            reply: tuple[object, Exception | None]
            try:
                with locks[name]:
                    reply = (getattr(objects[name], method)(*args, **kwargs), None)
            except Exception as error:
                reply = (None, error)
            connection.send(reply)

    while True:
        connection = Connection(listener.accept()[0].detach())
        threading.Thread(target=answer, args=(connection,), daemon=True).start()


class Proxy:
    """Stands for one of the keeper's objects. It has that object's methods, not its attributes."""

    def __init__(self, directory: Path, name: str) -> None:
        self._address = str(directory / SOCKET_NAME)
        self._name = name

    def __getattr__(self, method: str) -> Callable[..., object]:
        if method.startswith("_"):
            raise AttributeError(method)

        def call(*args: object, **kwargs: object) -> object:
            try:
                with Client(self._address, "AF_UNIX") as connection:
                    connection.send((self._name, method, args, kwargs))
                    result, error = connection.recv()
            except (OSError, EOFError) as cause:
                raise LabGoneError("the lab has ended; start another") from cause
            if error is not None:
                raise error
            return result

        return call
