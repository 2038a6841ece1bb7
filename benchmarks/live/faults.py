"""One trial of each fault, on a converged multitrunk lab. Each mends what it has broken."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from socket import AF_INET, SOCK_DGRAM

from benchmarks.live.metrics import metrics_page
from benchmarks.live.pings import PATIENCE_S, busiest, ping_through
from benchmarks.live.readings import Reading, damage, duration
from benchmarks.live.takeover import takeover_s
from trunkline.lab import Lab
from trunkline.lab.blueprint import Cable
from trunkline.lab.commands import wait_for
from trunkline.lab.traffic import Pair
from trunkline.model.errors import TrunklineError
from trunkline.model.views import Status

#: The pings go from the west to the east.
PAIR = ("h1", "h6")
#: This host must be silent, so that the benchmark knows which packet is its first.
MOVER = "h2"
MOST_LOST_TO_A_CUT = 3
_CONNECTED_SWITCHES = re.compile(r"^trunkline_controller_switches\{.*\} (\S+)$", re.M)


def wait_until(
    lab: Lab, condition: Callable[[Status], object], what: str, poll_s: float = 0.02
) -> Status:
    """The first status that meets a condition. While no coordinator answers, none does."""

    def met() -> Status | None:
        with suppress(TrunklineError):
            return status if condition(status := lab.status()) else None
        return None

    return wait_for(met, what, PATIENCE_S, poll_s)


def mend(lab: Lab) -> None:
    """Start whatever is dead, and wait until every process and switch has its place again."""
    lab.control.start(*lab.control.names())
    lab.wait_converged(PATIENCE_S)
    coordinators = len(lab.coordinators)
    wait_until(
        lab,
        lambda status: (
            status.converged
            and not status.problems
            and len(status.coordinators) == coordinators
            and all(domain.standbys for domain in status.domains)
        ),
        "every process to be back",
        poll_s=0.1,
    )

    domains = lab.config["domains"].values()
    connections = sum(len(domain["switches"]) * len(domain["controllers"]) for domain in domains)
    ports = [lab.address(name, "metrics").port for name in lab.control.names("controller")]

    def all_connected() -> bool:
        pages = "".join(metrics_page(lab, port) for port in ports)
        return sum(map(float, _CONNECTED_SWITCHES.findall(pages))) == connections

    wait_for(all_connected, "the switches to reach their standbys", PATIENCE_S, poll_s=0.2)


def cut(lab: Lab, pair: Pair, links: Sequence[Cable], poll_s: float) -> list[Reading]:
    """Cut the busy one of these links, and time the control plane's answer as well."""
    link, before = busiest(lab, pair, links), lab.status()
    readings = []

    def cut_and_replan() -> None:
        # The lab is still tidying up after the cut when a quick replan is over.
        with ThreadPoolExecutor(1) as background:
            began_s = time.monotonic()
            cutting = background.submit(lab.network.link_down, *link.ends)
            wait_until(lab, lambda s: s.converged and s.links < before.links, "a replan", poll_s)
            readings.append(duration("until replanned and confirmed", time.monotonic() - began_s))
            cutting.result()

    pings = ping_through(lab, pair, cut_and_replan)
    lab.network.link_up(*link.ends)
    return [*damage(pings, most_lost=MOST_LOST_TO_A_CUT), *readings]


def cut_trunk(lab: Lab) -> list[Reading]:
    """The busy trunk is cut."""
    return cut(lab, PAIR, lab.blueprint.trunks, poll_s=0.01)


def cut_inner_link(lab: Lab) -> list[Reading]:
    """The busy link inside a domain is cut."""
    return cut(lab, PAIR, _uplinks(lab), poll_s=0.01)


def cut_unattended(lab: Lab) -> list[Reading]:
    """Links are cut while every controller, coordinator and etcd member is dead."""
    lab.control.kill(*lab.control.names())
    readings = []
    for kind, links in (("trunk", lab.blueprint.trunks), ("inner link", _uplinks(lab))):
        ends = busiest(lab, PAIR, links).ends
        pings = ping_through(lab, PAIR, partial(lab.network.link_down, *ends))
        lab.network.link_up(*ends)
        readings += [
            reading._replace(name=f"{kind}: {reading.name}")
            for reading in damage(pings, most_lost=MOST_LOST_TO_A_CUT)
        ]
    return readings


def blackhole(lab: Lab) -> list[Reading]:
    """The busy trunk silently drops everything, and probes find it."""
    return _blackhole(lab, None)


def blackhole_with_bfd(lab: Lab) -> list[Reading]:
    """The busy trunk silently drops everything, and BFD finds it."""
    return _blackhole(lab, 0.15)


def kill_transit_switch(lab: Lab) -> list[Reading]:
    """The switch at the far end of the busy trunk dies."""
    dpid = busiest(lab, PAIR, lab.blueprint.trunks).b.switch
    pings = ping_through(lab, PAIR, lambda: lab.network.kill_switch(dpid))
    lab.network.restart_switch(dpid)
    return damage(pings)


def restart_edge_switch(lab: Lab) -> list[Reading]:
    """The sender's switch restarts with empty tables; the gap includes the restart itself."""
    dpid = lab.blueprint.host(PAIR[0]).port.switch
    return damage(ping_through(lab, PAIR, lambda: lab.network.restart_switch(dpid)))


def wipe_edge_switch(lab: Lab) -> list[Reading]:
    """Every rule of the sender's switch is deleted, and its controller is not told."""
    dpid = lab.blueprint.host(PAIR[0]).port.switch
    return damage(ping_through(lab, PAIR, lambda: lab.ofctl("del-flows", dpid)))


def depose(
    lab: Lab, pair: Pair, fault: Callable[[str], object], at_most_s: float | None
) -> list[Reading]:
    """Make the master of the sender's domain fail, and time the takeover."""
    dpid = lab.blueprint.host(pair[0]).port.switch
    domain = next(d for d in lab.status().domains if dpid in lab.blueprint.domains[d.name])
    readings = []

    def take_over() -> None:
        elapsed_s = takeover_s(lab, domain, fault)
        readings.append(duration("until every switch has the new master", elapsed_s, at_most_s))
        lab.wait_converged(PATIENCE_S)

    pings = ping_through(lab, pair, take_over)
    return [*readings, *damage(pings, most_lost=0)]


def kill_master(lab: Lab) -> list[Reading]:
    """The master of a domain is killed."""
    spread_masters(lab)
    return depose(lab, PAIR, lab.control.kill, 0.3)


def freeze_master(lab: Lab) -> list[Reading]:
    """The master of a domain is frozen."""
    spread_masters(lab)
    readings = depose(lab, PAIR, lab.control.freeze, 2.0)
    lab.control.thaw(*lab.control.names("controller"))
    return readings


def kill_leader(lab: Lab) -> list[Reading]:
    """The leading coordinator is killed."""
    before = lab.status()
    readings = []

    def succeed() -> None:
        assert before.leader is not None
        began_s = time.time()
        lab.control.kill(before.leader)
        wait_until(
            lab, lambda s: s.converged and s.leader_epoch > before.leader_epoch, "a successor", 0.1
        )
        converged_s = time.time()
        elected_s = max(e.unix_time_s for e in lab.client.events() if e.kind == "leader")
        readings.append(duration("until another leads", elected_s - began_s, 3.0))
        readings.append(duration("until converged", converged_s - began_s))

    pings = ping_through(lab, PAIR, succeed)
    return [*readings, *damage(pings, most_lost=0)]


def kill_etcd_leader(lab: Lab) -> list[Reading]:
    """The member that leads etcd is killed."""
    member, before = _etcd_leader(lab), lab.status()
    readings = []

    def write_without_it() -> None:
        began_s = time.monotonic()
        lab.control.kill(member)
        lab.client.set_policy("ecmp")
        readings.append(
            duration("until a change is stored and in force", time.monotonic() - began_s)
        )

    pings = ping_through(lab, PAIR, write_without_it)
    lab.client.set_policy(before.policy)
    after = lab.status()
    epochs = ([s.leader_epoch, *(domain.epoch for domain in s.domains)] for s in (before, after))
    changes = sum(old != new for old, new in zip(*epochs, strict=True))
    readings.append(Reading("new leaders and masters", changes, at_most=0))
    return [*readings, *damage(pings, most_lost=0)]


def move_host(lab: Lab) -> list[Reading]:
    """A host moves to the other domain and sends one packet, while a third party pings it."""
    watcher, listener = PAIR
    lab.traffic.ping(watcher, MOVER, 20)
    blueprint = lab.blueprint
    here = blueprint.host(MOVER).port.switch
    lab.network.move_host(MOVER, next(s for s in blueprint.domains.values() if here not in s)[-1])
    with lab.host(MOVER).socket(AF_INET, SOCK_DGRAM) as first:
        first.sendto(b"", (blueprint.host(listener).ip, 9))
    with lab.traffic.start_ping(watcher, MOVER) as pinger:
        pinger.wait_for_replies(50, PATIENCE_S)
        pings = pinger.stop()
    # A ping that has to wait for an address resolution is late, but not lost.
    reached_s = max(pings.longest_gap_s, *pings.rtts_s)
    return [
        duration("from its first packet until reached", reached_s, 1.0),
        Reading("pings lost", pings.lost),
    ]


def _blackhole(lab: Lab, at_most_s: float | None) -> list[Reading]:
    link = busiest(lab, PAIR, lab.blueprint.trunks)
    pings = ping_through(lab, PAIR, lambda: lab.network.blackhole(*link.ends))
    lab.network.restore(*link.ends)
    return damage(pings, longest_gap_s=at_most_s)


def _uplinks(lab: Lab) -> list[Cable]:
    blueprint = lab.blueprint
    dpid = blueprint.host(PAIR[0]).port.switch
    return [link for link in blueprint.links if dpid in (link.a.switch, link.b.switch)]


def spread_masters(lab: Lab) -> None:
    """After a takeover one controller has both domains. Each trial starts from one each."""
    for domain in lab.status().domains:
        if domain.master != (preferred := lab.config["domains"][domain.name]["controllers"][0]):
            lab.client.handover(domain.name, preferred)
    lab.wait_converged(PATIENCE_S)


def _etcd_leader(lab: Lab) -> str:
    """Losing this member is the worst case, for the others must hold an election."""
    for name, endpoint in zip(lab.control.names("etcd"), lab.config["etcd"], strict=True):
        if "\netcd_server_is_leader 1" in metrics_page(lab, int(endpoint.rpartition(":")[2])):
            return name
    raise TrunklineError("no etcd member leads; see the members' logs")
