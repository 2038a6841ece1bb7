"""The options of ``trunkline plan``, and the order of its steps."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from trunkline.cli.connection import ConfigOption, CoordinatorOption
from trunkline.cli.output import EXPERIMENT_PANEL, JsonOption
from trunkline.cli.topology_options import TOPOLOGY_HELP, CapacityOption, EncodingOption
from trunkline.model.errors import InputError, TrunklineError

app = typer.Typer()


@app.command(rich_help_panel=EXPERIMENT_PANEL)
def plan(
    topology: Annotated[str | None, typer.Argument(help=TOPOLOGY_HELP)] = None,
    demands: Annotated[
        str | None,
        typer.Option(
            metavar="CSV|dataset|gravity",
            help="A file of src,dst,rate. By default the topology's own, or else gravity.",
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME|FILE.py",
            help="A policy or a plug-in file; balanced by default. Repeat it to compare.",
        ),
    ] = None,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An option of the policy.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Put all the policies side by side.")
    ] = False,
    fail: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SWITCH|A,B|worst",
            help="Plan again without a switch or a link; repeat it for several at once. "
            "worst, worst-link and worst-switch try every single failure.",
        ),
    ] = None,
    load: Annotated[
        str | None,
        typer.Option(
            metavar="PERCENT",
            help="Scale the demands so that the best possible maximum utilization is this.",
        ),
    ] = None,
    capacity: CapacityOption = None,
    encoding: EncodingOption = None,
    routes: Annotated[bool, typer.Option("--routes", help="List every route.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw link utilization: PNG, SVG or PDF.")
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the network and its demands as node-link JSON."),
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Plan a snapshot of the running network. Moves nothing.")
    ] = False,
    config: ConfigOption = None,
    coordinator: CoordinatorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Plan offline, without root or a network: how full would the links be?"""
    if live == (topology is not None):
        raise InputError("plan needs one network; give a topology, such as sndlib/geant, or --live")
    if live and capacity is not None:
        raise InputError("--capacity is for topology files; set live capacities under links")

    # The matrices are too small to gain from threads, which would spin between calls.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from trunkline.cli.plan import choices, document, drawing, report, scenario
    from trunkline.cli.plan.failures import parse_failures
    from trunkline.cli.plan.progress import Progress
    from trunkline.cli.plan.study import compare_policies, run_study
    from trunkline.policies.registry import Registry

    target = None if load is None else scenario.parse_load(load)
    if plot is not None:
        drawing.check_target(plot)
    registry = choices.live_registry(config, coordinator) if live else Registry()
    with _seldom_collecting(), Progress() as progress:
        progress.start("reading")
        if topology is None:
            given = scenario.from_live(config, coordinator, demands, encoding)
        else:
            given = scenario.from_file(topology, capacity, demands, encoding)
        running = given.situation.intent.policy
        chosen = choices.choose(registry, policy or [], option or [], compare, running)
        failures = parse_failures(fail or [], given)
        if target is not None:
            progress.start("finding the best possible utilization")
            given = scenario.scaled(given, target, registry)
        if save is not None:
            scenario.save(given, save)
        skipped: dict[str, str] = {}
        if len(chosen) == 1:
            studies = [run_study(given, chosen[0], registry, failures, progress)]
        else:
            studies, skipped = compare_policies(given, chosen, registry, failures, progress, routes)
        if plot is not None:
            progress.start("drawing")
            drawing.draw(given, studies, plot)
        progress.stop()

        if len(chosen) > 1 and as_json:
            document.print_comparison(given, studies, skipped, routes)
        elif len(chosen) > 1:
            report.show_comparison(given, studies, skipped, routes)
        elif as_json:
            document.print_study(given, studies[0])
        else:
            report.show_study(given, studies[0], routes)
    # Traffic that a --fail cuts off is the answer to the question, and no fault.
    if unrouted := max((study.unrouted_before for study in studies), key=len):
        raise TrunklineError(
            f"no route for {report.name_demands(given, unrouted)}; "
            "add the links that they need, or remove the demands"
        )


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """A large plan is millions of tuples with no cycles, which the collector would scan often."""
    usual = gc.get_threshold()
    gc.set_threshold(2_000_000, *usual[1:])
    try:
        yield
    finally:
        # Or the first collection would scan them all, only for the process to end.
        gc.freeze()
        gc.set_threshold(*usual)
