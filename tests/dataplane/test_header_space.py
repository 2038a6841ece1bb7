"""Sets of headers, against every packet of a small universe."""

from itertools import product

from hypothesis import given, settings
from hypothesis import strategies as st

from trunkline.dataplane.header_space import EVERYTHING, NOTHING, HeaderSpace
from trunkline.dataplane.promises import passes
from trunkline.model.tables import Field

SIZES = {"ip_ecn": 4, "mpls_tc": 8, "vlan_pcp": 8}
PACKETS = [dict(zip(SIZES, each, strict=True)) for each in product(*map(range, SIZES.values()))]


@st.composite
def matches(draw):
    fields = []
    for name in sorted(draw(st.sets(st.sampled_from(sorted(SIZES))))):
        values = st.integers(0, SIZES[name] - 1)
        value, mask = draw(values), draw(st.none() | values)
        fields.append(Field(name, value if mask is None else value & mask, mask))
    return tuple(fields)


@settings(max_examples=80)
@given(st.lists(st.tuples(st.sampled_from(["both", "either", "without"]), matches()), max_size=7))
def test_a_set_holds_exactly_the_packets_that_its_matches_give(operations):
    space = HeaderSpace(match for _, match in operations)
    headers, members = EVERYTHING, set(range(len(PACKETS)))
    for name, match in operations:
        passing = {n for n, packet in enumerate(PACKETS) if passes(packet, match)}
        headers = getattr(space, name)(headers, space.matching(match))
        members = {"both": members & passing, "either": members | passing}.get(
            name, members - passing
        )
    assert (headers == NOTHING) == (not members)
    assert (headers == EVERYTHING) == (len(members) == len(PACKETS))
    if members:
        inside = {n for n, each in enumerate(PACKETS) if space.correction(headers, each) is None}
        assert inside == members
        packet = dict(PACKETS[0])
        while correction := space.correction(headers, packet):
            packet.update([correction])
        assert PACKETS.index(packet) in members
