"""Who a certificate says its holder is.

The subject's common name is the name and its organizational unit the role. A switch's certificate
also lists the datapath ids that it may claim, as URIs such as ``trunkline:switch:26``.
"""

from __future__ import annotations

import functools
import ssl
from dataclasses import dataclass
from enum import StrEnum

from cryptography import x509
from cryptography.x509.oid import NameOID

SWITCH_URI = "trunkline:switch:"


class Role(StrEnum):
    """What the holder of a certificate may do."""

    ADMIN = "admin"
    VIEWER = "viewer"
    COORDINATOR = "coordinator"
    CONTROLLER = "controller"
    SWITCH = "switch"
    ETCD = "etcd"


@dataclass(frozen=True, slots=True)
class Identity:
    """A role and a name. One Open vSwitch has one certificate for all its bridges' ``switches``."""

    role: Role
    name: str
    switches: frozenset[int] = frozenset()

    def __str__(self) -> str:
        return f"{self.name} (role {self.role})"


def etcd_member(index: int) -> str:
    """The name of an etcd member, by its place in the configuration. A private one is the first."""
    return f"etcd-{index + 1}"


def identity_of(certificate: x509.Certificate) -> Identity | None:
    """The identity in a certificate, or None if it has none. This verifies nothing."""
    try:
        (name,) = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        (role,) = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
        switches = frozenset(
            int(uri.removeprefix(SWITCH_URI))
            for extension in certificate.extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)
            if uri.startswith(SWITCH_URI)
        )
        return Identity(Role(str(role.value)), str(name.value), switches)
    except ValueError:
        return None


@functools.lru_cache(maxsize=256)
def identity_in_pem(pem: bytes) -> Identity | None:
    """The identity in a certificate that a handshake has verified."""
    return identity_of(x509.load_pem_x509_certificate(pem))


def peer_identity(connection: ssl.SSLObject | ssl.SSLSocket) -> Identity | None:
    """Who is at the other end of a connection whose handshake is done."""
    der = connection.getpeercert(binary_form=True)
    return None if der is None else identity_of(x509.load_der_x509_certificate(der))
