"""The LLDP frames that find links and test them.

A *greeting* is answered by the controller at the far end, and proves who is there by echoing the
stamp of a greeting just sent. A *ping* is returned by the far switch itself. Both carry a keyed
MAC, so a host can forge neither, and a stamp means something only to the process that made it, so
clocks need not agree.
"""

from __future__ import annotations

import hmac
import struct
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from trunkline.dataplane.headers import LLDP
from trunkline.model.topology import Port

#: Two of the group addresses that IEEE 802.1AB gives to LLDP.
TO_CONTROLLER = 0x0180_C200_000E
TO_REFLECTOR = 0x0180_C200_0003


class ProbeKind(IntEnum):
    """What a probe asks of its receiver."""

    PING = 0
    GREETING = 1
    #: The last greeting of a handshake, which needs no answer.
    ACKNOWLEDGEMENT = 2


class Probe(NamedTuple):
    """A probe from ``sender``. If it answers another, the last two fields are that one's."""

    kind: ProbeKind
    sender: Port
    stamp: int
    heard: Port = Port(0, 0)
    heard_stamp: int = 0


# The frame has a fixed layout, which is packed in one step because thousands pass each second:
# Ethernet header; chassis, port and time-to-live TLVs; an organizationally specific TLV; end TLV.
_HEAD = struct.Struct("!6s6sH HB16s HB8s HH H3sB")
_BODY = struct.Struct("!BQIQQIQ")
_MAC_BYTES = 16
_SOURCE = bytes.fromhex("02746c000001")
#: A locally administered identifier and subtype.
_ORGANIZATION = (_SOURCE[:3], 1)
_LOCALLY_ASSIGNED = 7
_TTL_S = 10
_KINDS = tuple(ProbeKind)


def _tlv(kind: int, length: int) -> int:
    return kind << 9 | length


def encode(probe: Probe, key: bytes) -> bytes:
    """The frame of a probe."""
    body = _BODY.pack(probe.kind, *probe.sender, probe.stamp, *probe.heard, probe.heard_stamp)
    return _head(probe.sender, probe.kind is ProbeKind.PING) + body + _sign(body, key) + bytes(2)


@lru_cache(maxsize=1 << 14)
def _head(sender: Port, is_ping: bool) -> bytes:
    return _HEAD.pack(
        *((TO_REFLECTOR if is_ping else TO_CONTROLLER).to_bytes(6), _SOURCE, LLDP),
        *(_tlv(1, 17), _LOCALLY_ASSIGNED, b"%016x" % sender.switch),
        *(_tlv(2, 9), _LOCALLY_ASSIGNED, b"%08x" % sender.number),
        *(_tlv(3, 2), _TTL_S),
        *(_tlv(127, 4 + _BODY.size + _MAC_BYTES), *_ORGANIZATION),
    )


def is_lldp(frame: bytes) -> bool:
    """Whether a frame is untagged LLDP, ours or not."""
    return int.from_bytes(frame[12:14]) == LLDP


def decode(frame: bytes, key: bytes) -> Probe | None:
    """The probe in a frame, if it is one and was made with this key."""
    end = _HEAD.size + _BODY.size
    body, signature = frame[_HEAD.size : end], frame[end : end + _MAC_BYTES]
    if not hmac.compare_digest(signature, _sign(body, key)):
        return None
    kind, switch, port, stamp, heard_switch, heard_port, heard_stamp = _BODY.unpack(body)
    if kind >= len(_KINDS):
        return None
    heard = Port(heard_switch, heard_port)
    return Probe(_KINDS[kind], Port(switch, port), stamp, heard, heard_stamp)


def _sign(body: bytes, key: bytes) -> bytes:
    return hmac.digest(key, body, "sha256")[:_MAC_BYTES]
