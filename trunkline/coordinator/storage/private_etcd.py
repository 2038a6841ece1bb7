"""The single-member etcd that a coordinator runs when the configuration names none."""

from __future__ import annotations

import asyncio
import contextlib
import fcntl
import logging
import os
import shutil
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from trunkline.model.config import Address
from trunkline.model.errors import TrunklineError
from trunkline.rpc.credentials import Credentials
from trunkline.runtime.children import stop, tethered
from trunkline.runtime.ports import free_port

log = logging.getLogger(__name__)

_START_TIMEOUT_S = 30.0
_STOP_PATIENCE_S = 2.0
#: A member keeps the peer address that it was first given. With no peers, nothing ever calls it.
_PEER = "http://localhost:2380"


class PrivateEtcd:
    """A child process, with its data under the state directory."""

    def __init__(self, state_dir: Path, credentials: Credentials | None = None) -> None:
        self._credentials = credentials
        self.address = Address("127.0.0.1", free_port())
        self._folder = state_dir / "etcd"
        self._child: asyncio.subprocess.Process | None = None

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Start etcd, and stop it on leaving."""
        with self._locked():
            try:
                await self._start()
                yield
            finally:
                if self._child is not None:
                    await stop(self._child, _STOP_PATIENCE_S)

    async def keep_running(self) -> None:
        """Start etcd again whenever it ends."""
        while self._child is not None:
            log.warning("etcd ended with status %d; starting it again", await self._child.wait())
            await self._start()

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            self._folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._folder.mkdir(mode=0o700, exist_ok=True)
            self._folder.chmod(0o700)
            lock = (self._folder / "lock").open("w")
        except OSError as error:
            raise TrunklineError(
                f"cannot keep state in {self._folder.parent}: {error.strerror}; "
                "set state_dir to a folder that this user may write to"
            ) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise TrunklineError(
                    f"another coordinator keeps its state in {self._folder.parent}; "
                    "stop it, or give this one another state_dir"
                ) from None
            yield

    def _tls_flags(self) -> Iterator[str]:
        if (own := self._credentials) is not None:
            # Whoever reaches the port for peers can write too, so it needs the same lock.
            for side in ("--", "--peer-"):
                yield f"{side}cert-file={own.certificate_path}"
                yield f"{side}key-file={own.key_path}"
                yield f"{side}trusted-ca-file={own.ca_path}"
                yield f"{side}client-cert-auth"

    async def _start(self) -> None:
        if (program := shutil.which("etcd")) is None:
            raise TrunklineError(
                "etcd is not installed; install it (apt install etcd-server), "
                "or name a running one under 'etcd:' in the configuration"
            )
        scheme = "http" if self._credentials is None else "https"
        client, log_path = f"{scheme}://{self.address}", self._folder / "etcd.log"
        with log_path.open("wb") as output:
            self._child = await asyncio.create_subprocess_exec(
                *tethered(program, "--name", "private", "--data-dir", self._folder / "data"),
                *("--listen-client-urls", client, "--advertise-client-urls", client),
                *("--listen-peer-urls", f"{scheme}://127.0.0.1:0", *self._tls_flags()),
                *("--initial-advertise-peer-urls", _PEER, "--initial-cluster", f"private={_PEER}"),
                # Alone, it has only itself to elect, and need not wait a second to do so.
                *("--heartbeat-interval", "20", "--election-timeout", "100"),
                *("--enable-grpc-gateway=false", "--snapshot-count", "1000"),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={k: v for k, v in os.environ.items() if not k.startswith("ETCD_")},
                # Ctrl-C is for the coordinator, which needs etcd until it has resigned.
                start_new_session=True,
            )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_START_TIMEOUT_S):
                while self._child.returncode is None:
                    with contextlib.suppress(OSError):
                        (await asyncio.open_connection(*self.address))[1].close()
                        return
                    await asyncio.sleep(0.02)
        raise TrunklineError(f"etcd did not start; {log_path} says why")
