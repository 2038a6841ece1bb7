"""Which certificates a deployment needs, and making those that are missing or to be renewed."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509

from trunkline.model.config import Config
from trunkline.model.errors import InputError
from trunkline.rpc.authority import DEFAULT_LIFETIME, Authority, host_name
from trunkline.rpc.channels import COORDINATOR_HOST
from trunkline.rpc.credentials import CA_NAME, ETCD_FOLDER, Credentials, read_certificates
from trunkline.rpc.identity import Identity, Role, etcd_member, identity_of

_FILE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class _Need(NamedTuple):
    """A certificate to have: in which subfolder, whose, and under which names it serves."""

    folder: str
    identity: Identity
    hosts: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Holding:
    """A certificate in the folder. ``problem`` says why it will not do, if it will not."""

    file: str
    name: str
    role: Role
    made: bool
    expires: str = ""
    problem: str = ""


def issue_certificates(
    config: Config,
    *,
    add: Iterable[Identity] = (),
    renew: Collection[str] = (),
    renew_all: bool = False,
    lifetime: timedelta = DEFAULT_LIFETIME,
) -> list[Holding]:
    """Make what is missing, and renew what is named. Every other file stays as it is."""
    if (tls_dir := config.tls_dir) is None:
        raise InputError(f"{config.path} does not turn TLS on; add 'tls: {{dir: certs}}' to it")
    needs: dict[tuple[str, str], _Need] = {}
    for need in (*_configured(config), *(_Need("", identity) for identity in add)):
        name = need.identity.name
        if not _FILE_NAME.fullmatch(name):
            raise InputError(
                f"'{name}' cannot name a certificate; use up to 64 letters, digits, '-', '_' "
                "and '.', with a letter or a digit first"
            )
        if name == CA_NAME or needs.setdefault((need.folder, name), need) != need:
            raise InputError(f"two certificates would be called {name}; choose another name")
    for identity in _added_earlier(tls_dir):
        needs.setdefault(("", identity.name), _Need("", identity))
    for name in sorted(set(renew) - {name for _, name in needs}):
        raise InputError(f"no certificate is called {name}; 'trunkline certs' lists them")

    authorities = {folder: Authority.open(tls_dir / folder) for folder in ("", ETCD_FOLDER)}
    holdings = []
    for (folder, name), need in needs.items():
        made = renew_all or name in renew or not (tls_dir / folder / f"{name}.crt").exists()
        if made:
            authorities[folder].issue(need.identity, need.hosts, lifetime)
        holdings.append(_inspect(tls_dir, need, made))
    return holdings


def _configured(config: Config) -> Iterator[_Need]:
    yield _Need("", Identity(Role.ADMIN, Role.ADMIN.value))
    yield _Need("", Identity(Role.VIEWER, Role.VIEWER.value))
    for name, process in config.coordinators.items():
        identity = Identity(Role.COORDINATOR, name)
        # Beyond the first, the names are for browsers and for tools such as grpcurl.
        hosts = (address.host for address in (process.listen, process.dashboard) if address)
        yield _Need("", identity, (COORDINATOR_HOST, *hosts, *_LOOPBACK))
        yield _Need(ETCD_FOLDER, identity)
    for name, process in config.controllers.items():
        yield _Need("", Identity(Role.CONTROLLER, name), (process.listen.host,))
    for index, host in enumerate([member.host for member in config.etcd] or ["127.0.0.1"]):
        yield _Need(ETCD_FOLDER, Identity(Role.ETCD, etcd_member(index)), (host,))
    for dpid in sorted(config.network.domain_by_switch()):
        yield _Need("", Identity(Role.SWITCH, f"switch-{dpid}", frozenset({dpid})))


def _added_earlier(tls_dir: Path) -> Iterator[Identity]:
    """The people and the switches that have a certificate, whether or not the file names them."""
    for path in sorted(tls_dir.glob("*.crt")):
        try:
            identity = identity_of(read_certificates(path)[1][0])
        except InputError:
            continue
        roles = (Role.ADMIN, Role.VIEWER, Role.SWITCH)
        if identity is not None and identity.name == path.stem and identity.role in roles:
            yield identity


def _inspect(tls_dir: Path, need: _Need, made: bool) -> Holding:
    identity, expires, problem = need.identity, "", ""
    try:
        own = Credentials.load(tls_dir / need.folder, identity.name, identity.role)
    except InputError as error:
        problem = str(error)
    else:
        expires = f"{own.expires:%Y-%m-%d}"
        names = [
            name
            for extension in x509.load_pem_x509_certificate(own.certificate_pem).extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for name in extension.value
        ]
        if own.identity != identity or any(host_name(host) not in names for host in need.hosts):
            problem = (
                f"{own.certificate_path} was made for other addresses or switches; "
                f"add --renew {identity.name}"
            )
    file = str(Path(need.folder, f"{identity.name}.crt"))
    return Holding(file, identity.name, identity.role, made, expires, problem)
