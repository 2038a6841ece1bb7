import math
from dataclasses import replace

import pytest

from trunkline.files.intent_checks import check_intent
from trunkline.model.errors import InputError
from trunkline.model.intent import (
    DIFFSERV,
    MAX_ACCESS_RULES,
    MAX_CLASSES,
    MAX_ORDER,
    MAX_SEGMENTS,
    AccessRule,
    Between,
    HeaderMatch,
    Intent,
    LinkEnd,
    Pin,
    PolicyChoice,
    Segment,
    TrafficClass,
)
from trunkline.model.topology import Port

MAC = "02:00:00:00:00:0a"
PIN = Pin("p", "10.0.0.1", "10.0.0.2", path=(LinkEnd(1), LinkEnd(2)))
TRUNK = Between(LinkEnd(1), LinkEnd(2))
VALID = Intent(
    policy=PolicyChoice("greedy"),
    pins=(PIN, replace(PIN, name="q", src=MAC, dst="fd00::1", path=(), trunk=TRUNK)),
    drained_links=(TRUNK,),
    drained_switches=(3,),
    classes=DIFFSERV,
    access=(AccessRule("r", False, HeaderMatch(protocol=132, dst_port=0, src_ip="::/0")),),
    segments=(Segment("s", (MAC,), (Port(1, 1),)),),
)


def pin(**changes):
    return {"pins": (replace(PIN, **changes),)}


def match(**fields):
    return {"access": (AccessRule("r", True, HeaderMatch(**fields)),)}


def traffic_class(name="c", **fields):
    return {"classes": (TrafficClass(name, **fields),)}


def too_many(make, most):
    return tuple(make(str(number)) for number in range(most + 1))


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        ({"policy": PolicyChoice("")}, "cannot be a name"),
        (pin(name=""), "cannot be a name"),
        (pin(name="a\x1b[2J"), "cannot be a name"),
        (pin(name="n" * 65), "cannot be a name"),
        ({"pins": (PIN, PIN)}, "used twice"),
        ({"pins": (PIN, replace(PIN, name="q"))}, "pin q: pin p is for the same traffic"),
        (pin(trunk=TRUNK), "either a path or a trunk"),
        (pin(path=()), "either a path or a trunk"),
        (pin(path=(LinkEnd(1),)), "has one switch"),
        (pin(path=(LinkEnd(1), LinkEnd(2), LinkEnd(1, 2))), "visits switch 1 twice"),
        (pin(path=(LinkEnd(1), LinkEnd(9))), "switch 9 is in no domain"),
        (pin(src=MAC.upper()), f"write {MAC}"),
        (pin(src="10.0.0.0/24"), "not a host"),
        (pin(src="10.0.0.2"), "name two hosts"),
        (pin(src="1::2:3:4:5"), "mix IPv4 and IPv6"),
        (pin(dst_port=80), "only TCP, UDP and SCTP"),
        ({"drained_links": (Between(LinkEnd(1, 1), LinkEnd(1, 2)),)}, "name two switches"),
        ({"drained_switches": (9,)}, "switch 9 is in no domain"),
        (match(src_ip="10.0.0.1"), "write 10.0.0.1/32"),
        (match(src_ip="10.0.0.0/8", dst_ip="::/0"), "mix IPv4 and IPv6"),
        (match(dst_mac=""), "not a MAC address"),
        (match(protocol=1, src_port=1), "only TCP, UDP and SCTP"),
        (match(protocol=6, dst_port=65536), "dst_port 65536 is out of range"),
        (match(protocol=256), "protocol 256 is out of range"),
        (match(dscp=64), "dscp 64 is out of range"),
        (match(in_port=Port(1, 0xFFFFFFFD)), "out of range"),
        ({"access": (AccessRule("r", True, HeaderMatch(), MAX_ORDER + 1),)}, "out of range"),
        (traffic_class("best-effort"), "choose another"),
        (traffic_class(max_delay_s=math.nan), "max_delay is nan"),
        (traffic_class(rate_limit_bps=math.inf), "rate_limit is inf"),
        (traffic_class(rate_limit_bps=0.0), "rate_limit is 0"),
        (traffic_class(remark_dscp=-1), "out of range"),
        (traffic_class(priority=1001), "out of range"),
        (traffic_class(matches=(HeaderMatch(dscp=64),)), "class c: dscp 64"),
        ({"classes": too_many(TrafficClass, MAX_CLASSES)}, "over the limit of 15"),
        ({"segments": too_many(Segment, MAX_SEGMENTS)}, "over the limit of 64"),
        (
            {"access": too_many(lambda n: AccessRule(n, True, HeaderMatch()), MAX_ACCESS_RULES)},
            "over the limit of 1000",
        ),
        ({"segments": (Segment("a", (MAC,)), Segment("b", (MAC,)))}, "also in a"),
        ({"segments": tuple(Segment(n, (), (Port(1, 1),)) for n in "ab")}, "1:1 is also in a"),
        ({"segments": (Segment("a", ("ff:ff:ff:ff:ff:ff",)),)}, "group address"),
    ],
)
def test_one_fault_in_a_valid_intent_is_named(fault, told):
    check_intent(VALID, {1, 2, 3})
    with pytest.raises(InputError, match=told):
        check_intent(replace(VALID, **fault), {1, 2, 3})
