"""The backup file: the Backup message in protobuf's JSON form, under a version and a checksum.

Fields keep their names for as long as the format keeps its number. The checksum is of the data and
not of its layout, so reformatting does no harm. Whoever edits the data removes the checksum.
"""

from __future__ import annotations

import hashlib
import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from google.protobuf import json_format

from trunkline.model.errors import InputError
from trunkline.model.text import printable
from trunkline.model.views import Backup
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.private_files import write_atomically
from trunkline.rpc.v1 import admin_pb2

FORMAT = 1
MAX_BYTES = 16 << 20

_VERSION_KEY = "trunkline_backup"
_KEYS = {_VERSION_KEY, "created", "sha256", "network", "intent"}


def write_backup(path: Path, backup: Backup) -> None:
    """Write a file that only its owner can read. An older one stays until the new one is whole."""
    message = to_proto(backup, admin_pb2.Backup)
    data = json_format.MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )
    created = datetime.now(UTC).isoformat(timespec="seconds")
    # Sorted, so that two backups can be compared line by line.
    document = {_VERSION_KEY: FORMAT, "created": created, "sha256": _checksum(data)}
    document |= json.loads(json.dumps(data, sort_keys=True))
    write_atomically(path, f"{json.dumps(document, indent=2)}\n".encode())


def read_backup(path: Path) -> Backup:
    """Read a file. Whether its content makes sense is for the coordinator to say."""
    try:
        with path.open("rb") as file:
            return parse_backup(file.read(MAX_BYTES + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_backup(content: bytes) -> Backup:
    """The backup in a file's bytes. Raises InputError for anything else."""
    if len(content) > MAX_BYTES:
        raise InputError(f"this is over {MAX_BYTES >> 20} MiB, which no backup is; check the path")
    try:
        document = json.loads(content)
        _check_version(document)
        data = {key: document.get(key) for key in ("network", "intent")}
        for key in sorted(document.keys() - _KEYS):
            raise _damaged(f"unknown key '{key}'")
        for key in (key for key, value in data.items() if not isinstance(value, dict)):
            raise _damaged(f"no {key}")
        if "sha256" in document and document["sha256"] != _checksum(data):
            raise InputError(
                "the backup does not match its checksum; use another, "
                "or remove its sha256 line if it was edited on purpose"
            )
        return from_proto(json_format.ParseDict(data, admin_pb2.Backup()), Backup)
    except json.JSONDecodeError as error:
        raise _damaged(f"no valid JSON at line {error.lineno}") from None
    except RecursionError:
        raise _damaged("nested too deeply") from None
    except (json_format.ParseError, ValueError, TypeError, OverflowError) as error:
        raise _damaged(str(error).partition("\n")[0]) from None


def _check_version(document: Any) -> None:
    version = document.get(_VERSION_KEY) if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError("this is not a Trunkline backup; give a file from 'trunkline backup'")
    if version > FORMAT:
        raise InputError(
            f"the backup has format {version}, and this release reads format {FORMAT}; "
            "upgrade Trunkline"
        )


def _checksum(data: object) -> str:
    # Tools differ on whether a whole number ends in ".0".
    numbers_alike = json.loads(json.dumps(data), parse_int=float)
    return hashlib.sha256(json.dumps(numbers_alike, sort_keys=True).encode()).hexdigest()


def _damaged(cause: str) -> InputError:
    return InputError(f"the backup is damaged ({printable(cause[:200])}); use another")
