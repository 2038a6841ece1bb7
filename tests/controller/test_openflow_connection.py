"""A connection to an emulated switch whose bytes are tampered with on the way."""

import asyncio
import struct
import time
from unittest.mock import Mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.ofproto import ofproto_v1_3 as ofp

from benchmarks.emulated.channel import Channel, message
from benchmarks.emulated.switch import EmulatedPort, EmulatedSwitch
from tests.controller.damage import damaged, with_each_word_spoilt
from trunkline.controller.openflow import connection as connection_module
from trunkline.controller.openflow.connection import (
    BadSwitchError,
    Connection,
    ConnectionLostError,
    DeposedError,
    RefusedError,
    Write,
)
from trunkline.controller.openflow.entries import Command
from trunkline.controller.openflow.messages import (
    PacketIn,
    PortDescription,
    offers_our_version,
    read_meter_drops,
)
from trunkline.model.tables import Action, Bucket, Field, Group, GroupKind, Meter, Rule, Verb
from trunkline.runtime.tasks import run_together, until

OUT = (Action(Verb.OUTPUT, 1),)
RULE = Rule(0, 1, (Field("in_port", 1),), actions=OUT)
ENTRIES = (RULE, Group(1, GroupKind.ALL, (Bucket(OUT),)), Meter(1, 9, 9, per_packet=True))


class Wire:
    """Both ends' transport. The switch's send number ``spoilt`` is replaced, and is its last."""

    def __init__(self, switch, spoilt=None, replacement=b""):
        self.sent, self._spoilt, self._replacement = [], spoilt, replacement
        self._reader, self.channel = asyncio.StreamReader(), Channel(switch)
        self.channel.connection_made(_End(self._from_switch))
        self.connection = Connection(self._reader, _End(self.channel.data_received))

    def _from_switch(self, data):
        if self._spoilt is None or len(self.sent) < self._spoilt:
            self._reader.feed_data(data)
        elif len(self.sent) == self._spoilt:
            self._reader.feed_data(self._replacement)
            # Late enough for whoever waited for these bytes to read them.
            asyncio.get_running_loop().call_later(1e-4, self._reader.feed_eof)
        self.sent.append(data)


class _End:
    def __init__(self, write):
        self.write, self.transport = write, self

    def get_extra_info(self, _name):
        return None

    def is_closing(self):
        return False

    def get_write_buffer_size(self):
        return 0

    def abort(self):
        pass


def one_switch():
    switch = EmulatedSwitch(7)
    switch.ports[1] = EmulatedPort(1)
    return switch


def converse(spoilt=None, replacement=b""):
    """Use every kind of message. Returns what the switch sent, and what was made of it."""

    async def talk():
        wire, read = Wire(switch := one_switch(), spoilt, replacement), {}
        connection = wire.connection

        async def ask_everything():
            read["notices"] = []
            connection.on_notice = read["notices"].append
            await connection.claim(3)
            read["metered"], read["ports"] = await connection.has_meters(), await connection.ports()
            await connection.write([[Write(Command.ADD, entry) for entry in ENTRIES]])
            read["refused"] = await connection.write([[Write(Command.ADD, ENTRIES[1])]])
            switch.announce(1)
            switch.copy(1, b"frame", 5)
            wire.channel.send(message(ofp.OFPT_ECHO_REQUEST, b"there?"))
            read["tables"] = (await connection.tables(metered=True))[0]
            read["counters"] = await connection.port_counters()
            read["drops"] = await connection.meter_drops()

        try:
            await connection.greet()
            await run_together(connection.serve(), ask_everything())
        except (ConnectionLostError, RefusedError) as error:
            read["error"] = error
        return wire.sent, read

    return asyncio.run(talk())


SENT, READ = converse()


def test_every_kind_of_message_is_read_as_the_switch_meant_it():
    port = PortDescription(1, "eth1", "06:00:00:00:00:01", True, True, True, 1e10)
    assert (READ["metered"], READ["ports"], READ["drops"]) == (True, [port], {1: 0})
    assert READ["notices"] == [port, PacketIn(1, 5, b"frame")]
    assert READ["tables"].entries() == ENTRIES
    assert list(READ["refused"].values()) == ["OFPGMFC_GROUP_EXISTS(0)"]
    assert [counters.number for counters in READ["counters"]] == [1]


def well_framed(data):
    return data[:2] + len(data).to_bytes(2) + data[4:] if len(data) >= 8 else data


@settings(max_examples=150)
@given(st.integers(0, len(SENT) - 1), st.booleans(), st.data())
def test_whatever_a_switch_sends_is_read_or_ends_its_connection(spoilt, framed, data):
    replacement = data.draw(damaged([SENT[spoilt]]))
    _, read = converse(spoilt, well_framed(replacement) if framed else replacement)
    assert "error" in read or "drops" in read


def test_no_length_or_type_in_a_message_makes_its_reader_hang_or_crash():
    causes = {
        str(converse(spoilt, well_framed(replacement))[1].get("error"))
        for spoilt, sound in enumerate(SENT)
        for replacement in with_each_word_spoilt(sound[:64])
    }
    assert "it sent a malformed message" in causes


def test_a_reply_about_another_subject_than_the_request_s_is_malformed():
    subject = ofp.OFPMP_PORT_DESC.to_bytes(2)
    spoilt = next(n for n, sent in enumerate(SENT) if sent[1:2] + sent[8:10] == b"\x13" + subject)
    # As flow statistics, this is a record of length 0.
    reply = SENT[spoilt][:8] + ofp.OFPMP_FLOW.to_bytes(2) + bytes(70)
    assert str(converse(spoilt, reply)[1]["error"]) == "it sent a malformed message"


def bitmap(*versions):
    return struct.pack("!HHI", ofp.OFPHET_VERSIONBITMAP, 8, sum(1 << v for v in versions))


@pytest.mark.parametrize(
    ("version", "elements", "agreed"),
    [
        (1, b"", False),
        (4, b"", True),
        (6, b"", True),
        (6, bitmap(1, 4, 6), True),
        (6, bitmap(1, 6), False),
        (6, bytes(8), True),
    ],
)
def test_a_hello_is_accepted_if_it_leaves_room_for_openflow_1_3(version, elements, agreed):
    assert offers_our_version(message(ofp.OFPT_HELLO, elements, version=version)) is agreed


def test_a_switch_of_another_version_is_told_so_in_its_own_version():
    async def greet():
        reader, writer = asyncio.StreamReader(), _End(Mock())
        reader.feed_data(message(ofp.OFPT_HELLO, version=1))
        with pytest.raises(BadSwitchError, match=r"OpenFlow 1\.0"):
            await Connection(reader, writer).greet()
        sent = b"".join(call.args[0] for call in writer.write.call_args_list)
        return sent[int.from_bytes(sent[2:4]) :]  # What follows our hello.

    assert asyncio.run(greet())[:2] == bytes([1, ofp.OFPT_ERROR])


def test_a_meter_s_drops_are_the_packets_of_all_its_bands():
    record = struct.pack("!IH6xIQQII QQ QQ", 20, 72, 1, 100, 6400, 5, 0, 30, 1920, 4, 256)
    assert list(read_meter_drops(record)) == [(20, 34)]


def served(action, switch=None):
    async def serve():
        wire = Wire(switch or one_switch())
        await wire.connection.greet()
        await run_together(wire.connection.serve(), action(wire))

    asyncio.run(serve())


def test_tables_larger_than_one_batch_and_one_reply_are_written_and_read_whole():
    rules = {RULE._replace(priority=priority) for priority in range(1500)}

    async def fill(wire):
        assert await wire.connection.write([[Write(Command.ADD, rule) for rule in rules]]) == {}
        assert {counted.rule for counted in await wire.connection.rules()} == rules

    served(fill)


def test_a_master_with_an_older_epoch_can_neither_claim_nor_write():
    switch = one_switch()

    async def be_deposed(old):
        await old.connection.claim(1)
        Channel(switch).connection_made(_End(Mock()))
        role = struct.pack("!I4xQ", ofp.OFPCR_ROLE_MASTER, 2)
        switch.channels[-1].data_received(message(ofp.OFPT_ROLE_REQUEST, role))
        with pytest.raises(DeposedError):
            await old.connection.write([[Write(Command.ADD, RULE)]])
        with pytest.raises(DeposedError):
            await old.connection.claim(1)
        await old.connection.stand_by()
        assert (old.connection.epoch, switch.tables.count()) == (2, 0)

    served(be_deposed, switch)


def test_a_reply_without_end_is_cut_off(monkeypatch):
    monkeypatch.setattr(connection_module, "_MAX_REPLY_BYTES", 1000)

    async def ask(wire):
        send, wire.channel.send = wire.channel.send, Mock()
        asking = asyncio.create_task(wire.connection.rules())
        await asyncio.sleep(0)
        more = struct.pack("!HH4x", ofp.OFPMP_FLOW, ofp.OFPMPF_REPLY_MORE)
        send(message(ofp.OFPT_MULTIPART_REPLY, more, xid=1) * 100)
        await asking

    with pytest.raises(BadSwitchError, match="no end"):
        served(ask)


def test_a_stall_of_our_own_is_not_blamed_on_the_switch(monkeypatch):
    async def stall(wire):
        monkeypatch.setattr(connection_module, "ANSWER_TIMEOUT_S", 0.2)
        send, wire.channel.send = wire.channel.send, Mock()
        asking = asyncio.create_task(wire.connection.echo())
        await until(lambda: wire.channel.send.called, 5)
        time.sleep(0.3)  # noqa: ASYNC251
        # The answer is read only after the timers that have run out meanwhile.
        asyncio.get_running_loop().call_later(0, send, *wire.channel.send.call_args.args)
        assert await asking is None

    served(stall)
