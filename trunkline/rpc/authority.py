"""A certificate authority in a folder."""

from __future__ import annotations

import ipaddress
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from trunkline.model.errors import InputError, TrunklineError
from trunkline.rpc.credentials import CA_NAME, check_dates, read_certificates, read_key
from trunkline.rpc.identity import SWITCH_URI, Identity
from trunkline.rpc.private_files import write_atomically

DEFAULT_LIFETIME = timedelta(days=730)
_CA_LIFETIME = timedelta(days=7305)
#: A certificate is valid from a little before it was made, for machines whose clocks are behind.
_CLOCK_SKEW = timedelta(hours=1)


@dataclass(frozen=True, slots=True)
class Authority:
    """A CA's certificate and key."""

    folder: Path
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey = field(repr=False)

    @classmethod
    def open(cls, folder: Path) -> Self:
        """The folder's CA, which is made if the folder has no certificate and no key at all."""
        path, key_path = folder / f"{CA_NAME}.crt", folder / f"{CA_NAME}.key"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            fresh = not any(each.suffix in (".crt", ".key") for each in folder.iterdir())
        except OSError as error:
            raise TrunklineError(
                f"cannot keep certificates in {folder}: {error.strerror}; "
                "set tls.dir to a folder that this user may write to"
            ) from None
        if fresh:
            _create(path, key_path)
        for each in (key_path, path):
            if not each.exists():
                raise InputError(
                    f"{folder} has certificates but no {each.name}, and a new CA would not match "
                    "them; run this where the CA is kept, or on an empty folder to start afresh"
                )
        key = read_key(key_path)[1]
        own = (c for c in read_certificates(path)[1] if c.public_key() == key.public_key())
        if not isinstance(key, ec.EllipticCurvePrivateKey) or not (certificate := next(own, None)):
            raise InputError(f"{key_path} is not the key of {path.name}; put the right one back")
        check_dates(path, certificate, "run this on an empty folder for a new CA")
        return cls(folder, certificate, key)

    def issue(
        self, identity: Identity, hosts: Iterable[str] = (), lifetime: timedelta = DEFAULT_LIFETIME
    ) -> x509.Certificate:
        """Write a new key and its certificate. Only one with ``hosts`` can be a server's."""
        key = ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name(
            [
                x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, identity.role.value),
                x509.NameAttribute(NameOID.COMMON_NAME, identity.name),
            ]
        )
        names = [host_name(host) for host in dict.fromkeys(hosts)]
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, *[ExtendedKeyUsageOID.SERVER_AUTH] * bool(names)]
        names += (
            x509.UniformResourceIdentifier(f"{SWITCH_URI}{dpid}")
            for dpid in sorted(identity.switches)
        )
        end = min(datetime.now(UTC) + lifetime, self.certificate.not_valid_after_utc)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        draft = (
            _draft(subject, self.certificate.subject, key, end, is_ca=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(issuer, critical=False)
        )
        if names:
            draft = draft.add_extension(x509.SubjectAlternativeName(names), critical=False)
        certificate = draft.sign(self.key, hashes.SHA256())
        write_atomically(self.folder / f"{identity.name}.key", _pem(key))
        pem = certificate.public_bytes(Encoding.PEM)
        write_atomically(self.folder / f"{identity.name}.crt", pem, 0o644)
        return certificate


def host_name(host: str) -> x509.GeneralName:
    """An IP address or a host name, as a certificate holds it."""
    try:
        return x509.IPAddress(ipaddress.ip_address(host.partition("%")[0]))
    except ValueError:
        return x509.DNSName(host)


def _create(path: Path, key_path: Path) -> None:
    key = ec.generate_private_key(ec.SECP256R1())
    # Two CAs with one subject could not be told apart in a file that holds both.
    title = f"Trunkline CA {secrets.token_hex(4)}"
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, title)])
    draft = _draft(subject, subject, key, datetime.now(UTC) + _CA_LIFETIME, is_ca=True)
    pem = draft.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)
    write_atomically(key_path, _pem(key), replace=False)
    write_atomically(path, pem, 0o644, replace=False)


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    end: datetime,
    is_ca: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_ca,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(datetime.now(UTC), end) - _CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
