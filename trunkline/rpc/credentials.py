"""One identity's certificate and key, checked before use so that a fault gets a clear message.

A folder of certificates holds ``ca.crt``, and ``NAME.crt`` and ``NAME.key`` for each identity.
Its subfolder ``etcd`` has the same layout and a CA of its own.
"""

from __future__ import annotations

import asyncio
import logging
import os
import ssl
import stat
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self, TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from trunkline.model.errors import InputError
from trunkline.rpc.identity import Identity, Role, identity_of

log = logging.getLogger(__name__)

CA_NAME = "ca"
#: etcd lets in whoever its CA has signed, so that CA signs only members and coordinators.
ETCD_FOLDER = "etcd"

_MAX_FILE_BYTES = 1 << 20
_NOTICE, _REMIND_EVERY = timedelta(days=30), timedelta(days=1)
_COPY = "copy it from the machine where 'trunkline certs' was run"
_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class Credentials:
    """What one end of a connection proves itself with, and the CA that it trusts."""

    identity: Identity
    expires: datetime
    ca_path: Path
    certificate_path: Path
    key_path: Path
    ca_pem: bytes = field(repr=False)
    certificate_pem: bytes = field(repr=False)
    key_pem: bytes = field(repr=False)

    @classmethod
    def load(cls, tls_dir: Path, name: str, role: Role | None = None) -> Self:
        """Read the files of ``name``. Raises InputError unless a peer would accept them."""
        ca_path = tls_dir / f"{CA_NAME}.crt"
        path, key_path = tls_dir / f"{name}.crt", tls_dir / f"{name}.key"
        ca_pem, authorities = read_certificates(ca_path)
        pem, (certificate, *_) = read_certificates(path)
        key_pem, key = read_key(key_path)

        renew = f"run 'trunkline certs --renew {name}', and copy the new certificate and key here"
        if key.public_key() != certificate.public_key():
            raise InputError(f"{key_path} is not the key of {path.name}; {renew}")
        issuer = next((ca for ca in authorities if _is_issued_by(certificate, ca)), None)
        if issuer is None:
            raise InputError(f"{path} was not issued by the CA in {ca_path.name}; {renew}")
        check_dates(ca_path, issuer, "run 'trunkline certs' on an empty folder for a new CA")
        check_dates(path, certificate, renew)
        identity = identity_of(certificate)
        if identity is None or identity.name != name or role not in (None, identity.role):
            wanted = name if role is None else Identity(role, name)
            raise InputError(
                f"{path} is the certificate of {identity or 'no Trunkline identity'}, "
                f"not of {wanted}; {renew}"
            )
        expires = min(certificate.not_valid_after_utc, issuer.not_valid_after_utc)
        return cls(identity, expires, ca_path, path, key_path, ca_pem, pem, key_pem)

    def server_context(self) -> ssl.SSLContext:
        """A context that lets in any certificate of our CA, and no client without one.

        The caller must still check the role, with ``identity.peer_identity``.
        """
        context = self._context(ssl.PROTOCOL_TLS_SERVER)
        # A resumed session would outlive its certificate.
        context.options |= ssl.OP_NO_TICKET
        context.num_tickets = 0
        return context

    def client_context(self) -> ssl.SSLContext:
        """A context that presents our certificate, and checks the server's CA and host name."""
        return self._context(ssl.PROTOCOL_TLS_CLIENT)

    def _context(self, side: ssl._SSLMethod) -> ssl.SSLContext:
        context = ssl.SSLContext(side)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.verify_mode = ssl.CERT_REQUIRED
        try:
            context.load_verify_locations(self.ca_path)
            context.load_cert_chain(self.certificate_path, self.key_path)
        except OSError as error:
            raise InputError(f"cannot use {self.certificate_path}: {error}; {_COPY}") from None
        return context


def operator_credentials(tls_dir: Path, name: str | None = None) -> Credentials:
    """Those of ``name`` or TRUNKLINE_IDENTITY; else admin's if readable; else viewer's."""
    if name := name or os.environ.get("TRUNKLINE_IDENTITY"):
        return Credentials.load(tls_dir, name)
    for role in (Role.ADMIN, Role.VIEWER):
        if os.access(tls_dir / f"{role}.key", os.R_OK):
            return Credentials.load(tls_dir, role.value)
    raise InputError(
        f"{tls_dir} has no admin.key or viewer.key that this user may read; run 'trunkline certs', "
        "copy an identity's files there, or name another in TRUNKLINE_IDENTITY"
    )


async def warn_of_expiry(*held: Credentials | None) -> None:
    """Run for ever, and log each day which of these certificates are about to expire."""
    while True:
        for each in filter(None, held):
            if each.expires - datetime.now(UTC) < _NOTICE:
                log.warning(
                    "%s expires on %s; run 'trunkline certs --renew %s', and restart with it",
                    *(each.certificate_path, each.expires.date(), each.identity.name),
                )
        await asyncio.sleep(_REMIND_EVERY.total_seconds())


def read_certificates(path: Path) -> tuple[bytes, list[x509.Certificate]]:
    """A file's bytes, and the one or more certificates in it."""
    return _read(path, "a PEM certificate", _parse_certificates)


def read_key(path: Path) -> tuple[bytes, PrivateKeyTypes]:
    """A file's bytes and the private key in it, if only its owner has access to it."""
    found = _read(path, "a PEM key without a password", lambda pem: load_pem_private_key(pem, None))
    if (mode := stat.S_IMODE(path.stat().st_mode)) & 0o077:
        raise InputError(f"{path} has mode {mode:o}, which lets other users in; chmod 600 {path}")
    return found


def _is_issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def check_dates(path: Path, certificate: x509.Certificate, remedy: str) -> None:
    """Refuse a certificate that is not valid now."""
    now = datetime.now(UTC)
    if now > (end := certificate.not_valid_after_utc):
        raise InputError(f"{path} expired on {end:%Y-%m-%d at %H:%M} UTC; {remedy}")
    if now < (start := certificate.not_valid_before_utc):
        raise InputError(
            f"{path} is not valid until {start:%Y-%m-%d at %H:%M} UTC; check this machine's clock"
        )


def _parse_certificates(pem: bytes) -> list[x509.Certificate]:
    certificates = x509.load_pem_x509_certificates(pem)
    for certificate in certificates:
        # The library would parse a key, and fail on a damaged one, only when it is first used.
        certificate.public_key()
    return certificates


def _read(path: Path, kind: str, parse: Callable[[bytes], _T]) -> tuple[bytes, _T]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES)
        return data, parse(data)
    except FileNotFoundError:
        raise InputError(f"{path} is missing; run 'trunkline certs', or {_COPY}") from None
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; give it to the user who runs this"
        ) from None
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise InputError(f"{path} is not {kind}; {_COPY}") from None
