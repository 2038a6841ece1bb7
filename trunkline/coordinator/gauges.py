"""The network's state as Prometheus gauges, worked out when they are scraped.

Only the leader reports on the network, so a sum over all coordinators counts nothing twice. A label
names a domain, a controller or a trunk, and never a host or a flow.
"""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from trunkline.coordinator.office import Office
from trunkline.model.text import printable
from trunkline.model.views import Condition, DomainStatus, LinkView, Status
from trunkline.web.source import Reading, Source

log = logging.getLogger(__name__)

#: A plug-in policy names its own figures, and could name any number of them.
MAX_FIGURES = 16
_PATIENCE_S = 5.0
_Labels = TypeVar("_Labels", bound=tuple[str, ...])


class Gauges(Collector):
    """Create it on the event loop that owns the coordinator's state."""

    def __init__(self, office: Office, source: Source) -> None:
        self._office, self._source = office, source
        self._loop = asyncio.get_running_loop()

    def describe(self) -> Iterable[Metric]:
        """Nothing: without this, registering would collect, and wait for the loop that it is on."""
        return ()

    def collect(self) -> Iterable[Metric]:
        """Called on the metrics server's thread, which must not touch the state itself."""
        try:
            return asyncio.run_coroutine_threadsafe(self._read(), self._loop).result(_PATIENCE_S)
        except TimeoutError:
            log.warning("too busy to answer a scrape in %g s; it has no gauges", _PATIENCE_S)
            return ()

    async def _read(self) -> list[Metric]:
        leader, trouble = self._office.leader, self._office.election.trouble
        reachable = not (trouble or (leader and leader.state.store.trouble))
        broken_pins = len(leader.planning.summary.broken_pins) if leader else 0
        return list(gauges(self._source.read(), reachable, broken_pins))


def gauges(reading: Reading, etcd_reachable: bool, broken_pins: int) -> Iterator[Metric]:
    """All that one coordinator reports."""
    yield _one("leader", "1 while this coordinator leads.", reading.leads)
    yield _one("etcd_reachable", "1 while this coordinator can use etcd.", etcd_reachable)
    if not reading.leads:
        return
    status, topology = reading.status, reading.topology
    yield _one("leader_epoch", "The epoch of the leadership.", status.leader_epoch)
    yield _one("converged", "1 while every domain has confirmed a current plan.", status.converged)
    yield _one("problems", "Problems that 'trunkline status' lists.", len(status.problems))
    yield _one("hosts", "Known hosts.", status.hosts)
    yield _one("flows", "Tracked flows.", len(reading.flows))
    yield _one("broken_pins", "Pins whose path cannot be used.", broken_pins)
    for name, things in (("switches", topology.switches), ("links", topology.links)):
        counts = Counter(thing.state for thing in things)
        by_state = {(state.value,): counts[state] for state in Condition}
        yield _many(name, f"Known {name}, by state.", ["state"], by_state)
    yield from _of_plan(status)
    yield from _of_domains(status.domains)
    yield from _of_trunks([link for link in topology.links if link.trunk])


def _of_plan(status: Status) -> Iterator[Metric]:
    yield _one("plan_number", "The number of the plan in force.", status.plan)
    yield _many("policy", "1 for the policy in force.", ["policy"], {(status.policy,): 1})
    yield _one("max_utilization", "The fullest link's load over capacity.", status.max_utilization)
    if status.lower_bound is not None:
        yield _one("plan_lower_bound", "A utilization that no plan can beat.", status.lower_bound)
    figures = {(name,): value for name, value in sorted(status.figures.items())[:MAX_FIGURES]}
    yield _many("plan_figure", "What the policy reports of its plan.", ["figure"], figures)


def _of_domains(domains: tuple[DomainStatus, ...]) -> Iterator[Metric]:
    masters = {(d.name, d.master): 1 for d in domains if d.master}
    yield _many("master", "1 for each domain's master.", ["domain", "controller"], masters)
    for name, meaning, values in (
        ("has_master", "1 while the domain has a master.", [bool(d.master) for d in domains]),
        ("standbys", "Controllers ready to take over.", [len(d.standbys) for d in domains]),
        ("listed_switches", "Switches in the domain.", [d.listed_switches for d in domains]),
        ("connected_switches", "Those connected to its master.", [d.switches for d in domains]),
    ):
        by_domain = {(d.name,): value for d, value in zip(domains, values, strict=True)}
        yield _many(f"domain_{name}", meaning, ["domain"], by_domain)


def _of_trunks(trunks: list[LinkView]) -> Iterator[Metric]:
    loads_bps, capacities_bps, down = {}, {}, {}
    for link in trunks:
        a, b = str(link.a), str(link.b)
        loads_bps[a, b], loads_bps[b, a] = link.forward_bps, link.reverse_bps
        capacities_bps[a, b] = capacities_bps[b, a] = link.capacity_bps
        down[a, b] = link.state is Condition.DOWN
    ends = ["src", "dst"]
    yield _many("trunk_load_bps", "Traffic on one direction of a trunk.", ends, loads_bps)
    yield _many("trunk_capacity_bps", "Capacity of one direction of a trunk.", ends, capacities_bps)
    yield _many("trunk_down", "1 while the trunk has failed, once for both directions.", ends, down)


def _one(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"trunkline_{name}", meaning, float(value))


def _many(name: str, meaning: str, labels: list[str], values: Mapping[_Labels, float]) -> Metric:
    family = GaugeMetricFamily(f"trunkline_{name}", meaning, labels=labels)
    for key, value in values.items():
        family.add_metric([printable(part) for part in key], float(value))
    return family
