"""An emulated switch: its ports, and what it does with probes and with hosts' frames.

It runs no pipeline. It looks up whether the one rule that would return a probe, or copy a frame to
the controller, is installed, and acts as that rule would. Meters are stored but drop nothing.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass
from functools import lru_cache
from time import monotonic
from typing import NamedTuple

from os_ken.ofproto import ofproto_v1_3 as ofp

from benchmarks.emulated.channel import Channel, message
from benchmarks.emulated.tables import Error, RawTables, rule_key
from trunkline.controller import probes
from trunkline.controller.compiler.ports import port_entries
from trunkline.controller.openflow.entries import Command, encode
from trunkline.dataplane.pipeline import Table
from trunkline.model.control import PortKind, PortReport, PortState
from trunkline.model.tables import Rule

_PORT = struct.Struct("!I4x6s2x16sII16xI4x")
_PORT_COUNTERS = struct.Struct("!I4xQQQQ72x")
_PACKET_IN = struct.Struct("!IHBB8x HH II IQ 2x")
_METER_FEATURES = struct.pack("!IIIBB2x", 1 << 16, 1 << ofp.OFPMBT_DROP, 0b1111, 1, 0)
_SPEED_KBPS = 10_000_000
_TO_REFLECTOR, _TO_CONTROLLER = probes.TO_REFLECTOR.to_bytes(6), probes.TO_CONTROLLER.to_bytes(6)
_ETH_SRC = ofp.OXM_OF_ETH_SRC.to_bytes(4)
_IN_PORT = ofp.OXM_OF_IN_PORT.to_bytes(4)
#: Made-up traffic: each flow that the controller tracks sends at this rate for this long.
FLOW_BPS, FLOW_LIFE_S = 1e6, 2.0


@dataclass
class EmulatedPort:
    """A port. Without ``far``, it leads to hosts."""

    number: int
    far: tuple[EmulatedSwitch, int] | None = None
    plugged: bool = True
    powered: bool = True

    @property
    def carrier(self) -> bool:
        """Whether frames pass."""
        far = self if self.far is None else self.far[0].ports[self.far[1]]
        return self.plugged and self.powered and far.plugged and far.powered


class EmulatedSwitch:
    """Change it only on its fabric's thread. ``hosts`` are the MAC addresses that keep sending."""

    def __init__(self, dpid: int, *, version: int = ofp.OFP_VERSION, metered: bool = True) -> None:
        self.dpid, self.version, self.metered = dpid, version, metered
        self.ports: dict[int, EmulatedPort] = {}
        self.tables = RawTables(self._byte_count)
        self.channels: list[Channel] = []
        self.generation: int | None = None
        self.hosts: set[bytes] = set()
        #: Counts of the changes asked of its tables, and of messages of a kind that it lacks.
        self.writes = self.not_understood = 0

    def obey(self, kind: int, body: bytes) -> Error | None:
        """Carry out a message that only a master may send."""
        if kind == ofp.OFPT_PACKET_OUT:
            actions_bytes, number = struct.unpack_from("!8xH10xI", body)
            self._send_out(number, body[16 + actions_bytes :])
            return None
        if kind == ofp.OFPT_PORT_MOD:
            number, config = struct.unpack_from("!I12xI", body)
            self.ports[number].powered = not config & ofp.OFPPC_PORT_DOWN
            self.announce(number)
            return None
        self.writes += 1
        if kind == ofp.OFPT_FLOW_MOD:
            return self.tables.change_rule(body)
        if kind == ofp.OFPT_GROUP_MOD:
            return self.tables.change_group(body)
        if not self.metered:
            return ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_OUT_OF_METERS
        return self.tables.change_meter(body)

    def records(self, subject: int, request: bytes) -> list[bytes] | None:
        """The records that answer a multipart request, or None if the switch has no such thing."""
        match subject:
            case ofp.OFPMP_PORT_STATS:
                # Links carry nothing but their probes.
                frames = int(monotonic() * 4)
                counts = (frames, frames, frames * 128, frames * 128)
                return [_PORT_COUNTERS.pack(number, *counts) for number in self.ports]
            case ofp.OFPMP_FLOW:
                return self.tables.rule_records(request[0])
            case ofp.OFPMP_GROUP_DESC:
                return list(self.tables.groups.values())
            case ofp.OFPMP_PORT_DESC:
                return [self._description(number) for number in self.ports]
            case ofp.OFPMP_METER_FEATURES if self.metered:
                return [_METER_FEATURES]
            case ofp.OFPMP_METER_CONFIG if self.metered:
                return list(self.tables.meters.values())
            case ofp.OFPMP_METER if self.metered:
                return [struct.pack("!4sH50x", number, 56) for number in self.tables.meters]
        return None

    def announce(self, number: int) -> None:
        """Tell every controller the state of a port, and of the far end of its link."""
        for switch, port in filter(None, [(self, number), self.ports[number].far]):
            body = struct.pack("!B7x", ofp.OFPPR_MODIFY) + switch._description(port)
            for channel in switch.channels:
                if channel.ready:
                    channel.send(message(ofp.OFPT_PORT_STATUS, body))

    def admits_hosts(self, number: int) -> bool:
        """Whether a port has the rule that lets hosts' frames in."""
        return _port_rules(number).admit in self.tables.rules[Table.PORT]

    def copy(self, number: int, frame: bytes, metadata: int = 0) -> None:
        """Send a frame that arrived on a port to each controller that is not a slave."""
        head = _PACKET_IN.pack(
            *(ofp.OFP_NO_BUFFER, len(frame), ofp.OFPR_ACTION, 0),
            *(ofp.OFPMT_OXM, 24, ofp.OXM_OF_IN_PORT, number, ofp.OXM_OF_METADATA, metadata),
        )
        for channel in self.channels:
            if channel.ready and channel.role != ofp.OFPCR_ROLE_SLAVE:
                channel.send(message(ofp.OFPT_PACKET_IN, head + frame))

    def _send_out(self, number: int, frame: bytes) -> None:
        port = self.ports.get(number)
        if port is not None and port.far is not None and port.carrier:
            port.far[0]._hear_probe(port.far[1], frame)

    def _hear_probe(self, number: int, frame: bytes) -> None:
        held, rules = self.tables.rules[Table.PORT], _port_rules(number)
        if frame.startswith(_TO_REFLECTOR) and rules.reflect in held:
            self._send_out(number, _TO_CONTROLLER + frame[6:])
        elif rules.copy_probe in held:
            self.copy(number, frame)

    def _description(self, number: int) -> bytes:
        port = self.ports[number]
        config = 0 if port.powered else ofp.OFPPC_PORT_DOWN
        state = ofp.OFPPS_LIVE if port.carrier else ofp.OFPPS_LINK_DOWN
        mac = b"\x06\x00" + number.to_bytes(4)
        return _PORT.pack(number, mac, b"eth%d" % number, config, state, _SPEED_KBPS)

    def _byte_count(self, table: int, match: bytes, age_s: float) -> int:
        if table == Table.SOURCE:
            return int(age_s * 1000) if match.partition(_ETH_SRC)[2][:6] in self.hosts else 0
        # Of the rules in FLOW, only those of tracked flows match on a port.
        if table == Table.FLOW and match.startswith(_IN_PORT, 4):
            return int(min(age_s, FLOW_LIFE_S) * FLOW_BPS / 8)
        return 0


class _PortRules(NamedTuple):
    copy_probe: bytes
    reflect: bytes
    admit: bytes


@lru_cache(maxsize=4096)
def _port_rules(number: int) -> _PortRules:
    """The keys of the rules that the compiler gives a port. It is asked, so they cannot drift."""

    def rules(kind: PortKind) -> list[Rule]:
        entries = port_entries(PortReport(number, kind, PortState.UP), 1, metered=False)
        return [entry for entry in entries if isinstance(entry, Rule)]

    link, edge = rules(PortKind.LINK), rules(PortKind.EDGE)
    copy_probe = next(rule for rule in link if rule in edge)
    reflect = next(rule for rule in link if rule.actions and rule not in edge)
    admit = next(rule for rule in edge if rule.goto == Table.SOURCE)
    return _PortRules(*(rule_key(encode(Command.ADD, r)) for r in (copy_probe, reflect, admit)))
