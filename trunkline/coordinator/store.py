"""What the leader keeps in etcd, and the guard on its writes.

::

    /trunkline/format                   the version of all that follows, in decimal
    /trunkline/v1/election/leader       a name, on a lease; its revision is the leader's epoch
    /trunkline/v1/election/members/N    one for each running coordinator, on its lease
    /trunkline/v1/election/fence        counts the leader's writes
    /trunkline/v1/identity              Identity
    /trunkline/v1/settings              Settings: configuration and intent
    /trunkline/v1/terms/DOMAIN          Term
    /trunkline/v1/switches/DPID         SwitchReport
    /trunkline/v1/hosts/MAC             Host
    /trunkline/v1/events/NUMBER         Event
    /trunkline/v1/plans/DPID/VERSION    SwitchPlan
    /trunkline/v1/manifest              Manifest: the plans in force
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from trunkline.coordinator import metrics
from trunkline.coordinator.etcd import Etcd, EtcdUnavailableError, Record
from trunkline.model.config import NetworkConfig
from trunkline.model.control import Event, SwitchReport, Term
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.forwarding import SwitchPlan
from trunkline.model.intent import Intent
from trunkline.model.topology import Host
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.v1 import control_pb2, forwarding_pb2, network_pb2, store_pb2

log = logging.getLogger(__name__)

FORMAT = 1
FORMAT_KEY = "/trunkline/format"
PREFIX = "/trunkline/v1/"
ELECTION = f"{PREFIX}election/"
LEADER, _FENCE = f"{ELECTION}leader", f"{ELECTION}fence"

#: By default etcd allows 128 operations and 1.5 MiB in a transaction.
_MAX_OPERATIONS, MAX_RECORD_BYTES = 100, 1 << 20
_RETRY_S = 0.05
_COMPACT_EVERY_S = 60.0

_T = TypeVar("_T")
_Changes = dict[str, bytes | None]


class NotLeaderError(Exception):
    """etcd has refused a write, because this coordinator's term has ended."""


@dataclass(frozen=True, slots=True)
class Identity:
    """What tells this store from any other, and the key that signs probes."""

    store_id: str
    probe_key: bytes = field(repr=False)


@dataclass(frozen=True, slots=True)
class Settings:
    """What the operator has set.

    ``network`` is the configuration last applied, with the intent that its file declared.
    ``intent`` is in force, and has a policy only if one was set at run time. ``file_digests``
    tell whether a coordinator's file has been edited since that coordinator last led.
    """

    network: NetworkConfig
    intent: Intent
    file_digests: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Manifest:
    """The last step of a rollout, and the version of each switch's plan after it."""

    step: int = 0
    versions: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Stored:
    """All that a new leader starts from."""

    identity: Identity | None = None
    settings: Settings | None = None
    terms: tuple[Term, ...] = ()
    switches: tuple[SwitchReport, ...] = ()
    hosts: tuple[Host, ...] = ()
    events: tuple[Event, ...] = ()
    step: int = 0
    plans: Mapping[int, SwitchPlan] = field(default_factory=dict)


_MESSAGES: dict[type, type[Message]] = {
    Identity: store_pb2.Identity,
    Settings: store_pb2.Settings,
    Manifest: store_pb2.Manifest,
    Term: control_pb2.Term,
    SwitchReport: control_pb2.SwitchReport,
    Host: network_pb2.Host,
    Event: network_pb2.Event,
    SwitchPlan: forwarding_pb2.SwitchPlan,
}


def encode(record: object) -> bytes:
    """The bytes that stand for a record. Equal records give equal bytes."""
    return to_proto(record, _MESSAGES[type(record)]).SerializeToString(deterministic=True)


async def check_format(etcd: Etcd) -> None:
    """Refuse a store that a later release has written, before anything is written to it."""
    found = (await etcd.read(FORMAT_KEY)).get(FORMAT_KEY)
    if found is None:
        await etcd.write({FORMAT_KEY: b"%d" % FORMAT}, revisions={FORMAT_KEY: 0})
    elif found.value != b"%d" % FORMAT:
        raise TrunklineError(
            f"the state in etcd has format {found.value[:20].decode(errors='replace')}, and this "
            f"release reads format {FORMAT}; it was left as it is. Upgrade Trunkline"
        )


async def open_term(etcd: Etcd, name: str, last_epoch: int, lease: int) -> int | None:
    """Become the leader, if nobody has since ``last_epoch``. Returns the new epoch."""
    changes = {LEADER: name.encode(), _FENCE: b"0"}
    return await etcd.write(changes, revisions={LEADER: last_epoch}, lease=lease)


class Store:
    """The store during one leader's term. A write returns once it is durable, however long."""

    def __init__(self, etcd: Etcd, epoch: int) -> None:
        self.epoch = epoch
        #: Why a write is being held up, while one is.
        self.trouble = ""
        self._etcd = etcd
        self._fence = 0
        self._one_at_a_time = asyncio.Lock()
        self._manifest = Manifest()

    async def load(self) -> Stored:
        """Read everything, and clear away the plans of a step that was never committed."""
        records = None
        while records is None:
            with contextlib.suppress(EtcdUnavailableError):
                records = await self._etcd.read(PREFIX)
            await asyncio.sleep(0 if records else _RETRY_S)
        stored, self._manifest = await asyncio.to_thread(_decode, records)
        in_force = {_plan_key(*item) for item in self._manifest.versions.items()}
        plan_keys = (key for key in records if key.startswith(f"{PREFIX}plans/"))
        await self._write_all({key: None for key in plan_keys if key not in in_force})
        return stored

    async def save_identity(self, identity: Identity) -> None:
        """Store the identity."""
        await self._write({f"{PREFIX}identity": encode(identity)})

    async def save_settings(self, settings: Settings) -> None:
        """Store configuration and intent, at once."""
        if len(data := encode(settings)) > MAX_RECORD_BYTES:
            raise InputError("the configuration and the intent exceed 1 MiB together; shorten them")
        await self._write({f"{PREFIX}settings": data})

    async def save_terms(self, terms: Mapping[str, Term | None]) -> None:
        """Store terms by domain. None removes one."""
        await self._write_all(_changes("terms", terms.items()))

    async def save_observations(
        self,
        switches: Mapping[int, SwitchReport | None],
        hosts: Mapping[str, Host | None],
        events: Mapping[int, Event | None],
    ) -> None:
        """Store what was last known of these. None removes one."""
        await self._write_all(
            _changes("switches", switches.items())
            | _changes("hosts", hosts.items())
            | _changes("events", ((f"{number:020d}", event) for number, event in events.items()))
        )

    async def save_step(self, step: int, plans: Mapping[int, bytes], gone: Iterable[int]) -> None:
        """Store a step of any size, all or nothing: it counts once the manifest is written."""
        old = self._manifest.versions
        versions = {**old, **dict.fromkeys(plans, step)}
        for dpid in gone:
            versions.pop(dpid, None)
        manifest = Manifest(step, versions)
        changes: _Changes = {_plan_key(dpid, step): data for dpid, data in plans.items()}
        changes[f"{PREFIX}manifest"] = encode(manifest)
        changes |= {_plan_key(d, v): None for d, v in old.items() if versions.get(d) != v}
        await self._write_all(changes)
        self._manifest = manifest

    async def keep_compact(self) -> None:
        """Discard history older than a minute or two, which etcd would keep until it is full."""
        compacted = 0
        while True:
            revision = self._etcd.revision
            await asyncio.sleep(_COMPACT_EVERY_S)
            if revision > compacted:
                with contextlib.suppress(EtcdUnavailableError):
                    await self._etcd.compact(revision)
                    compacted = revision

    async def _write_all(self, changes: _Changes) -> None:
        for batch in _batches(changes):
            await self._write(batch)

    async def _write(self, changes: _Changes) -> None:
        # The fence makes a write count once and in order, even if a member that had stalled
        # delivers it again much later.
        async with self._one_at_a_time:
            before, after = b"%d" % self._fence, b"%d" % (self._fence + 1)
            while True:
                try:
                    guards = {LEADER: self.epoch}, {_FENCE: before}
                    if await self._etcd.write({**changes, _FENCE: after}, *guards) is None:
                        await self._check_written(after)
                    break
                except EtcdUnavailableError as error:
                    self.trouble = f"etcd does not take writes ({error})"
                    await asyncio.sleep(_RETRY_S)
            self._fence, self.trouble = self._fence + 1, ""
            metrics.STORE_WRITES.inc()

    async def _check_written(self, fence: bytes) -> None:
        """A refused write is fine if it was a repeat of one whose answer got lost."""
        records, missing = await self._etcd.read(ELECTION), Record(b"", 0)
        leader, found = records.get(LEADER, missing), records.get(_FENCE, missing)
        if leader.revision != self.epoch or found.value != fence:
            raise NotLeaderError


def _plan_key(dpid: int, version: int) -> str:
    return f"{PREFIX}plans/{dpid}/{version}"


def _changes(folder: str, records: Iterable[tuple[object, object | None]]) -> _Changes:
    return {
        f"{PREFIX}{folder}/{name}": None if record is None else encode(record)
        for name, record in records
    }


def _batches(changes: _Changes) -> Iterator[_Changes]:
    batch: _Changes = {}
    size = 0
    for key, value in changes.items():
        length = len(value or b"")
        if batch and (len(batch) == _MAX_OPERATIONS or size + length > MAX_RECORD_BYTES):
            yield batch
            batch, size = {}, 0
        batch[key] = value
        size += length
    if batch:
        yield batch


def _decode(records: Mapping[str, Record]) -> tuple[Stored, Manifest]:
    def one(key: str, model: type[_T]) -> _T:
        try:
            return from_proto(_MESSAGES[model].FromString(records[key].value), model)
        except (KeyError, ValueError, DecodeError):
            raise TrunklineError(
                f"the record {key} in etcd is missing or damaged; it was left as it is. "
                "Start with an empty etcd, and restore a backup"
            ) from None

    def optional(name: str, model: type[_T]) -> _T | None:
        return one(PREFIX + name, model) if PREFIX + name in records else None

    def folder(name: str, model: type[_T]) -> tuple[_T, ...]:
        return tuple(one(key, model) for key in records if key.startswith(f"{PREFIX}{name}/"))

    manifest = optional("manifest", Manifest) or Manifest()
    stored = Stored(
        optional("identity", Identity),
        optional("settings", Settings),
        folder("terms", Term),
        tuple(replace(report, connected=False) for report in folder("switches", SwitchReport)),
        folder("hosts", Host),
        folder("events", Event),
        manifest.step,
        {d: one(_plan_key(d, version), SwitchPlan) for d, version in manifest.versions.items()},
    )
    return stored, manifest
