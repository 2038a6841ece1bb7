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
    /trunkline/v1/plans/DPID/VERSION/N  the further parts, from 1, of one over 1 MiB
    /trunkline/v1/manifest              Manifest: the plans in force
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from trunkline.coordinator import metrics
from trunkline.coordinator.storage.etcd import Etcd, EtcdUnavailableError, Record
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
_OUR_FORMAT = {FORMAT_KEY: b"%d" % FORMAT}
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
    while (found := (await etcd.read(FORMAT_KEY)).get(FORMAT_KEY)) is None:
        await etcd.write(_OUR_FORMAT, revisions={FORMAT_KEY: 0})
    if found.value != _OUR_FORMAT[FORMAT_KEY]:
        raise TrunklineError(
            f"the state in etcd has format {found.value[:20].decode(errors='replace')}, and this "
            f"release reads format {FORMAT}; it was left as it is. Upgrade Trunkline"
        )


async def open_term(etcd: Etcd, name: str, last_epoch: int, lease: int) -> int | None:
    """Become the leader, if nobody has since ``last_epoch``. Returns the new epoch."""
    changes = {LEADER: name.encode(), _FENCE: b"0"}
    # A later release may have led, and changed the format, while this one stood by.
    epoch = await etcd.write(changes, {LEADER: last_epoch}, _OUR_FORMAT, lease)
    if epoch is None:
        await check_format(etcd)
    return epoch


class Store:
    """The store during one leader's term. A write returns once it is durable, however long."""

    def __init__(self, etcd: Etcd, epoch: int) -> None:
        self.epoch = epoch
        #: Why a write is being held up, while one is.
        self.trouble = ""
        self._etcd = etcd
        self._fence = 0
        self._one_at_a_time = asyncio.Lock()
        self._in_doubt = False
        self._manifest = Manifest()
        self._plan_keys: dict[int, list[str]] = {}

    async def load(self) -> Stored:
        """Read everything, and clear away the plans of a step that was never committed."""
        records = None
        while records is None:
            with contextlib.suppress(EtcdUnavailableError):
                records = await self._etcd.read(PREFIX)
            await asyncio.sleep(0 if records else _RETRY_S)
        stored, self._manifest = await asyncio.to_thread(_decode, records)
        versions = self._manifest.versions
        self._plan_keys = {dpid: _keys_held(records, dpid, versions[dpid]) for dpid in versions}
        in_force = {key for keys in self._plan_keys.values() for key in keys}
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
        parts = {dpid: _parts(dpid, step, data) for dpid, data in plans.items()}
        changes: _Changes = {key: part for each in parts.values() for key, part in each.items()}
        changes[f"{PREFIX}manifest"] = encode(manifest)
        replaced = [dpid for dpid, version in old.items() if versions.get(dpid) != version]
        changes |= {key: None for dpid in replaced for key in self._plan_keys.pop(dpid)}
        await self._write_all(changes)
        self._manifest = manifest
        self._plan_keys |= {dpid: list(each) for dpid, each in parts.items()}

    async def keep_compact(self, every_s: float = _COMPACT_EVERY_S) -> None:
        """Discard history older than a minute or two, which etcd would keep until it is full."""
        compacted = 0
        while True:
            revision = self._etcd.revision
            await asyncio.sleep(every_s)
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
            # After a write that was abandoned, the fence could pass that one off as this one.
            if self._in_doubt:
                raise NotLeaderError
            self._in_doubt = True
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
            self._fence, self._in_doubt, self.trouble = self._fence + 1, False, ""
            metrics.STORE_WRITES.inc()

    async def _check_written(self, fence: bytes) -> None:
        """A refused write is fine if it was a repeat of one whose answer got lost."""
        records, missing = await self._etcd.read(ELECTION), Record(b"", 0)
        leader, found = records.get(LEADER, missing), records.get(_FENCE, missing)
        if leader.revision != self.epoch or found.value != fence:
            raise NotLeaderError


def _part_keys(dpid: int, version: int) -> Iterator[str]:
    yield (first := f"{PREFIX}plans/{dpid}/{version}")
    yield from (f"{first}/{number}" for number in itertools.count(1))


def _parts(dpid: int, version: int, data: bytes) -> dict[str, bytes]:
    """A plan cut to fit etcd's requests. Only the last part is short, and it may be empty."""
    starts = range(0, len(data) + 1, MAX_RECORD_BYTES)
    parts = (data[start : start + MAX_RECORD_BYTES] for start in starts)
    return dict(zip(_part_keys(dpid, version), parts, strict=False))


def _keys_held(records: Mapping[str, Record], dpid: int, version: int) -> list[str]:
    """The keys that a stored plan must have: up to the first that is short, or missing."""
    keys = []
    for key in _part_keys(dpid, version):
        keys.append(key)
        if key not in records or len(records[key].value) != MAX_RECORD_BYTES:
            break
    return keys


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
    def one(model: type[_T], *keys: str) -> _T:
        try:
            data = b"".join(records[key].value for key in keys)
            return from_proto(_MESSAGES[model].FromString(data), model)
        except (KeyError, ValueError, DecodeError):
            raise TrunklineError(
                f"the record {keys[0]} in etcd is missing or damaged; it was left as it is. "
                "Start with an empty etcd, and restore a backup"
            ) from None

    def optional(name: str, model: type[_T]) -> _T | None:
        return one(model, PREFIX + name) if PREFIX + name in records else None

    def folder(name: str, model: type[_T]) -> tuple[_T, ...]:
        return tuple(one(model, key) for key in records if key.startswith(f"{PREFIX}{name}/"))

    manifest = optional("manifest", Manifest) or Manifest()
    stored = Stored(
        optional("identity", Identity),
        optional("settings", Settings),
        folder("terms", Term),
        tuple(replace(report, connected=False) for report in folder("switches", SwitchReport)),
        folder("hosts", Host),
        folder("events", Event),
        manifest.step,
        {d: one(SwitchPlan, *_keys_held(records, d, v)) for d, v in manifest.versions.items()},
    )
    return stored, manifest
