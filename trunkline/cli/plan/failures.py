"""The failures that ``--fail`` names, and the situation that each leaves."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from trunkline.cli.plan.scenario import Scenario
from trunkline.files.units import parse_port_number
from trunkline.files.wording import quoted
from trunkline.model.errors import InputError
from trunkline.model.intent import Between, LinkEnd
from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import Port

#: Whether each word tries the links, and whether it tries the switches.
_SEARCHES = {"worst": (True, True), "worst-link": (True, False), "worst-switch": (False, True)}


@dataclass(frozen=True, slots=True)
class Failure:
    """Links, each by one of its ports, and switches that are down at the same time."""

    title: str
    ports: frozenset[Port] = frozenset()
    switches: frozenset[int] = frozenset()

    def applied(self, situation: Situation, running: Plan) -> Situation:
        """What a policy sees next. A switch takes its own hosts and their traffic with it."""
        network, down = situation.network.without(self.ports, self.switches), self.switches
        return replace(
            situation,
            network=network,
            previous=running,
            demands=tuple(d for d in situation.demands if d.src not in down and d.dst not in down),
            flows=tuple(
                flow if all(port in network.links for port in flow.path) else replace(flow, path=())
                for flow in situation.flows
                if flow.src not in down and flow.dst not in down
            ),
            hosts=tuple(host for host in situation.hosts if host.port.switch not in down),
        )


def parse_failures(written: Sequence[str], scenario: Scenario) -> list[Failure]:
    """The cases to try: none, the one that is spelled out, or every single failure."""
    if any(text in _SEARCHES for text in written):
        if len(written) > 1:
            raise InputError("--fail: worst tries single failures; give no other --fail with it")
        return _single_failures(scenario, *_SEARCHES[written[0]])
    try:
        parts = [_failure(text, scenario) for text in written]
    except InputError as error:
        raise InputError(f"--fail: {error}") from None
    together = Failure(
        " and ".join(part.title for part in parts),
        frozenset().union(*(part.ports for part in parts)),
        frozenset().union(*(part.switches for part in parts)),
    )
    return [together] if parts else []


def _single_failures(scenario: Scenario, links: bool, switches: bool) -> list[Failure]:
    network = scenario.situation.network
    if not network.links:
        raise InputError(f"--fail: {scenario.title} has no link, so no failure can matter")
    ports = [port for port, link in network.links.items() if links and port < link.dst]
    return [
        *(Failure(f"link {' - '.join(scenario.link_ends(p))}", frozenset([p])) for p in ports),
        *(_switch_failure(dpid, scenario) for dpid in network.switches if switches),
    ]


def _switch_failure(dpid: int, scenario: Scenario) -> Failure:
    return Failure(f"switch {scenario.names.titles[dpid]}", switches=frozenset([dpid]))


def _failure(text: str, scenario: Scenario) -> Failure:
    """Names may hold commas and hyphens, so every place to split the text is tried."""
    with suppress(InputError):
        return _switch_failure(scenario.names.find(text), scenario)
    splits = [(text[: at.start()], text[at.end() :]) for at in re.finditer("[,-]", text[:500])]
    readings = []
    for one, other in splits:
        with suppress(InputError):
            readings.append(Between(_end(one, scenario), _end(other, scenario)))
    if len(readings) > 1:
        raise InputError(f"{quoted(text)} can mean several links; put a comma between the ends")
    if not readings:
        for name in text.split(","):
            _end(name, scenario)
        raise InputError(f"{quoted(text)} is neither a switch nor a link; write SWITCH or A,B")
    links = scenario.situation.network.links_from[readings[0].a.switch]
    ports = [link.src for link in links if readings[0].covers(link.src, link.dst)]
    if not ports:
        raise InputError(f"there is no link {quoted(text)}; name two neighbours")
    if len(ports) == 1:
        return Failure(f"link {' - '.join(scenario.link_ends(ports[0]))}", frozenset(ports))
    ends = (scenario.names.titles[end.switch] for end in (readings[0].a, readings[0].b))
    return Failure(f"all {len(ports)} links {' - '.join(ends)}", frozenset(ports))


def _end(text: str, scenario: Scenario) -> LinkEnd:
    try:
        return LinkEnd(scenario.names.find(text))
    except InputError:
        name, colon, port = text.rpartition(":")
        if not colon:
            raise
    return LinkEnd(scenario.names.find(name), parse_port_number(port))
