"""A plan, or a comparison of plans, as JSON. Rates are in Mbit/s."""

from __future__ import annotations

import json
import math
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from trunkline.cli.plan.scenario import Scenario
from trunkline.cli.plan.study import Outcome, Study
from trunkline.model.topology import Path
from trunkline.model.traffic import BEST_EFFORT, Demand


def print_study(scenario: Scenario, study: Study) -> None:
    """Print one policy's plan, with its links and routes."""
    fields = {**_summary(scenario, study), "assumed": scenario.assumed}
    sys.stdout.writelines(_with_routes(fields, scenario, study.outcome))
    sys.stdout.write("\n")


def print_comparison(
    scenario: Scenario, studies: Sequence[Study], skipped: Mapping[str, str], with_routes: bool
) -> None:
    """Print the policies' plans, best first."""
    head = json.dumps({"assumed": scenario.assumed, "skipped": skipped})
    sys.stdout.write(f'{head[:-1]}, "policies": [')
    for index, study in enumerate(studies):
        fields = _summary(scenario, study)
        sys.stdout.write(",\n" if index else "\n")
        sys.stdout.writelines(
            _with_routes(fields, scenario, study.outcome) if with_routes else [json.dumps(fields)]
        )
    sys.stdout.write("\n]}\n")


def _summary(scenario: Scenario, study: Study) -> dict[str, object]:
    outcome, plan, titles = study.outcome, study.outcome.plan, scenario.names.titles
    network = outcome.situation.network

    def demand_fields(demand: Demand) -> dict[str, object]:
        return {"src": titles[demand.src], "dst": titles[demand.dst], "rate": demand.rate_bps / 1e6}

    def nodes(path: Path) -> list[str]:
        return [titles[dpid] for dpid in network.nodes(path)]

    fields: dict[str, object] = {
        "policy": study.choice.name,
        "options": dict(study.choice.options),
        "max_utilization": outcome.max_utilization,
        "lower_bound": plan.lower_bound,
        "mean_hops": outcome.mean_hops,
        "mean_delay_ms": outcome.mean_delay_s * 1e3,
        "planning_s": round(outcome.planning_s, 3),
        "asleep": [nodes((port,)) for port in outcome.asleep],
        "figures": {key: value for key, value in plan.figures.items() if math.isfinite(value)},
        "notes": plan.notes,
        "unrouted": [demand_fields(demand) for demand in outcome.unrouted],
        "flows": [{"flow": str(key), "nodes": nodes(path)} for key, path in plan.flows.items()],
        "pins": [{"name": name, "nodes": nodes(pin.path)} for name, pin in plan.pins.items()],
        "broken_pins": dict(plan.broken_pins),
        "links": [
            {
                "src": titles[port.switch],
                "dst": titles[link.dst.switch],
                "port": port.number,
                "capacity": link.capacity_bps / 1e6,
                "load": outcome.loads_bps[port] / 1e6,
                "utilization": outcome.utilization[port],
            }
            for port, link in network.links.items()
        ],
    }
    if study.failure:
        down = study.failure.switches
        gone = [d for d in scenario.situation.demands if d.src in down or d.dst in down]
        fields |= {
            "failure": study.failure.title,
            "max_utilization_before": study.utilization_before,
            "gone": [demand_fields(demand) for demand in gone],
            "failures": [
                {"failure": failure, "max_utilization": utilization, "unrouted_rate": cut_bps / 1e6}
                for cut_bps, utilization, failure in study.damages
            ],
        }
    return fields


def _with_routes(
    fields: Mapping[str, object], scenario: Scenario, outcome: Outcome
) -> Iterator[str]:
    """An object in pieces, one route to a line. Routes are formatted here from names that are
    escaped once, because a large plan has millions of hops and would not fit in memory twice.
    """
    network = outcome.situation.network
    names = {dpid: json.dumps(title) for dpid, title in scenario.names.titles.items()}
    name_at = {port: names[port.switch] for port in network.links}.__getitem__
    ends = {port: (port.switch, link.dst.switch) for port, link in network.links.items()}
    cables = Counter(ends.values())
    parallel = {port for port in ends if cables[ends[port]] > 1}

    def path_text(path: Path, share: float, dst: str) -> str:
        text = f'{{"nodes": [{", ".join(map(name_at, path))}, {dst}], "share": {float(share)}'
        if parallel and not parallel.isdisjoint(path):
            text += f', "ports": {[port.number for port in path]}'
        return text + "}"

    yield "{"
    for key, value in fields.items():
        yield f'\n"{key}": {json.dumps(value)},'
    yield '\n"routes": ['
    separator = "\n"
    for demand, routes in outcome.routed():
        if routes:
            dst, kind = names[demand.dst], demand.traffic_class
            of_class = "" if kind == BEST_EFFORT else f', "class": {json.dumps(kind)}'
            paths = ", ".join([path_text(path, share, dst) for path, share in routes])
            yield (
                f'{separator}{{"src": {names[demand.src]}, "dst": {dst}{of_class}, '
                f'"rate": {demand.rate_bps / 1e6}, "paths": [{paths}]}}'
            )
            separator = ",\n"
    yield "\n]}"
