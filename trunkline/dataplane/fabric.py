"""Where a packet goes in a whole network, worked out from the switches' tables."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from trunkline.dataplane.switch import Packet, Passage, SwitchModel
from trunkline.model.tables import Tables
from trunkline.model.topology import Port


class Visit(NamedTuple):
    """A packet's passage through the switch that it entered by ``port``."""

    port: Port
    passage: Passage


class Delivery(NamedTuple):
    """A packet that leaves the network by a port that is no link."""

    port: Port
    packet: Packet


@dataclass(frozen=True, slots=True)
class Journey:
    """One possible fate of a packet and of all its clones.

    ``lost_at`` are ports that a clone was sent out of while they were down, ``unknown`` those by
    which it reached a switch whose tables are not known, and ``loop_at`` is where it came round.
    """

    visits: tuple[Visit, ...] = ()
    deliveries: tuple[Delivery, ...] = ()
    lost_at: tuple[Port, ...] = ()
    unknown: tuple[Port, ...] = ()
    loop_at: Port | None = None
    share: float = 1.0


class _InFlight(NamedTuple):
    port: Port
    packet: Packet
    #: The arrivals that led here. The same packet on the same port again is a loop.
    history: tuple[tuple[Port, Packet], ...] = ()


class Fabric:
    """Switches and the cables between them. ``peers`` holds both directions of each cable."""

    def __init__(
        self, tables: Mapping[int, Tables], peers: Mapping[Port, Port], *, every_tie: bool = False
    ) -> None:
        self.switches = {
            dpid: SwitchModel(held, every_tie=every_tie) for dpid, held in tables.items()
        }
        self.peers = peers

    def send(self, port: Port, packet: Packet, down: Collection[Port] = ()) -> list[Journey]:
        """Every journey of a packet that enters by ``port``, with the links at ``down`` failed."""
        return list(self.journeys(port, packet, down))

    def journeys(self, port: Port, packet: Packet, down: Collection[Port]) -> Iterator[Journey]:
        """What ``send`` returns, one at a time."""
        failed = {*down, *(self.peers[end] for end in down if end in self.peers)}
        return self._journeys(_InFlight(port, packet), failed)

    def _journeys(self, first: _InFlight, failed: set[Port]) -> Iterator[Journey]:
        def live(switch: int, number: int) -> bool:
            return Port(switch, number) not in failed

        unfinished: list[tuple[Journey, tuple[_InFlight, ...]]] = [(Journey(), (first,))]
        while unfinished:
            journey, flying = unfinished.pop()
            if not flying:
                yield journey
                continue
            (port, packet, history), rest = flying[0], flying[1:]
            if (port, packet) in history:
                yield replace(journey, loop_at=port)
                continue
            if port.switch not in self.switches:
                unfinished.append((replace(journey, unknown=(*journey.unknown, port)), rest))
                continue
            history = (*history, (port, packet))
            switch = self.switches[port.switch]
            for passage in switch.process(port.number, packet, partial(live, port.switch))[::-1]:
                onward, deliveries, lost_at = [], [], []
                for output in passage.outputs:
                    out = Port(port.switch, output.port)
                    sent = {k: v for k, v in output.packet.items() if k not in LOCAL_FIELDS}
                    if out in failed:
                        lost_at.append(out)
                    elif out in self.peers:
                        onward.append(_InFlight(self.peers[out], sent, history))
                    else:
                        deliveries.append(Delivery(out, sent))
                further = replace(
                    journey,
                    visits=(*journey.visits, Visit(port, passage)),
                    deliveries=(*journey.deliveries, *deliveries),
                    lost_at=(*journey.lost_at, *lost_at),
                    share=journey.share * passage.share,
                )
                # Depth first, so that a loop is found before it has multiplied the packet.
                unfinished.append((further, (*onward, *rest)))


#: What a switch knows about a packet but does not put on the wire.
LOCAL_FIELDS = ("in_port", "metadata", "queue")
