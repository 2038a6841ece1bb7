"""Probes on the wire: only the key's holder can make one."""

from hypothesis import given
from hypothesis import strategies as st
from os_ken.lib.packet import lldp, packet

from tests.controller.damage import damaged
from trunkline.controller import probes
from trunkline.controller.probes import Probe, ProbeKind
from trunkline.model.topology import Port

KEY = bytes(range(32))
PROBE = Probe(ProbeKind.GREETING, Port(0x1A, 3), 7, Port(2, 9), 5)
FRAME = probes.encode(PROBE, KEY)
LONG = st.integers(0, 2**64 - 1)
PORTS = st.builds(Port, LONG, st.integers(0, 2**32 - 1))


@given(st.builds(Probe, st.sampled_from(ProbeKind), PORTS, LONG, PORTS, LONG), st.binary())
def test_a_probe_reads_back_equal_whatever_padding_follows(probe, padding):
    frame = probes.encode(probe, KEY) + padding
    assert probes.is_lldp(frame)
    assert probes.decode(frame, KEY) == probe


def test_a_probe_is_lldp_that_others_can_read():
    chassis, port, *_, end = packet.Packet(FRAME).get_protocol(lldp.lldp).tlvs
    assert (chassis.chassis_id, port.port_id) == (b"000000000000001a", b"00000003")
    assert isinstance(end, lldp.End)


def test_only_a_ping_is_addressed_to_the_rule_that_returns_it():
    frames = {kind: probes.encode(PROBE._replace(kind=kind), KEY) for kind in ProbeKind}
    reflector = probes.TO_REFLECTOR.to_bytes(6)
    assert [kind for kind in frames if frames[kind].startswith(reflector)] == [ProbeKind.PING]


def test_another_key_does_not_open_a_probe():
    assert probes.decode(FRAME, KEY[::-1]) is None
    assert probes.decode(probes.encode(PROBE, b""), KEY) is None


def test_no_changed_bit_and_no_cut_makes_another_probe():
    flipped = (int.from_bytes(FRAME) ^ 1 << bit for bit in range(8 * len(FRAME)))
    spoilt = [number.to_bytes(len(FRAME)) for number in flipped]
    spoilt += [FRAME[:length] for length in range(len(FRAME))]
    assert {probes.decode(frame, KEY) for frame in spoilt} == {None, PROBE}


def test_a_kind_of_probe_from_a_later_release_is_ignored():
    assert probes.decode(probes.encode(PROBE._replace(kind=max(ProbeKind) + 1), KEY), KEY) is None


@given(damaged([FRAME]) | st.binary(max_size=200))
def test_any_bytes_give_no_probe_but_the_one_that_was_signed(frame):
    assert probes.decode(frame, KEY) in (None, PROBE)
