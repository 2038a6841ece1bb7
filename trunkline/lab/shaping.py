"""The ``tc`` commands that give a port its capacity and its strict priorities."""

from __future__ import annotations

from collections.abc import Iterator

_FRAME_BYTES = 1518
#: HTB classes in order of priority. Probes and BFD are in the first.
_CONTROL, _EF, _AF, _BEST_EFFORT, _BULK = range(10, 15)
#: A DSCP value, its mask and its class. The first match wins, so CS1 is not taken for AF1x.
_DSCP_CLASSES = ((46, 63, _EF), (8, 63, _BULK), *((n << 3, 0b111001, _AF) for n in range(1, 5)))
_BFD_MAC = "00:23:20:00:00:01"

SHORTEST_QUEUE_PACKETS = 30


def shape(interface: str, capacity_bps: float, queue_s: float) -> Iterator[str]:
    """Limit what leaves by an interface. A class gets what the classes above it leave."""
    dev, rate = f"dev {interface}", round(capacity_bps)
    # Enough credit to make up for a timer that fires some milliseconds late on a busy machine.
    burst = max(2 * _FRAME_BYTES, round(rate / 8 * 0.005))
    limit = max(SHORTEST_QUEUE_PACKETS, round(rate / 8 * queue_s / _FRAME_BYTES))
    ceiling = f"ceil {rate}bit cburst {burst} quantum {_FRAME_BYTES}"
    yield f"qdisc replace {dev} root handle 1: htb default {_BEST_EFFORT}"
    yield f"class add {dev} parent 1: classid 1:1 htb rate {rate}bit burst {burst} {ceiling}"
    for priority, leaf in enumerate(range(_CONTROL, _BULK + 1)):
        # HTB insists on a guaranteed rate; all the rest is borrowed, in order of priority.
        share = f"rate {rate // 200}bit {ceiling} prio {priority}"
        yield f"class add {dev} parent 1:1 classid 1:{leaf} htb {share}"
        # A tail drop is reported to Open vSwitch, which then discards the rest of its batch,
        # whatever their class. A head drop is not.
        yield f"qdisc add {dev} parent 1:{leaf} pfifo_head_drop limit {limit}"
    for match, leaf in _matches():
        yield f"filter add {dev} parent 1: protocol all prio 1 u32 {match} flowid 1:{leaf}"


def drop_everything(interface: str) -> str:
    """Drop what leaves by an interface, before the far end can count it."""
    return f"qdisc replace dev {interface} root handle 2: pfifo limit 0"


def clear(interface: str) -> str:
    """Undo ``shape`` or ``drop_everything``."""
    return f"qdisc del dev {interface} root"


def _matches() -> Iterator[tuple[str, int]]:
    yield "match u16 0x88cc 0xffff at -2", _CONTROL
    yield f"match ether dst {_BFD_MAC}", _CONTROL
    # Offsets count from the network header, which older kernels put before a label, not after it.
    for label, start in (("", 0), ("match u16 0x8100 0xffff at -2 ", 4)):
        for ethertype, shift in ((0x0800, 2), (0x86DD, 6)):
            for dscp, mask, leaf in _DSCP_CLASSES:
                family = f"match u16 {ethertype:#x} 0xffff at {start - 2}"
                field = f"match u16 {dscp << shift:#x} {mask << shift:#x} at {start}"
                yield f"{label}{family} {field}", leaf
