"""Writes a file so that nobody sees half of it, or sees it with a looser mode."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from trunkline.model.errors import TrunklineError


def write_atomically(path: Path, data: bytes, mode: int = 0o600, *, replace: bool = True) -> None:
    """Write a whole file durably, or leave what was there. A replaced file keeps its owner."""
    try:
        if path.exists() and not path.is_file():
            raise TrunklineError(f"{path} is not a plain file, and would be replaced; name another")
        path = Path(os.path.realpath(path))
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".trunkline-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                if os.geteuid() == 0 and path.exists():
                    os.fchown(descriptor, path.stat().st_uid, path.stat().st_gid)
                os.fchmod(descriptor, mode)
                os.fsync(descriptor)
            (os.replace if replace else os.link)(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise TrunklineError(
            f"cannot write {path}: {error.strerror}; check its folder, or choose another"
        ) from None
