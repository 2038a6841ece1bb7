"""The `balanced` policy beside the plain arc LP, with gravity demands between all pairs.

Times are processor time, which other work on the machine disturbs less than it does the clock.
"""

from __future__ import annotations

import argparse
import gc
import pickle
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import networkx as nx

from benchmarks.arc_lp import least_max_utilization
from benchmarks.cases import with_capacities
from benchmarks.figures import Report, Spread
from trunkline.files.gravity import gravity_demands
from trunkline.files.topology import read_topology
from trunkline.model.errors import TrunklineError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import Network
from trunkline.policies import balanced
from trunkline.policies.evaluate import max_utilization
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import Registry

T = TypeVar("T")

MEDIUM, LARGE = "gabriel/200/0", "gabriel/500/0"
FAILURES, DRIFTS = 21, 7


def add_arguments(parser: argparse._ArgumentGroup) -> None:
    """This benchmark's options."""
    parser.add_argument(
        "--topology",
        action="append",
        default=[],
        metavar="FILE",
        help="one more large network, such as the Topology Zoo's Kdl.graphml",
    )
    parser.add_argument("--capacities", choices=("equal", "mixed"), help="only one of the two")


def run(arguments: argparse.Namespace) -> bool:
    """Measure every figure with equal capacities, and with mixed ones."""
    report = Report()
    networks = {name: read_topology(name).network for name in (MEDIUM, LARGE, *arguments.topology)}
    for capacities in [arguments.capacities] if arguments.capacities else ["equal", "mixed"]:
        lp_s = 0.0
        for name, bare in networks.items():
            network = with_capacities(bare, mixed=capacities == "mixed")
            report.heading(f"{name}: {len(network.switches)} switches, {capacities} capacities")
            situation = Situation(network, gravity_demands(network))
            if name == MEDIUM:
                lp_s = _beside_the_lp(report, situation)
            else:
                _beside_its_bound(report, situation, lp_s)
    return report.holds


def _beside_the_lp(report: Report, situation: Situation) -> float:
    optimum, lp = _timed(lambda: least_max_utilization(situation.network, situation.demands), 1)
    report.figure("arc LP", lp, "s")
    plan, cold = _timed(lambda: _plan(situation), 5)
    report.figure("policy", cold, "s")
    report.figure("LP / policy", lp / cold, "x", at_least=15)
    above = max_utilization(situation, plan) / optimum - 1
    report.figure("above the optimum", 100 * above, "%", at_most=3)
    _describe(report, plan)
    ready, cold_ready = _timed(lambda: _for_rollout(situation), 3)
    report.figure("policy, checked and spelt out for a rollout", cold_ready, "s")
    command = Spread.of(_command(situation.network)[0] for _ in range(5))
    report.figure("trunkline plan", command, "s")
    report.figure("LP / trunkline plan", lp / command, "x", at_least=15)

    draw, network = random.Random(0), situation.network
    situation = replace(situation, previous=pickle.loads(pickle.dumps(plan)))
    ports = draw.sample(list(network.links), FAILURES)
    failed = [replace(situation, network=network.without([port])) for port in ports]
    _replan(report, "a link fails", failed, cold)
    warm_ready = Spread.of(
        _timed(lambda each=each: _for_rollout(replace(each, previous=ready)), 1)[1].median
        for each in failed
    )
    report.figure("  checked and spelt out: cold / warm", cold_ready / warm_ready, "x")
    _replan(report, "demands drift", [_drifted(situation, draw) for _ in range(DRIFTS)], cold)
    return lp.median


def _beside_its_bound(report: Report, situation: Situation, lp_s: float) -> None:
    plan, cold = _timed(lambda: _plan(situation), 2)
    report.figure("policy", cold, "s")
    report.figure("policy / LP for 200 switches", cold / Spread.of([lp_s]), "x", at_most=1)
    report.figure("above its bound", _gap_percent(situation, plan), "%", at_most=5)
    _describe(report, plan)
    elapsed_s, peak_bytes = _command(situation.network)
    report.figure("trunkline plan", elapsed_s, "s")
    report.figure("trunkline plan / LP for 200 switches", elapsed_s / lp_s, "x", at_most=1)
    report.figure("peak memory of trunkline plan", peak_bytes / 1e9, "GB", at_most=2)


def _replan(report: Report, event: str, situations: list[Situation], cold: Spread) -> None:
    times_s, gaps = [], []
    for situation in situations:
        plan, warm = _timed(lambda situation=situation: _plan(situation), 1)
        times_s.append(warm.median)
        gaps.append(_gap_percent(situation, plan))
    report.figure(f"{event}: cold / warm", cold / Spread.of(times_s), "x", at_least=5)
    report.figure(f"{event}: above its bound", Spread.of(gaps), "%", at_most=3)


def _drifted(situation: Situation, draw: random.Random) -> Situation:
    """Each ingress's demands change together, by up to 10 %. Changes by pair would cancel out."""
    factor = {dpid: draw.uniform(0.9, 1.1) for dpid in situation.network.switches}
    demands = (replace(d, rate_bps=d.rate_bps * factor[d.src]) for d in situation.demands)
    return replace(situation, demands=tuple(demands))


def _describe(report: Report, plan: Plan) -> None:
    paths = [route.path for routes in plan.routes.values() for route in routes]
    report.figure("routes per pair", len(paths) / len(plan.routes))
    # With demand between all pairs, every suffix of a route is itself a route.
    report.figure("most labels on a switch", max(Counter(p[0].switch for p in paths).values()))
    report.figure("memory, pickled", len(pickle.dumps(plan.memory)) / 1e3, "kB")


def _plan(situation: Situation) -> Plan:
    return balanced.plan(situation, balanced.Options())


def _for_rollout(situation: Situation) -> Plan:
    return make_plan(situation, PolicyChoice("balanced"), Registry())


def _gap_percent(situation: Situation, plan: Plan) -> float:
    assert plan.lower_bound
    return 100 * (max_utilization(situation, plan) / plan.lower_bound - 1)


def _timed(work: Callable[[], T], runs: int) -> tuple[T, Spread]:
    """The result and its time. The collector is paused, as the planner pauses it for a policy."""
    times_s = []
    gc.disable()
    try:
        for _ in range(runs):
            start_s = time.process_time()
            result = work()
            times_s.append(time.process_time() - start_s)
    finally:
        gc.enable()
    return result, Spread.of(times_s)


def _command(network: Network) -> tuple[float, int]:
    """The seconds and the peak bytes of `trunkline plan` on this network, from start to exit."""
    graph: nx.MultiGraph[int] = nx.MultiGraph()
    graph.add_nodes_from(network.switches)
    for link in network.links.values():
        if link.src < link.dst:
            graph.add_edge(link.src.switch, link.dst.switch, capacity=link.capacity_bps / 1e6)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "network.graphml")
        nx.write_graphml(graph, file)
        start_s = _children_s()
        command = [sys.executable, "-m", "trunkline", "plan", str(file), "--policy", "balanced"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            peak_bytes = _peak_bytes(process)
        if process.returncode:
            raise TrunklineError(f"trunkline plan ended with status {process.returncode}")
        return _children_s() - start_s, peak_bytes


def _children_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _peak_bytes(process: subprocess.Popen[bytes]) -> int:
    """Wait for the process. Its ``ru_maxrss`` would count this one's memory too."""
    peak_kib = 0
    while process.poll() is None:
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                peak_kib = int(line.split()[1])
        time.sleep(0.01)
    return 1024 * peak_kib
