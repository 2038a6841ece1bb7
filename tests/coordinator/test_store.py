"""The store on a real etcd: its format, its history, and writes that go wrong midway."""

import asyncio
import base64
import contextlib
import functools
import inspect
import json
import subprocess
from dataclasses import replace

import pytest
from etcd3aio import Etcd3Client
from etcd3aio.errors import EtcdError
from etcd3aio.kv import KVService
from grpc import RpcError

from tests.fixtures import format_1
from tests.security.plane import write_config
from tests.waiting import eventually
from trunkline.coordinator.process import run_coordinator
from trunkline.coordinator.storage.etcd import Etcd, EtcdUnavailableError
from trunkline.coordinator.storage.store import (
    ELECTION,
    FORMAT_KEY,
    LEADER,
    MAX_RECORD_BYTES,
    PREFIX,
    NotLeaderError,
    Store,
    check_format,
    encode,
    open_term,
)
from trunkline.model.config import Address
from trunkline.model.control import Term
from trunkline.model.errors import TrunklineError
from trunkline.model.forwarding import PinPlacement, SwitchPlan
from trunkline.model.intent import HeaderMatch
from trunkline.runtime.ports import free_port

WEST, EAST = Term("west", "west-1", 1, (1,)), Term("east", "east-1", 2, (2,))


class CrashError(Exception):
    """The coordinator has died."""


class FaultyEtcd(Etcd):
    """Writes go through ``fault``, which is given the write to make or not."""

    fault = None

    async def write(self, *arguments, **options):
        write = functools.partial(super().write, *arguments, **options)
        return await (self.fault(write) if self.fault else write())


async def emptied(address):
    etcd = Etcd([address])
    try:
        for key in await etcd.read("/"):
            await etcd.write({key: None})
        return True
    except EtcdUnavailableError:
        return False
    finally:
        await etcd.close()


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """An etcd with its default limits."""
    address, peer = Address("127.0.0.1", free_port()), f"http://127.0.0.1:{free_port()}"
    flags = {
        "data-dir": tmp_path_factory.mktemp("etcd"),
        "listen-client-urls": f"http://{address}",
        "advertise-client-urls": f"http://{address}",
        "listen-peer-urls": peer,
        "initial-advertise-peer-urls": peer,
        "initial-cluster": f"default={peer}",
    }
    argv = ["etcd", *(f"--{flag}={value}" for flag, value in flags.items())]
    with subprocess.Popen(argv, stderr=subprocess.DEVNULL) as child:
        try:
            yield address
        finally:
            child.kill()


def on_empty_etcd(test):
    """Run a coroutine as a test, with a client as its first argument."""

    @functools.wraps(test)
    def run(address, **fixtures):
        async def with_client():
            etcd = FaultyEtcd([address])
            try:
                await asyncio.wait_for(test(etcd, **fixtures), 120)
            finally:
                await etcd.close()

        eventually(lambda: asyncio.run(emptied(address)), "an empty etcd", 60)
        asyncio.run(with_client())

    first, *rest = inspect.signature(test).parameters.values()
    run.__signature__ = inspect.Signature([first.replace(name="address"), *rest])
    return run


async def take_over(etcd):
    """A new leader's store, and what it finds."""
    etcd.fault = None
    await check_format(etcd)
    last = (await etcd.read(LEADER)).get(LEADER)
    store = Store(etcd, await open_term(etcd, "root-1", last.revision if last else 0, 0))
    return store, await store.load()


async def load_fixture(etcd):
    dump = json.loads((format_1.FOLDER / "etcd.json").read_text())
    await etcd.write({key: base64.b64decode(value) for key, value in dump.items()})


def plan(version, size=0):
    return SwitchPlan(version, pins={"p" * size: PinPlacement(HeaderMatch(), 1, 2)})


async def save(store, step, plans, gone=()):
    await store.save_step(step, {dpid: encode(each) for dpid, each in plans.items()}, gone)


async def plan_keys(etcd):
    return {key.removeprefix(f"{PREFIX}plans/") for key in await etcd.read(f"{PREFIX}plans/")}


@on_empty_etcd
async def test_state_of_format_1_opens(etcd):
    await load_fixture(etcd)
    assert (await take_over(etcd))[1] == format_1.STORED


@on_empty_etcd
async def test_a_newer_format_is_refused_and_left_untouched(etcd, tmp_path):
    await load_fixture(etcd)
    revision = await etcd.write({FORMAT_KEY: b"2"})
    config = write_config(tmp_path, tls=None, etcd=[str(etcd.endpoints[0])])
    with pytest.raises(TrunklineError, match="has format 2, and this release reads format 1"):
        await run_coordinator(config, "root-1")
    await etcd.read(FORMAT_KEY)
    assert etcd.revision == revision


@on_empty_etcd
async def test_a_standby_does_not_take_over_a_store_that_was_upgraded_meanwhile(etcd):
    await check_format(etcd)
    await etcd.write({FORMAT_KEY: b"2"})
    with pytest.raises(TrunklineError, match="has format 2"):
        await open_term(etcd, "root-2", 0, 0)
    assert list(await etcd.read("/")) == [FORMAT_KEY]


@on_empty_etcd
async def test_a_damaged_record_is_named_and_left(etcd):
    await etcd.write({f"{PREFIX}settings": b"\xff\xff"})
    with pytest.raises(TrunklineError, match="v1/settings in etcd is missing or damaged"):
        await take_over(etcd)
    assert [r.value for r in (await etcd.read(f"{PREFIX}settings")).values()] == [b"\xff\xff"]


@pytest.mark.parametrize("replaced", [False, True])
@on_empty_etcd
async def test_history_is_compacted_even_in_an_etcd_that_was_replaced(etcd, replaced):
    etcd.revision = 10**9 * replaced
    store, _ = await take_over(etcd)
    await store.save_terms({"west": WEST})
    old = etcd.revision
    await store.save_terms({"east": EAST})
    async with Etcd3Client([str(etcd.endpoints[0])]) as client:
        assert (await client.kv.get(f"{PREFIX}terms/west", revision=old)).kvs
        compacting = asyncio.create_task(store.keep_compact(every_s=0.01))
        with pytest.raises((EtcdError, RpcError), match="has been compacted"):
            while await client.kv.get(f"{PREFIX}terms/west", revision=old):  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        compacting.cancel()
    assert (await take_over(etcd))[1].terms == (EAST, WEST)


@on_empty_etcd
async def test_a_large_step_is_all_or_nothing_wherever_it_is_cut_off(etcd):
    # Too many operations for one request, and one plan with too many bytes for one.
    def step(number):
        return {1: plan(number, 2 * MAX_RECORD_BYTES)} | {d: plan(number) for d in range(2, 140)}

    async def die_in_the_end(write):
        nonlocal allowed
        if (allowed := allowed - 1) < 0:
            raise CrashError
        return await write()

    store, _ = await take_over(etcd)
    await save(store, 1, step(1))
    found = []
    while 2 not in found:
        allowed, etcd.fault = len(found), die_in_the_end
        with pytest.raises(CrashError):
            await save(store, 2, step(2))
        store, stored = await take_over(etcd)
        found.append(stored.step)
        assert stored.plans == step(stored.step)
        assert {key.split("/")[1] for key in await plan_keys(etcd)} == {str(stored.step)}
    assert found.count(1) > 3


@on_empty_etcd
async def test_plans_of_any_size_come_back_and_leave_no_key_behind(etcd):
    overhead = len(encode(plan(1, MAX_RECORD_BYTES))) - MAX_RECORD_BYTES
    sizes = (MAX_RECORD_BYTES - 1, MAX_RECORD_BYTES, 5 * MAX_RECORD_BYTES // 2)
    plans = {dpid: plan(1, size - overhead) for dpid, size in enumerate(sizes, 1)}
    store, _ = await take_over(etcd)
    await save(store, 1, plans)
    assert await plan_keys(etcd) == {"1/1", "2/1", "2/1/1", "3/1", "3/1/1", "3/1/2"}
    store, stored = await take_over(etcd)
    assert stored.plans == plans
    await save(store, 2, {2: plan(2, MAX_RECORD_BYTES)}, gone=[3])
    await save(store, 3, {2: plan(3)})
    assert await plan_keys(etcd) == {"1/1", "2/3"}


@on_empty_etcd
async def test_a_deposed_leaders_write_is_refused(etcd):
    old, _ = await take_over(etcd)
    await take_over(etcd)
    before = await etcd.read(PREFIX)
    with pytest.raises(NotLeaderError):
        await old.save_terms({"west": WEST})
    assert await etcd.read(PREFIX) == before


@on_empty_etcd
async def test_a_write_whose_answer_was_lost_counts_once(etcd):
    store, _ = await take_over(etcd)
    start, repeats = etcd.revision, []

    async def lose_the_answer(write):
        etcd.fault = None
        repeats.append(write)
        await write()
        raise EtcdUnavailableError

    etcd.fault = lose_the_answer
    await store.save_terms({"west": WEST})
    await store.save_terms({"west": replace(WEST, epoch=3)})
    # A member that had stalled delivers the first write again.
    assert await repeats[0]() is None
    assert (await etcd.read(ELECTION))[f"{ELECTION}fence"] == (b"2", start + 2)
    assert (await take_over(etcd))[1].terms == (replace(WEST, epoch=3),)


@on_empty_etcd
async def test_an_abandoned_write_is_not_mistaken_for_the_next(etcd):
    store, _ = await take_over(etcd)

    async def be_cancelled(write):
        etcd.fault = None
        await write()
        raise asyncio.CancelledError

    etcd.fault = be_cancelled
    with pytest.raises(asyncio.CancelledError):
        await store.save_terms({"west": WEST})
    with pytest.raises(NotLeaderError):
        await store.save_terms({"east": EAST})


@on_empty_etcd
async def test_a_write_that_is_cancelled_as_it_fails_is_not_tried_again(etcd, monkeypatch):
    store, _ = await take_over(etcd)
    called = asyncio.Event()

    async def failing_as_grpc_does(*_):
        if called.is_set():
            pytest.fail("the write went on")
        called.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Future()
        raise EtcdError("unavailable")

    monkeypatch.setattr(KVService, "txn", failing_as_grpc_does)
    writing = asyncio.create_task(store.save_terms({"west": WEST}))
    await called.wait()
    writing.cancel()
    with pytest.raises(asyncio.CancelledError):
        await writing
