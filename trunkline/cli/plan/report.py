"""A plan, or a comparison of plans, for people."""

from __future__ import annotations

import heapq
import sys
from collections.abc import Mapping, Sequence

from trunkline.cli.output import bar, console, say, table
from trunkline.cli.plan.scenario import Scenario
from trunkline.cli.plan.study import Outcome, Study
from trunkline.files.wording import listed
from trunkline.model.text import counted, format_rate, printable
from trunkline.model.traffic import BEST_EFFORT, Demand

_FULLEST_SHOWN = 10
_FAILURES_SHOWN = 5


def show_study(scenario: Scenario, study: Study, with_routes: bool) -> None:
    """Print one policy's plan: its figures, its fullest links, and what has no route."""
    outcome = study.outcome
    _show_scenario(scenario)
    options = "".join(f" {key}={value}" for key, value in study.choice.options.items())
    say(f"Policy: {study.choice.name}{options}, planned in {outcome.planning_s:.2f} s")
    if study.failure:
        _show_failure(scenario, study)
    bound = outcome.plan.lower_bound
    proof = "" if bound is None else f" (no plan can beat {bound:.1%})"
    say(f"Maximum utilization: {outcome.max_utilization:.1%}{proof}", "bold")
    if overloaded := sum(utilization > 1 + 1e-6 for utilization in outcome.utilization.values()):
        say(
            f"Overloaded: {counted(overloaded, 'link direction')}; see --capacity and --load", "red"
        )
    say(f"Mean path: {outcome.mean_hops:.2f} hops, {outcome.mean_delay_s * 1e3:.2f} ms")
    _show_power(scenario, outcome)
    _show_remarks(scenario, outcome, "")
    _show_fullest(scenario, outcome)
    _show_damages(study)
    if with_routes:
        _show_routes(scenario, study)


def show_comparison(
    scenario: Scenario, studies: Sequence[Study], skipped: Mapping[str, str], with_routes: bool
) -> None:
    """Print one row for each policy, with its utilization as a multiple of the proven bound."""
    _show_scenario(scenario)
    # A bound holds for one network, and the worst failure may differ from policy to policy.
    bounds = {
        failure: max(s.outcome.plan.lower_bound or 0.0 for s in studies if s.failure == failure)
        for failure in {study.failure for study in studies}
    }
    rows = [_row(study, bounds[study.failure]) for study in studies]
    headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
    console.print(table(headings, ([row[heading] for heading in headings] for row in rows)))
    say()
    for study in studies:
        _show_remarks(scenario, study.outcome, f"{study.choice.name}: ")
    for name, reason in skipped.items():
        say(f"{name}: not run: {reason}", "yellow")
    for study in studies if with_routes else ():
        _show_routes(scenario, study)


def name_demands(scenario: Scenario, demands: Sequence[Demand]) -> str:
    """Count some demands, and name the largest of them."""
    titles = scenario.names.titles
    largest_first = sorted(demands, key=lambda demand: -demand.rate_bps)
    names = listed((f"{titles[d.src]} > {titles[d.dst]}" for d in largest_first), most=10)
    total = format_rate(sum(demand.rate_bps for demand in demands))
    return f"{counted(len(demands), 'demand')} of {total}: {names}"


def _row(study: Study, bound: float) -> dict[str, str]:
    outcome = study.outcome
    power_w = outcome.plan.figures.get("power_w")
    return {
        "policy": study.choice.name,
        "failure": study.failure.title if study.failure else "",
        ">before": f"{study.utilization_before:.1%}" if study.failure else "",
        ">max utilization": f"{outcome.max_utilization:.1%}",
        ">over bound": f"{outcome.max_utilization / bound:.2f}x" if bound else "",
        ">hops": f"{outcome.mean_hops:.2f}",
        ">delay": f"{outcome.mean_delay_s * 1e3:.2f} ms",
        ">no route": format_rate(outcome.unrouted_bps) if outcome.unrouted else "",
        ">asleep": str(len(outcome.asleep) or ""),
        ">modelled power": "" if power_w is None else f"{power_w:,.1f} W",
        ">time": f"{outcome.planning_s:.2f} s",
    }


def _show_scenario(scenario: Scenario) -> None:
    network, demands = scenario.situation.network, scenario.situation.demands
    say(
        f"{scenario.title}: {counted(len(network.switches), 'switch')}, "
        f"{counted(len(network.links) // 2, 'link')}, {counted(len(demands), 'demand')} "
        f"of {format_rate(sum(demand.rate_bps for demand in demands))} in all"
    )
    for assumption in scenario.assumed:
        say(f"Assumed: {assumption}", "dim")
    say()


def _show_failure(scenario: Scenario, study: Study) -> None:
    assert study.failure is not None
    which = f"Worst of {len(study.damages)} single failures" if study.damages[1:] else "Failure"
    say(f"{which}: {study.failure.title} (utilization was {study.utilization_before:.1%})")
    down = study.failure.switches
    if own := [d for d in scenario.situation.demands if d.src in down or d.dst in down]:
        say(f"Gone with the switch: {name_demands(scenario, own)}")


def _show_power(scenario: Scenario, outcome: Outcome) -> None:
    figures = outcome.plan.figures
    if "power_w" in figures and figures.get("awake_power_w"):
        power_w, awake_w = figures["power_w"], figures["awake_power_w"]
        gap = f", within {figures['gap']:.1%} of the least possible" if "gap" in figures else ""
        say(f"Modelled power: {power_w:,.1f} W{gap}")
        say(
            f"Modelled saving: {awake_w - power_w:,.1f} W ({1 - power_w / awake_w:.1%}) "
            f"of the {awake_w:,.1f} W with nothing asleep"
        )
    if outcome.asleep:
        names = listed(" - ".join(scenario.link_ends(port)) for port in outcome.asleep)
        say(f"Asleep: {counted(len(outcome.asleep), 'link')}: {names}")


def _show_remarks(scenario: Scenario, outcome: Outcome, prefix: str) -> None:
    if outcome.unrouted:
        say(f"{prefix}No route for {name_demands(scenario, outcome.unrouted)}", "red")
    for name, reason in outcome.plan.broken_pins.items():
        say(f"{prefix}Pin {name} is broken: {reason}", "yellow")
    for note in outcome.plan.notes:
        say(f"{prefix}Note: {note}")


def _show_fullest(scenario: Scenario, outcome: Outcome) -> None:
    used = {port: round(share, 6) for port, share in outcome.utilization.items() if share}
    rows = [
        (
            *scenario.link_ends(port),
            format_rate(outcome.loads_bps[port]),
            format_rate(outcome.situation.network.links[port].capacity_bps),
            bar(used[port]),
        )
        for port in heapq.nlargest(_FULLEST_SHOWN, used, key=used.__getitem__)
    ]
    if rows:
        say()
        console.print(table(("from", "to", ">load", ">capacity", "utilization"), rows))


def _show_damages(study: Study) -> None:
    """One stub would fill the list with failures that cut it off, so both kinds get their rows."""
    if len(study.damages) < 2:
        return
    cutting = [damage for damage in study.damages if damage.unrouted_bps]
    others = [damage for damage in study.damages if not damage.unrouted_bps]
    rows = [
        (failure, format_rate(unrouted_bps) if unrouted_bps else "", bar(utilization))
        for unrouted_bps, utilization, failure in cutting[:_FAILURES_SHOWN]
        + others[:_FAILURES_SHOWN]
    ]
    say()
    console.print(table(("failure", ">no route", "max utilization"), rows))
    say(f"{len(cutting)} of {len(study.damages)} failures leave traffic without a route.")


def _show_routes(scenario: Scenario, study: Study) -> None:
    """Plain lines, since a table of half a million rows takes minutes to lay out."""
    titles = {dpid: printable(title) for dpid, title in scenario.names.titles.items()}
    ends = {p: printable(scenario.link_ends(p)[0]) for p in study.outcome.situation.network.links}
    say()
    say(f"Routes of {study.choice.name}:")
    for demand, routes in study.outcome.routed():
        src, dst, kind = titles[demand.src], titles[demand.dst], demand.traffic_class
        of_class = "" if kind == BEST_EFFORT else f" ({printable(kind)})"
        lines = [f"{src} > {dst}{of_class}: {format_rate(demand.rate_bps)}\n"]
        lines += [
            f"  {share:6.1%}  {' > '.join(map(ends.__getitem__, path))} > {dst}\n"
            for path, share in routes
        ]
        sys.stdout.write("".join(lines))
