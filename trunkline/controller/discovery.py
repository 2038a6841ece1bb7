"""What one port leads to, and whether it works: a state machine over probes and carrier.

::

    NEW --no answer--> EDGE --a greeting is echoed--> LINK --silent, and a host speaks--> NEW

Patience is counted in probes, not in seconds, and the caller sends a round only while the switch
answers. A stalled process or a lost control connection therefore never fails a link.
"""

from __future__ import annotations

import math
import secrets
from collections import deque
from collections.abc import Iterable

from trunkline.controller.probes import Probe, ProbeKind
from trunkline.model.control import PortKind, PortReport, PortState
from trunkline.model.topology import Port

#: The time between probes while a port's state is in doubt.
HURRY_S = 0.1
#: A port is an edge port once this many greetings have gone unanswered.
GREETINGS_FOR_EDGE = 3
#: A link is silent after this many unanswered pings: enough that congestion does not fake it.
PINGS_FOR_SILENCE = 12
#: An answer that is older than this could be a replay.
FRESH_S = 2.0
#: A link that goes down again within the window is held down for a time that doubles.
FLAP_WINDOW_S = 30.0
FIRST_HOLD_S, LONGEST_HOLD_S = 0.5, 16.0

#: A link that works is greeted only to notice a cable that was moved without losing its carrier.
_ROUNDS_PER_GREETING, _ROUNDS_PER_GREETING_OF_LINK = 4, 20
_BEATS = 8
_EARLY_S = 0.01
_DELAY_SAMPLES, _LOSS_SAMPLES = 6, 40
# Stamps count from a random origin, so that one from another process is never fresh.
_ORIGIN_US = secrets.randbits(62)


def _stamp(now_s: float) -> int:
    return _ORIGIN_US + round(now_s * 1e6)


class PortDiscovery:
    """One port. A ``locked`` one is an edge port by configuration, whatever is heard on it."""

    def __init__(self, port: Port, known: PortReport | None = None) -> None:
        self.port = port
        self.report = known or PortReport(port.number, PortKind.NEW, PortState.DOWN)
        self.locked = False
        self._phase = port.switch % _BEATS / _BEATS
        self._unanswered = 0
        self._rounds = 0
        self._awaited: int | None = None
        self._due_s = 0.0
        self._held_until_s = 0.0
        self._failures_s: deque[float] = deque(maxlen=8)
        self._pings: deque[tuple[int, float]] = deque(maxlen=_DELAY_SAMPLES)
        self._missed: deque[bool] = deque(maxlen=_LOSS_SAMPLES)

    def delay_s(self, echoes: Iterable[tuple[float, float]]) -> float:
        """The link's one-way delay, given when each round was sent and how long its echo took.

        The shortest times met the fewest queues. They must be from the same rounds, or a
        controller that is busy would measure itself.
        """
        echoes_s = {_stamp(sent_s): echo_s for sent_s, echo_s in echoes}
        both = [(ping_s, echoes_s[stamp]) for stamp, ping_s in self._pings if stamp in echoes_s]
        if not both:
            return 0.0
        ping_s, echo_s = map(min, zip(*both, strict=True))
        return max(0.0, float(ping_s - echo_s) / 2)

    @property
    def due_s(self) -> float:
        """When there will next be something to send."""
        return math.inf if self.locked or self.report.state is PortState.DOWN else self._due_s

    @property
    def loss(self) -> float:
        """The share of recent pings that did not return."""
        return sum(self._missed) / _LOSS_SAMPLES

    def describe(self, carrier: bool, speed_bps: float, name: str, now_s: float) -> None:
        """Take in what the switch says about the port."""
        self.report = self.report._replace(speed_bps=speed_bps, name=name)
        if self.locked:
            self._become(PortKind.EDGE, PortState.UP if carrier else PortState.DOWN)
        elif not carrier:
            self._fail(PortState.DOWN, now_s)
        elif self.report.state is PortState.DOWN:
            # The cable may lead somewhere else now.
            self._become(self.report.kind, PortState.PROBING, self.report.peer)

    def probes_due(self, now_s: float, interval_s: float) -> list[Probe]:
        """The probes to send in this round."""
        if now_s < self.due_s - _EARLY_S:
            return []
        is_link = self.report.kind is PortKind.LINK
        if is_link and self.report.state is PortState.UP:
            self._missed.append(self._unanswered > 0)
        if is_link and self._unanswered >= PINGS_FOR_SILENCE:
            self._fail(PortState.SILENT, now_s)
        elif not is_link and self._unanswered >= GREETINGS_FOR_EDGE:
            self.report = self.report._replace(kind=PortKind.EDGE, state=PortState.UP)

        probing = self.report.state is PortState.PROBING
        works = is_link and self.report.state is PortState.UP
        doubted = works and self._unanswered > 0
        # A switch's ports keep one beat, so that one round serves them all. Switches are spread
        # over a few: on one they would measure each other's queues, and each costs a wake-up.
        past_beat_s = (now_s + HURRY_S - self._phase * interval_s) % interval_s
        self._due_s = now_s + HURRY_S + (0 if probing or doubted else interval_s - past_beat_s)
        kinds = [ProbeKind.PING] if is_link else []
        rounds = _ROUNDS_PER_GREETING_OF_LINK if works else _ROUNDS_PER_GREETING
        if probing or self._rounds % rounds == 0:
            kinds.append(ProbeKind.GREETING)
        self._rounds += 1
        self._unanswered += 1
        self._awaited = _stamp(now_s)
        return [Probe(kind, self.port, _stamp(now_s)) for kind in kinds]

    def hear(self, probe: Probe, now_s: float) -> Probe | None:
        """Take in an authentic probe that arrived on the port. Returns the answer to send."""
        if self.locked or self.report.state is PortState.DOWN:
            return None
        if probe.sender == self.port:
            age_s = (_stamp(now_s) - probe.stamp) / 1e6
            is_ping = probe.kind is ProbeKind.PING and self.report.kind is PortKind.LINK
            # However late our own stall makes it, an answer to the last ping is no replay.
            if is_ping and (0 <= age_s < FRESH_S or probe.stamp == self._awaited):
                self._awaited = None
                self._pings.append((probe.stamp, age_s))
                self._returned(now_s)
            return None
        if probe.kind is ProbeKind.PING:
            return None

        age_s = (_stamp(now_s) - probe.heard_stamp) / 1e6
        proven = probe.heard == self.port and 0 <= age_s < FRESH_S
        if proven and self.report.peer != probe.sender:
            self._become(PortKind.LINK, PortState.PROBING, probe.sender)
        # Two controllers that are slow would answer each other's late answers for ever.
        if probe.kind is ProbeKind.ACKNOWLEDGEMENT or (probe.heard_stamp and not proven):
            return None
        kind = ProbeKind.ACKNOWLEDGEMENT if proven else ProbeKind.GREETING
        return Probe(kind, self.port, _stamp(now_s), probe.sender, probe.stamp)

    def hear_host(self) -> None:
        """Take in that a host's frame arrived. On a silent link, the cable has been moved."""
        if self.report.state is PortState.SILENT:
            self._become(PortKind.NEW, PortState.PROBING)

    def forgive(self) -> None:
        """Do not hold past failures against the link: it was put to sleep on purpose."""
        self._failures_s.clear()

    def _returned(self, now_s: float) -> None:
        self._unanswered = 0
        if self.report.state in (PortState.PROBING, PortState.SILENT):
            repeats = sum(now_s - at_s < FLAP_WINDOW_S for at_s in self._failures_s) - 1
            hold_s = min(FIRST_HOLD_S * 2 ** (repeats - 1), LONGEST_HOLD_S) if repeats > 0 else 0
            self._held_until_s = now_s + hold_s
        held = now_s < self._held_until_s
        self.report = self.report._replace(state=PortState.DAMPED if held else PortState.UP)

    def _fail(self, state: PortState, now_s: float) -> None:
        worked = self.report.state in (PortState.UP, PortState.DAMPED)
        if worked and self.report.kind is PortKind.LINK:
            self._failures_s.append(now_s)
            self._missed.clear()
        self.report = self.report._replace(state=state)

    def _become(self, kind: PortKind, state: PortState, peer: Port | None = None) -> None:
        self.report = self.report._replace(kind=kind, state=state, peer=peer)
        self._unanswered = 0
        self._due_s = 0.0
        self._pings.clear()
