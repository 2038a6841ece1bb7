"""Draws each link in the colour of its utilization, with one panel for each policy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from trunkline.cli.plan.scenario import Scenario
from trunkline.cli.plan.study import Study
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.text import printable
from trunkline.model.topology import Link, Port

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_FORMATS = (".png", ".svg", ".pdf")
_MOST_LABELS = 60
_PANEL_INCHES = 6.5
_LANE = 0.004  # of the drawing's extent, between the two directions of a link

# A point is a complex number, which turns a quarter circle when multiplied by 1j.
_Points = dict[int, complex]


def check_target(path: Path) -> None:
    """Refuse before planning what would fail after it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot: cannot draw {printable(path.name)}; use .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise InputError(f"--plot: there is no folder {printable(str(path.parent))}; create it")
    if find_spec("matplotlib") is None:
        raise TrunklineError("--plot needs matplotlib; install trunkline[plan]")


def draw(scenario: Scenario, studies: Sequence[Study], path: Path) -> None:
    """Write the drawing. All panels share one colour scale."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    points = _layout(scenario)
    columns = math.ceil(math.sqrt(len(studies)))
    rows = math.ceil(len(studies) / columns)
    figure = Figure((_PANEL_INCHES * columns + 1.5, _PANEL_INCHES * rows), layout="constrained")
    fullest = max(study.outcome.max_utilization for study in studies)
    colours = ScalarMappable(Normalize(0, max(fullest, 1.0)), "turbo")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(studies))]
    for axes, study in zip(panels, studies, strict=True):
        _draw_panel(axes, scenario, study, points, colours)
    figure.colorbar(colours, ax=panels, shrink=0.6, format=PercentFormatter(1), label="utilization")
    figure.suptitle(scenario.title, parse_math=False)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(
            f"--plot: cannot write {printable(str(path))} ({error.strerror}); check the path"
        ) from None


def _layout(scenario: Scenario) -> _Points:
    """The stated positions, with each other switch among its neighbours; or a spring layout."""
    import networkx as nx

    network = scenario.situation.network
    graph: nx.Graph[int] = nx.Graph()
    graph.add_nodes_from(network.switches)
    graph.add_edges_from((link.src.switch, link.dst.switch) for link in network.links.values())
    stated = scenario.positions
    if len(set(stated.values())) * 2 <= len(graph):
        return {dpid: complex(*at) for dpid, at in nx.spring_layout(graph, seed=1).items()}
    points = {dpid: complex(*at) for dpid, at in stated.items()}
    missing = [dpid for dpid in graph if dpid not in points]
    points |= dict.fromkeys(missing, sum(points.values()) / len(points))
    for _ in range(50):
        for dpid in missing:
            if near := [points[far] for far in graph[dpid]]:
                points[dpid] = sum(near) / len(near)
    return points


def _lanes(scenario: Scenario, points: _Points) -> dict[Port, list[tuple[float, float]]]:
    """A line for each link direction, shifted to its right, and further for each parallel one."""
    spread = np.array(list(points.values()))
    lane = _LANE * max(np.ptp(spread.real), np.ptp(spread.imag))
    parallel: dict[tuple[int, int], list[Link]] = {}
    for link in scenario.situation.network.links.values():
        parallel.setdefault((link.src.switch, link.dst.switch), []).append(link)
    lines = {}
    for (src, dst), links in parallel.items():
        along = points[dst] - points[src]
        for rank, link in enumerate(links):
            shift = -1j * along / (abs(along) or 1) * lane * (2 * rank + 1)
            ends = (points[src] + shift, points[dst] + shift)
            lines[link.src] = [(end.real, end.imag) for end in ends]
    return lines


def _draw_panel(
    axes: Axes, scenario: Scenario, study: Study, points: _Points, colours: ScalarMappable
) -> None:
    from matplotlib.collections import LineCollection

    outcome, lanes = study.outcome, _lanes(scenario, points)
    small = len(points) <= _MOST_LABELS
    width = 2.2 if small else 1.0
    awake = [port for port in outcome.utilization if port not in outcome.plan.asleep]
    awake.sort(key=outcome.utilization.__getitem__)
    used = LineCollection([lanes[port] for port in awake], cmap=colours.cmap, norm=colours.norm)
    used.set(array=[outcome.utilization[port] for port in awake], linewidth=width)
    axes.add_collection(used)
    failed = [port for port in lanes if port not in outcome.utilization]
    for label, ports, style in (("asleep", outcome.plan.asleep, ":"), ("failed", failed, "--")):
        if lines := [lanes[port] for port in ports]:
            axes.add_collection(LineCollection(lines, colors="grey", linestyle=style, label=label))
            axes.legend(loc="lower left", frameon=False)
    spread = np.array(list(points.values()))
    axes.scatter(spread.real, spread.imag, s=24 if small else 3, color="black", zorder=3)
    for dpid, point in points.items() if small else ():
        axes.annotate(
            printable(scenario.names.titles[dpid][:30]),
            (point.real, point.imag),
            (4, 4),
            textcoords="offset points",
            fontsize=8,
            parse_math=False,
        )
    without = f" without {study.failure.title}" if study.failure else ""
    title = f"{study.choice.name}{without}: {outcome.max_utilization:.1%}"
    axes.set_title(printable(title), parse_math=False)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
