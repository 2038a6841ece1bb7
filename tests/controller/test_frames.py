"""What the controller reads in hosts' frames, whatever they send."""

import ipaddress
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.emulated.packets import (
    EVERYBODY,
    arp_request,
    ethernet,
    first_of_flow,
    ipv4,
    ipv6,
    segment,
)
from tests.controller.damage import damaged
from trunkline.controller import frames
from trunkline.controller.frames import Sighting
from trunkline.dataplane.headers import IPV4, IPV6, flow_fields, flow_key
from trunkline.model.traffic import FlowKey

A, B = "02:00:00:00:00:01", "02:00:00:00:00:02"
BARE = Sighting(A, B)
TCP4, UDP6 = FlowKey("10.0.0.1", "10.0.0.2", 6, 40000, 80), FlowKey("fd00::1", "fd00::2", 17, 5, 53)


def over_ipv6(protocol, payload, src="fd00::1"):
    return ethernet(A, B, IPV6, ipv6(src, "fd00::2", protocol, payload))


def neighbour(kind, target, src="fd00::1"):
    return over_ipv6(58, bytes([kind]) + bytes(7) + ipaddress.ip_address(target).packed, src)


#: Hop-by-hop options, a routing header, an authentication header and destination options.
CHAIN = bytes([43, 0, *[0] * 6, 51, 1, *[9] * 14, 60, 1, *[0] * 10, 17, 2, *[0] * 22])
SAMPLES = [
    arp_request(A, "10.0.0.1", "10.0.0.2"),
    first_of_flow(A, B, TCP4),
    first_of_flow(A, B, UDP6),
    over_ipv6(0, CHAIN + segment(UDP6)),
    neighbour(135, "fd00::2"),
    neighbour(136, "fd00::1"),
]


def test_an_arp_request_claims_its_sender_s_address_and_asks_for_another():
    assert frames.read(SAMPLES[0]) == Sighting(A, EVERYBODY, "10.0.0.1", "10.0.0.2")


def test_arp_on_behalf_of_another_mac_address_claims_nothing():
    forwarded = SAMPLES[0][:14] + arp_request(B, "10.0.0.1", "10.0.0.2")[14:]
    assert frames.read(forwarded).address is None


@pytest.mark.parametrize("address", ["0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255"])
def test_an_address_that_no_host_can_own_is_not_claimed(address):
    assert frames.read(arp_request(A, address, "10.0.0.2")).address is None


def test_neighbour_discovery_claims_and_asks_as_arp_does():
    assert frames.read(neighbour(135, "fd00::2")) == Sighting(A, B, "fd00::1", "fd00::2")
    assert frames.read(neighbour(135, "fd00::2", src="::")) == Sighting(A, B, None, "fd00::2")
    assert frames.read(neighbour(136, "fd00::7")) == Sighting(A, B, "fd00::7")


@pytest.mark.parametrize("kind", [135, 136])
def test_half_an_address_is_not_read_as_a_whole_one(kind):
    assert frames.read(neighbour(kind, "fd00::7")[:-1]) == BARE


@given(st.sampled_from([4, 6]), st.sampled_from([6, 17]), st.data())
def test_a_flow_is_read_with_the_key_that_its_rule_reads_back_as(version, protocol, data):
    ends = [str(data.draw(st.ip_addresses(v=version))) for _ in "ab"]
    key = FlowKey(*ends, protocol, *(data.draw(st.integers(0, 65535)) for _ in "ab"))
    assert frames.read(first_of_flow(A, B, key)) == Sighting(A, B, flow=flow_key(flow_fields(key)))


def test_a_flow_is_found_behind_ipv6_extension_headers():
    assert frames.read(SAMPLES[3]).flow == UDP6


@pytest.mark.parametrize(
    "frame",
    [
        ethernet(A, B, IPV4, ipv4(*TCP4[:3], segment(TCP4), fragment=0x2000)),
        ethernet(A, B, IPV4, ipv4(*TCP4[:3], segment(TCP4), fragment=6)),
        ethernet(A, B, IPV4, b"\x44" + ipv4(*TCP4[:3], segment(TCP4))[1:]),
        ethernet(A, B, IPV4, ipv4(*TCP4[:3], b"") + segment(TCP4)),
        over_ipv6(44, struct.pack("!BxHI", 17, 1, 1) + segment(UDP6)),
        over_ipv6(17, b"") + segment(UDP6),
        over_ipv6(0, bytes(8) * 8000),
    ],
    ids=["first", "later", "short header", "padding", "IPv6", "IPv6 padding", "endless options"],
)
def test_fragments_and_bytes_outside_the_packet_make_no_flow(frame):
    assert frames.read(frame) == BARE


@pytest.mark.parametrize("source", ["00:00:00:00:00:00", "01:00:5e:00:00:01", EVERYBODY])
def test_a_source_that_no_host_can_have_is_no_sighting(source):
    assert frames.read(first_of_flow(source, B, TCP4)) is None


def test_the_label_that_the_ingress_pushed_is_taken_off():
    frame = SAMPLES[1]
    assert frames.untagged(frame[:12] + b"\x81\x00\x00\x07" + frame[12:]) == frame
    assert frames.untagged(frame) == frame


@settings(max_examples=600)
@given(damaged(SAMPLES))
def test_any_frame_gives_nothing_or_a_sighting_that_can_be_compiled(frame):
    frame = frames.untagged(frame)
    if (sighting := frames.read(frame)) is None:
        return
    assert (sighting.dst_mac, sighting.src_mac) == (frame[:6].hex(":"), frame[6:12].hex(":"))
    for address in filter(None, (sighting.address, sighting.asks_for)):
        assert str(ipaddress.ip_address(address)) == address
    if sighting.flow is not None:
        assert flow_key(flow_fields(sighting.flow)) == sighting.flow
