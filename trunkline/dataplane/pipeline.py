"""The table pipeline: its tables, and the numbering of metadata, groups and meters.

::

    from a host                                                                  from a link
        |                                                                             |
      PORT ------------------------------ probes to the controller --------------- PORT
        |                                                                             |
      SOURCE        is this MAC address known on this port?                        LABEL
      ACCESS        allow or deny                                                  |   |
      SEGMENT       which segment is the sender in?                         next hop   |
      CLASS         classify, remark, limit, queue                                     |
      RESOLVE       steer ARP and neighbour solicitations to the owner                 |
      DESTINATION   which switch is the receiver behind?                               |
      ISOLATE       drop between segments                                              |
      FLOW -------- pins and tracked flows ----> push a label                          |
        |  \\------- a receiver on this switch -----------------------------------> DELIVER
      ROUTE ------- by egress and class, else flood ----> push a label
        |
      COPY          rate-limited copies for the controller, after the original has left

A switch without edge ports holds rules in PORT and LABEL alone.
"""

from __future__ import annotations

import hashlib
from enum import IntEnum
from typing import NamedTuple

from trunkline.model.intent import Intent
from trunkline.model.traffic import BEST_EFFORT


class Table(IntEnum):
    """The tables, in the order in which a packet can meet them."""

    PORT = 0
    SOURCE = 1
    ACCESS = 2
    SEGMENT = 3
    CLASS = 4
    RESOLVE = 5
    DESTINATION = 6
    ISOLATE = 7
    FLOW = 8
    ROUTE = 9
    LABEL = 10
    DELIVER = 11
    COPY = 12


class Priority(IntEnum):
    """The priorities in FLOW and ROUTE that tell measured rules apart."""

    DEFAULT_ROUTE = 10
    CLASS_ROUTE = 20
    TRACKED_FLOW = 20
    PIN = 30


class Bits(NamedTuple):
    """A value in the 64 bits of metadata that travel with a packet through one switch."""

    value: int = 0
    mask: int = 0

    def __or__(self, other: Bits) -> Bits:
        return Bits(self.value | other.value, self.mask | other.mask)


class Register(NamedTuple):
    """A named run of bits in the metadata."""

    shift: int
    width: int

    def __call__(self, value: int) -> Bits:
        return Bits(value << self.shift, ((1 << self.width) - 1) << self.shift)

    def read(self, metadata: int) -> int:
        """The register's value in this metadata."""
        return (metadata >> self.shift) & ((1 << self.width) - 1)


#: The receiver's switch, as ``egress_number`` gives it; 0 while it is unknown.
EGRESS = Register(0, 40)
SRC_SEGMENT = Register(40, 8)
DST_SEGMENT = Register(48, 8)
CLASS = Register(56, 4)
#: The controller can learn a host or an address from this packet.
LEARN = Register(60, 1)
#: The packet belongs to a flow that has no rule yet.
UNTRACKED = Register(61, 1)
#: The packet asks one host whether it still has an address. No answer means that it has not.
QUESTION = Register(62, 1)


def egress_number(dpid: int) -> int:
    """A datapath id in the 40 bits of EGRESS: itself where it fits, and never 0."""
    if 0 < dpid < 1 << 39:
        return dpid
    digest = hashlib.blake2b(dpid.to_bytes(8), digest_size=5).digest()
    return int.from_bytes(digest) | 1 << 39


def class_numbers(intent: Intent) -> dict[str, int]:
    """The value of CLASS for each class."""
    numbered = enumerate(intent.classes, 1)
    return {BEST_EFFORT: 0} | {each.name: each.number or position for position, each in numbered}


# A group's number says what the group is for. Every master therefore numbers alike, and a
# change of content is one modification that leaves the rules using the group alone.


def failover_group(label: int, branch: int, returning: int) -> int:
    """The group of one branch of a label.

    ``returning`` is 1 for packets that came in by the primary's port, 2 by the backup's, else 0.
    """
    return 1 << 28 | returning << 26 | branch << 12 | label


def select_group(lowest_label: int, class_number: int, since: int) -> int:
    """The group that splits one target's traffic. A label leads to one egress only.

    A split that returns gets another number. For some seconds Open vSwitch remembers that a deleted
    select group drops packets, and goes on dropping for a moment if the same group is added again.
    """
    return 2 << 28 | since % 4096 << 16 | class_number << 12 | lowest_label


def edge_group(segment: int) -> int:
    """The group that sends a segment's floods out of the edge ports."""
    return 3 << 28 | segment


#: The meter on copies of the questions that arrive over links.
QUESTION_METER = 1 << CLASS.width


def class_meter(class_number: int) -> int:
    """The meter that limits a class."""
    return class_number


class CopyKind(IntEnum):
    """The copies of a port. Each kind has its own meter, so that none can starve another."""

    PROBE = 0
    LEARN = 1
    FLOW = 2


def copy_meter(port: int, kind: CopyKind) -> int:
    """The meter on one kind of copy from one port."""
    return QUESTION_METER + 1 + port * len(CopyKind) + kind
