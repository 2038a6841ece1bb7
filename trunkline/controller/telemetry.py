"""The load at one switch, from the counters of its ports and of its ingress rules."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping

from trunkline.controller.compiler.ingress import pin_keys, route_key
from trunkline.controller.discovery import PortDiscovery
from trunkline.controller.openflow.entries import Counted
from trunkline.controller.openflow.messages import PortCounters
from trunkline.controller.rates import Rate
from trunkline.dataplane.pipeline import Priority, Table
from trunkline.model.control import FlowLoad, PortLoad, SwitchLoad
from trunkline.model.forwarding import SwitchPlan, Target
from trunkline.model.tables import EntryKey

#: More than a link keeps of its pings, since other ports that are in doubt add rounds.
_ECHOES = 24


class Telemetry:
    """The recent samples of one switch."""

    def __init__(self) -> None:
        self._ports: dict[int, tuple[Rate, Rate, Rate]] = {}
        self._rules: dict[EntryKey, Rate] = {}
        self._echoes: deque[tuple[float, float]] = deque(maxlen=_ECHOES)

    def add_echo(self, sent_s: float, round_trip_s: float) -> None:
        """Take in the time of an echo: the part of a ping's time that is not the link's."""
        self._echoes.append((sent_s, round_trip_s))

    def add_ports(self, counters: Iterable[PortCounters], now_s: float) -> None:
        """Take in the counters of all ports."""
        before, self._ports = self._ports, {}
        for number, *counts in counters:
            rates = self._ports[number] = before.get(number) or (Rate(), Rate(), Rate())
            for rate, count in zip(rates, counts, strict=True):
                rate.add(now_s, count)

    def add_rules(self, counted: Iterable[Counted]) -> None:
        """Take in the counters of the ingress rules."""
        before, self._rules = self._rules, {}
        for rule, byte_count, age_s in counted:
            if rule.table == Table.ROUTE or rule.priority >= Priority.PIN:
                rate = self._rules[rule.key] = before.get(rule.key) or Rate()
                rate.add(age_s, byte_count)

    def load(
        self,
        ports: Mapping[int, PortDiscovery],
        plan: SwitchPlan,
        classes: Mapping[str, int],
        flows: tuple[FlowLoad, ...],
    ) -> SwitchLoad:
        """The latest rates."""
        busy = {key: bps for key, rate in self._rules.items() if (bps := rate.per_s * 8)}
        demands: defaultdict[Target, float] = defaultdict(float)
        for target in plan.routes if busy else ():
            if target.traffic_class in classes:
                demands[target] = busy.get((Table.ROUTE, *route_key(target, classes)), 0.0)
        for flow in flows:
            demands[flow.target] += flow.rate_bps
        return SwitchLoad(
            {number: self._port(port) for number, port in ports.items() if number in self._ports},
            {target: rate_bps for target, rate_bps in demands.items() if rate_bps},
            flows,
            {
                name: sum(busy.get((Table.FLOW, *key), 0.0) for key in pin_keys(pin))
                for name, pin in plan.pins.items()
            },
        )

    def _port(self, port: PortDiscovery) -> PortLoad:
        rx_packets, rx_bytes, tx_bytes = self._ports[port.port.number]
        # One clock times both the ping and the echo, so no offset between clocks can enter.
        delay_s = port.delay_s(self._echoes)
        return PortLoad(
            tx_bytes.per_s * 8, rx_bytes.per_s * 8, rx_packets.per_s, delay_s, port.loss
        )
