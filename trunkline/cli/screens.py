"""How the network's views look on the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime

from rich.console import Group, RenderableType
from rich.text import Text

from trunkline.cli.output import bar, table
from trunkline.model.control import Event
from trunkline.model.text import counted, format_rate, printable
from trunkline.model.traffic import BEST_EFFORT
from trunkline.model.views import Condition, FlowView, HostView, LinkView, Outcome, Status, Topology

_STYLES = {
    Condition.UP: "green",
    Condition.DOWN: "red",
    Condition.DRAINED: "yellow",
    Condition.ASLEEP: "blue",
}


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _state(condition: Condition) -> Text:
    return Text(condition.value, _STYLES[condition])


def status(now: Status) -> RenderableType:
    """The verdict first, then the domains, then each problem."""
    problems = [_line(f"! {problem}", "yellow") for problem in now.problems]
    if not now.leader_epoch:
        return Group(_line("No leader", "bold red"), *problems)
    verdict = "Converged" if now.converged else "Not converged"
    standbys = ", ".join(name for name in now.coordinators if name != now.leader)
    busiest = f"{now.max_utilization:.0%}"
    if now.lower_bound:
        busiest += f" (at the last plan, the best possible was {now.lower_bound:.0%})"
    facts = {
        "leader": f"{now.leader}" + (f" (standby: {standbys})" if standbys else ""),
        "policy": now.policy,
        "network": ", ".join(
            map(counted, (now.switches, now.links, now.hosts), ("switch", "link", "host"))
        ),
        "busiest link": busiest,
    }
    if "power_w" in now.figures:
        power_w, awake_w = now.figures["power_w"], now.figures.get("awake_power_w", 0.0)
        facts["power"] = f"{power_w:.0f} modelled watts, of {awake_w:.0f} with nothing asleep"
    if now.dashboard:
        facts["dashboard"] = now.dashboard
    domains = table(
        ("domain", "master", "standbys", ">epoch", ">switches"),
        (
            (
                domain.name,
                domain.master or _line("none", "red"),
                ", ".join(domain.standbys),
                domain.epoch,
                f"{domain.switches}/{domain.listed_switches}",
            )
            for domain in now.domains
        ),
    )
    return Group(
        _line(verdict, "bold green" if now.converged and not problems else "bold yellow"),
        *(_line(f"{name:<13} {value}") for name, value in facts.items()),
        "",
        domains,
        *([""] if problems or now.notes else []),
        *problems,
        *(_line(f"note: {note}", "dim") for note in now.notes),
    )


def topology(network: Topology) -> RenderableType:
    """The switches, then the links."""
    switches = table(
        (">switch", "name", "domain", "state", "connected", "edge ports"),
        (
            (
                *(switch.dpid, switch.name, switch.domain, _state(switch.state)),
                "yes" if switch.connected else _line("no", "red"),
                " ".join(map(str, switch.edge_ports)),
            )
            for switch in network.switches
        ),
    )
    links = table(
        ("a", "b", "kind", "state", ">capacity", ">used", ">delay", ">loss"),
        (
            (
                *(link.a, link.b, "trunk" if link.trunk else "inner", _state(link.state)),
                format_rate(link.capacity_bps),
                f"{link.utilization:.0%}",
                f"{link.delay_s * 1000:.1f} ms",
                f"{link.loss:.0%}",
            )
            for link in network.links
        ),
    )
    return Group(switches, "", links if network.links else "No link is known.")


def trunks(links: Sequence[LinkView]) -> RenderableType:
    """Each trunk's load in both directions, in Mbit/s so that columns compare at a glance."""
    if not links:
        return "No trunk is known."
    return table(
        ("trunk a-b", "state", ">Mbit/s", ">a to b", ">b to a", ">flows", "utilization"),
        (
            (
                *(f"{link.a}-{link.b}", _state(link.state), f"{link.capacity_bps / 1e6:g}"),
                *(f"{rate_bps / 1e6:.1f}" for rate_bps in (link.forward_bps, link.reverse_bps)),
                *(link.flows, bar(link.utilization)),
            )
            for link in links
        ),
    )


def hosts(known: Sequence[HostView]) -> RenderableType:
    """Each host and its place."""
    if not known:
        return "No host is known. A host becomes known when it sends a packet."
    width = 5 if any(host.segment for host in known) else 4
    return table(
        ("MAC address", "port", "domain", "addresses", "segment")[:width],
        ((h.mac, h.port, h.domain, " ".join(h.addresses), h.segment or "")[:width] for h in known),
    )


def flows(tracked: Sequence[FlowView]) -> RenderableType:
    """Each flow and its path."""
    if not tracked:
        return "No TCP or UDP flow is crossing between switches."
    width = 7 if any(flow.traffic_class != BEST_EFFORT for flow in tracked) else 6
    return table(
        ("flow", ">rate", ">sent", "path", "trunks", "chosen by", "class")[:width],
        (
            (
                *(str(flow.key), format_rate(flow.rate_bps), f"{flow.byte_count / 1e6:.1f} MB"),
                "-".join(str(dpid) for dpid in (*(p.switch for p in flow.path), flow.dst))
                if flow.path
                else "none",
                " ".join(map(str, flow.trunks)),
                "policy" if flow.placed else "hash",
                flow.traffic_class,
            )[:width]
            for flow in tracked
        ),
    )


def event(happened: Event) -> str:
    """One line of history, in local time."""
    moment = datetime.fromtimestamp(happened.unix_time_s).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3]
    return f"{moment}  {happened.kind:<10}  {happened.message}"


def outcome(result: Outcome, done: str) -> RenderableType:
    """What a change did, or in a dry run would do."""
    moves = "moved" if result.applied else "would move"
    routes, flows = counted(result.moved_routes, "route"), counted(result.moved_flows, "flow")
    parts: list[RenderableType] = [
        _line(done if result.applied else "Dry run: nothing was changed.", "bold"),
        _line(
            f"This {moves} {routes} and {flows}. Highest "
            f"utilization: {result.utilization_before:.0%} before, "
            f"{result.utilization_after:.0%} after."
        ),
    ]
    if shown := [move for move in result.moves if move.rate_bps or not result.applied]:
        rows = (
            (m.what, format_rate(m.rate_bps), " ".join(m.before), " ".join(m.after)) for m in shown
        )
        parts += ["", table(("traffic", ">rate", "from", "to"), rows)]
    return Group(*parts, *(_line(f"note: {note}", "yellow") for note in result.notes))
