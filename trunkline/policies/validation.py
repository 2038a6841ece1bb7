"""Checks what a policy returned before any of it is used."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, repeat
from operator import eq, itemgetter
from typing import TypeVar

import numpy as np

from trunkline.model.plan import Pair, Plan, Route, Situation
from trunkline.model.topology import Network, Path, Port
from trunkline.model.traffic import BEST_EFFORT, FlowKey
from trunkline.policies.drains import islands
from trunkline.policies.graph import Floats, Graph, Indices
from trunkline.policies.route_table import BATCH, RouteTable

T = TypeVar("T")

_SHARE_TOLERANCE = 1e-6


class InvalidPlanError(Exception):
    """A plan is unfit for use. The message says how."""


def validated(situation: Situation, result: object) -> Plan:
    """The policy's part of ``result``, in plain types that pickle, or InvalidPlanError."""
    plan = _expect(result, Plan, "the result")
    network = situation.network
    for name in ("routes", "flows", "figures"):
        if not isinstance(getattr(plan, name), Mapping):
            raise InvalidPlanError(f"{name} is {reprlib.repr(getattr(plan, name))}, not a dict")
    asleep = _asleep(network, plan.asleep)

    awake = Graph(network.without(asleep))
    table = plan.routes if _is_sound_table(awake, plan.routes) else None

    routes = dict(plan.routes if table is None else {})
    if not _all_plain(network, routes):
        routes = {pair: _routes(network, pair, given) for pair, given in routes.items()}
    ends = list(chain.from_iterable(map(repeat, routes, map(len, routes.values()))))
    owners: list[Pair | FlowKey] = [*ends]
    paths: list[Path] = list(map(itemgetter(0), chain.from_iterable(routes.values())))
    flows = {flow.key: flow for flow in situation.flows}
    for key, path in plan.flows.items():
        if _expect(key, FlowKey, "a key of flows") not in flows:
            raise InvalidPlanError(f"it places {key}, which is not one of the situation's flows")
        owners.append(key)
        ends.append(Pair(flows[key].src, flows[key].dst))
        paths.append(path)

    for start in range(0, len(paths), BATCH):
        batch = slice(start, start + BATCH)
        if not _all_sound(awake, ends[batch], paths[batch]):
            for owner, pair, path in zip(owners[batch], ends[batch], paths[batch], strict=True):
                _check_path(network, asleep, owner, pair, path)

    if not isinstance(plan.notes, tuple | list):
        raise InvalidPlanError(f"notes is {reprlib.repr(plan.notes)}, not a tuple of strings")
    return Plan(
        routes=routes if table is None else table,
        flows=dict(plan.flows),
        asleep=asleep,
        lower_bound=None if plan.lower_bound is None else _number(plan.lower_bound, "lower_bound"),
        figures={
            _expect(name, str, "a figure's name"): _number(value, f"the figure {name}")
            for name, value in plan.figures.items()
        },
        notes=tuple(_expect(note, str, "a note") for note in plan.notes),
        memory=plan.memory,
    )


def _expect(value: object, kind: type[T], what: str) -> T:
    if not isinstance(value, kind):
        raise InvalidPlanError(f"{what} is {reprlib.repr(value)}, not a {kind.__name__}")
    return value


def _number(value: object, what: str) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not math.isfinite(value):
        raise InvalidPlanError(f"{what} is {reprlib.repr(value)}, not a finite number")
    return float(value)


def _name(owner: Pair | FlowKey) -> str:
    if isinstance(owner, Pair):
        return f"a route from {owner.src} to {owner.dst}"
    return f"the path of {owner}"


def _all_plain(network: Network, routes: Mapping[Pair, tuple[Route, ...]]) -> bool:
    """Whether `_routes` would pass all these as they are; many times faster than asking it."""
    if _types(routes) != {Pair} or _types(routes.values()) != {tuple} or not all(routes.values()):
        return False
    src, dst, classes = zip(*routes, strict=True)
    if {*src, *dst}.difference(network.switches) or any(map(eq, src, dst)):
        return False
    if set(classes) != {BEST_EFFORT} or _types(chain.from_iterable(routes.values())) != {Route}:
        return False
    given = list(map(itemgetter(1), chain.from_iterable(routes.values())))
    counts = np.fromiter(map(len, routes.values()), np.intp)
    return _types(given) == {float} and _add_up(np.array(given), np.cumsum(counts) - counts)


def _add_up(shares: Floats, firsts: Indices) -> bool:
    totals = np.add.reduceat(shares, firsts)
    return bool((shares > 0).all() and (np.abs(totals - 1) <= _SHARE_TOLERANCE).all())


def _is_sound_table(awake: Graph, table: object) -> bool:
    """Whether these are routes in arrays that pass every check. If not, the tuples tell why."""
    if not isinstance(table, RouteTable) or not _add_up(table.share, table.firsts):
        return False
    node = np.array([awake.node.get(dpid, -1) for dpid in table.dpids], dtype=np.intp)
    link = np.array([awake.index.get(port, -1) for port in table.ports], dtype=np.intp)
    return all(
        _all_joined(awake, node[table.src[routes]], node[table.dst[routes]], link[links], lengths)
        for routes, links, lengths in table.batches()
    )


def _types(values: Iterable[object]) -> set[type]:
    return set(map(type, values))


def _routes(network: Network, pair: Pair, given: object) -> tuple[Route, ...]:
    """A pair's routes, less those with no share. Their paths are checked later, all at once."""
    src, dst, traffic_class = _expect(pair, Pair, "a key of routes")
    if src not in network.switches or dst not in network.switches or src == dst:
        raise InvalidPlanError(f"{_name(pair)} does not join two switches of the network")
    if traffic_class != BEST_EFFORT:
        raise InvalidPlanError(f"{_name(pair)} names a class; write Pair(src, dst)")
    if isinstance(given, Route) or not isinstance(given, tuple | list):
        raise InvalidPlanError(f"{_name(pair)} is {reprlib.repr(given)}, not a tuple of Routes")
    routes = []
    total = 0.0
    for route in given:
        path, written = _expect(route, Route, _name(pair))
        if (share := _number(written, f"the share of {_name(pair)}")) < 0:
            raise InvalidPlanError(f"the share of {_name(pair)} is {share}, not from 0 to 1")
        if share:
            routes.append(Route(path, share))
            total += share
    if abs(total - 1) > _SHARE_TOLERANCE:
        raise InvalidPlanError(f"the shares from {src} to {dst} add up to {total:.7g}, not 1")
    return tuple(routes)


def _all_sound(awake: Graph, ends: Sequence[Pair], paths: Sequence[Path]) -> bool:
    """Whether `_check_path` would pass all these paths; many times faster than asking it."""
    if _types(paths) != {tuple} or _types(chain.from_iterable(paths)) != {Port}:
        return False
    try:
        links, lengths = awake.flatten(paths)
    except (KeyError, TypeError):
        return False
    src = np.array([awake.node[pair.src] for pair in ends])
    dst = np.array([awake.node[pair.dst] for pair in ends])
    return _all_joined(awake, src, dst, links, lengths)


def _all_joined(awake: Graph, src: Indices, dst: Indices, links: Indices, lengths: Indices) -> bool:
    """Whether each path leads from its ``src`` to its ``dst``, and to no switch twice."""
    if not lengths.all() or links.min() < 0:
        return False
    last = np.cumsum(lengths) - 1
    heads = awake.head[links]
    expected_tails = np.roll(heads, 1)
    expected_tails[last - lengths + 1] = src
    offsets = np.arange(len(lengths)) * len(awake.dpids)
    visits = np.sort(np.concatenate([offsets + src, np.repeat(offsets, lengths) + heads]))
    return bool(
        (awake.tail[links] == expected_tails).all()
        and (heads[last] == dst).all()
        and np.diff(visits).all()
    )


def _check_path(
    network: Network, asleep: frozenset[Port], owner: Pair | FlowKey, ends: Pair, path: Path
) -> None:
    name = _name(owner)
    visited = [ends.src]
    for port in _expect(path, tuple, f"the list of ports of {name}"):
        _check_port(network, port, f"a hop of {name}")
        if port in asleep:
            raise InvalidPlanError(f"{name} uses the link at {port}, which the plan puts to sleep")
        if port.switch != visited[-1]:
            raise InvalidPlanError(f"{name} leaves by {port} when it is at switch {visited[-1]}")
        reached = network.links[port].dst.switch
        if reached in visited:
            raise InvalidPlanError(f"{name} loops: it comes to switch {reached} twice")
        visited.append(reached)
    if visited[-1] != ends.dst or not path:
        raise InvalidPlanError(f"{name} ends at switch {visited[-1]}, not at {ends.dst}")


def _check_port(network: Network, value: object, what: str) -> None:
    port = _expect(value, Port, what)
    if not all(isinstance(part, int | np.integer) for part in port) or port not in network.links:
        raise InvalidPlanError(f"{what} is {port}, where the network has no usable link")


def _asleep(network: Network, given: object) -> frozenset[Port]:
    """Both ends of each sleeping link."""
    if not isinstance(given, frozenset | set | tuple | list):
        raise InvalidPlanError(f"asleep is {reprlib.repr(given)}, not a set of Ports")
    for port in given:
        _check_port(network, port, "a sleeping port")
    asleep = frozenset(end for p in given for end in (network.links[p].src, network.links[p].dst))
    if asleep:
        before, after = islands(network), islands(network.without(asleep))
        first: dict[frozenset[int], int] = {}
        for dpid in network.edge_switches:
            other = first.setdefault(before[dpid], dpid)
            if after[dpid] != after[other]:
                raise InvalidPlanError(f"its sleeping links cut switch {dpid} off from {other}")
    return asleep
