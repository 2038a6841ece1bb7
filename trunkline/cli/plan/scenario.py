"""What there is to plan: a network and its demands, from files or from the coordinator."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from trunkline.cli.connection import connect
from trunkline.cli.topology_options import open_topology
from trunkline.files.decoding import write_text
from trunkline.files.demands import read_demands
from trunkline.files.gravity import gravity_demands
from trunkline.files.names import SwitchNames
from trunkline.files.node_link import to_node_link
from trunkline.files.units import parse_number
from trunkline.files.wording import quoted
from trunkline.model.errors import InputError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Plan, Situation
from trunkline.model.text import counted
from trunkline.model.topology import Network, Port
from trunkline.model.traffic import Demand
from trunkline.policies.evaluate import max_utilization
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import Registry


@dataclass(frozen=True)
class Scenario:
    """A situation, with what is needed to show it to people."""

    title: str
    situation: Situation
    names: SwitchNames
    positions: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()

    def link_ends(self, port: Port) -> tuple[str, str]:
        """The names of a link's ends, with their ports if it has a parallel link."""
        network, titles = self.situation.network, self.names.titles
        far = network.links[port].dst
        if sum(link.dst.switch == far.switch for link in network.links_from[port.switch]) == 1:
            return titles[port.switch], titles[far.switch]
        return f"{titles[port.switch]}:{port.number}", f"{titles[far.switch]}:{far.number}"


def from_file(
    source: str, capacity: str | None, demands: str | None, encoding: str | None
) -> Scenario:
    """A topology with the demands asked for: by default its own, or else the gravity model's."""
    read = open_topology(source, capacity, encoding)
    situation = Situation(read.network, read.demands)
    scenario = Scenario(read.name, situation, read.names, read.positions, read.assumed)
    return _with_demands(scenario, demands or ("dataset" if read.demands else "gravity"), encoding)


def from_live(
    config: Path | None, coordinator: str | None, demands: str | None, encoding: str | None
) -> Scenario:
    """The running network with its intent, and by default its measured traffic."""
    with connect(config, coordinator) as client:
        situation = client.snapshot()
    scenario = Scenario("live network", situation, SwitchNames(situation.network))
    if demands is None or demands == "dataset":
        return scenario
    return _with_demands(scenario, demands, encoding)


def _with_demands(scenario: Scenario, source: str, encoding: str | None) -> Scenario:
    network = scenario.situation.network
    assumed: tuple[str, ...] = ()
    if source == "dataset":
        demands = scenario.situation.demands
        if not demands:
            raise InputError(
                f"{scenario.title} comes with no demands; give --demands a CSV file, or gravity"
            )
    elif source == "gravity":
        demands = gravity_demands(network)
        assumed = (
            "gravity demands, scaled so that least-hop routes about fill the fullest link; "
            "--demands and --load change them",
        )
        edges = len(network.edge_switches)
        if apart := (edges * (edges - 1) - len(demands)) // 2:
            assumed += (f"no demand for {counted(apart, 'pair')} of switches that no path joins",)
    else:
        read = read_demands(Path(source), scenario.names, encoding)
        demands, assumed = read.demands, read.assumed
    # Measured flows and pinned traffic are part of the demands that these replace.
    situation = replace(
        scenario.situation,
        network=_with_edges(network, demands),
        demands=demands,
        flows=(),
        pinned_bps={},
    )
    return replace(scenario, situation=situation, assumed=scenario.assumed + assumed)


def _with_edges(network: Network, demands: tuple[Demand, ...]) -> Network:
    """A demand shows that its ends have hosts, whatever the topology says."""
    if len(network.edge_switches) == len(network.switches):
        return network
    ends = {dpid for demand in demands for dpid in (demand.src, demand.dst)}
    switches = {
        d: replace(s, has_edge=s.has_edge or d in ends) for d, s in network.switches.items()
    }
    return Network(switches, network.links)


def parse_load(text: str) -> float:
    """The utilization that ``--load`` asks for."""
    try:
        percent = parse_number(text.strip().removesuffix("%"))
    except InputError:
        percent = 0.0
    # Without the sign, 0.6 is more likely to be a slip for 60 than a wish for 0.6 %.
    if not (0.001 if "%" in text else 1) <= percent <= 10_000:
        raise InputError(
            f"--load: {quoted(text)} is not a percentage; write one such as 60 or 0.5%"
        )
    return percent / 100


def scaled(scenario: Scenario, utilization: float, registry: Registry) -> Scenario:
    """Scale all traffic so that the best plan found fills the fullest link this far."""
    situation = scenario.situation
    afresh = replace(situation, previous=Plan())
    best = make_plan(afresh, PolicyChoice("balanced"), registry, all_pairs=False)
    reached = max_utilization(afresh, best)
    if reached < 1e-30:
        raise InputError("--load: no traffic crosses a link, so none can be scaled; give --demands")
    factor = utilization / reached
    situation = replace(
        situation,
        demands=tuple(
            Demand(d.src, d.dst, d.rate_bps * factor, d.traffic_class) for d in situation.demands
        ),
        flows=tuple(replace(flow, rate_bps=flow.rate_bps * factor) for flow in situation.flows),
        pinned_bps={name: rate_bps * factor for name, rate_bps in situation.pinned_bps.items()},
    )
    note = f"demands times {factor:.4g}, so that balanced reaches {utilization:.1%}"
    if best.lower_bound is not None:
        note += f" and no plan beats {best.lower_bound * factor:.1%}"
    return replace(scenario, situation=situation, assumed=(*scenario.assumed, note))


def save(scenario: Scenario, path: Path) -> None:
    """Write the network and its demands as a file that ``trunkline plan`` reads."""
    situation = scenario.situation
    document = to_node_link(situation.network, situation.demands, scenario.positions)
    write_text(path, json.dumps(document, indent=1) + "\n")
