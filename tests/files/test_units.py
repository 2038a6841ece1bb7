import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.files.saved_forms import seeded
from trunkline.files import units
from trunkline.model.config import Address
from trunkline.model.errors import InputError
from trunkline.model.intent import LinkEnd
from trunkline.model.topology import Port

PARSERS = [
    parse
    for name, parse in vars(units).items()
    if name.startswith("parse_") and name != "parse_integer"
]


@pytest.mark.parametrize(
    ("parse", "spellings", "value"),
    [
        (units.parse_rate, ["20", "20M", "20 Mbit/s", "20mbit", "20Mbps", "0.02G", "2e1"], 20e6),
        (units.parse_rate, ["20\xa0Mb/s", "20000k", "20,000,000 bps", "20 000 kbit/s"], 20e6),
        (units.parse_rate, ["1234,5", "1.234,5", "1,234.5", "1'234.5 M"], 1234.5e6),
        (units.parse_duration, ["20ms", "0.02", "0,02 s", "20000 µs"], 0.02),
        (units.parse_duration, ["5min", "300"], 300),
        (units.parse_dpid, ["26", "0x1A", "000000000000001a", "00:00:00:00:00:00:00:1a"], 26),
        (units.parse_dpid, ["0000000000000010"], 16),
        (units.parse_link_end, ["1:3", "0x1:3", "00:00:00:00:00:00:00:01:3"], LinkEnd(1, 3)),
        (units.parse_link_end, ["00:00:00:00:00:00:01:03"], LinkEnd(0x103)),
        (units.parse_port, ["0000000000000010:2"], Port(16, 2)),
        (units.parse_address, ["[::1]:7400", "[0::1]:7400"], Address("::1", 7400)),
        (units.parse_address, ["Etcd-1.Example:2379"], Address("etcd-1.example", 2379)),
        (units.parse_mac, ["02-00-00-00-00-1A", "0200.0000.001a"], "02:00:00:00:00:1a"),
        (units.parse_prefix, ["10.0.0.7", "10.0.0.7/32"], "10.0.0.7/32"),
        (units.parse_prefix, ["FD00:0::/64"], "fd00::/64"),
        (units.parse_protocol, ["UDP", "17"], 17),
        (units.parse_dscp, ["AF41", "34"], 34),
        (units.parse_dscp, ["cs1", "8"], 8),
    ],
)
def test_every_spelling_gives_the_same_value(parse, spellings, value):
    assert [parse(text) for text in spellings] == [pytest.approx(value)] * len(spellings)


@pytest.mark.parametrize(
    ("parse", "text", "told"),
    [
        (units.parse_rate, "1,500", "write 1.500 or 1500"),
        (units.parse_rate, "20 MB/s", "may mean bytes"),
        (units.parse_rate, "-1", "negative"),
        (units.parse_rate, "nan", "not a rate"),
        (units.parse_rate, "1e300", "check its unit"),
        (units.parse_rate, "1 2", "not a number"),
        (units.parse_rate, "20ms", "no unit of rate"),
        (units.parse_dpid, "010", "write 10 or 0x10"),
        (units.parse_dpid, "1a", "not a datapath id"),
        (units.parse_dpid, str(2**64), "out of range"),
        (units.parse_port, "1", "SWITCH:PORT"),
        (units.parse_port, "1:0", "not a port number"),
        (units.parse_address, "127.0.0.1", "HOST:PORT"),
        (units.parse_address, "10.0.0.256:1", "HOST:PORT"),
        (units.parse_address, "localhost:70000", "1 to 65535"),
        (units.parse_prefix, "10.0.0.7/24", "10.0.0.0/24 for the network"),
        (units.parse_dscp, "64", "0 to 63"),
    ],
)
def test_a_wrong_or_ambiguous_value_is_refused_with_its_fix(parse, text, told):
    with pytest.raises(InputError, match=re.escape(told)):
        parse(text)


@seeded
@given(st.text(max_size=20) | st.text("0123456789.,:-/ eExabfMk[]%²\u0663\u0130", max_size=20))
def test_any_text_gives_a_value_or_a_printable_message(text):
    for parse in PARSERS:
        try:
            value = parse(text)
        except InputError as error:
            assert str(error).isprintable()
        else:
            assert not isinstance(value, float) or math.isfinite(value)
