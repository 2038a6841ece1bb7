"""A large plan's routes as arrays, which can be checked and loaded without a tuple for each."""

from __future__ import annotations

from collections.abc import ItemsView, Iterable, Iterator, KeysView, Mapping, Sequence, ValuesView
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise, repeat
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from trunkline.model.plan import Pair, Route
from trunkline.model.topology import Port
from trunkline.model.traffic import BEST_EFFORT, Demand
from trunkline.policies.graph import Floats, Indices, cells_of, rates_by_cell

_T = TypeVar("_T", Pair, Route)

#: Routes are gone through this many at a time, which bounds the memory that it takes.
BATCH = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class RouteTable(Mapping[Pair, tuple[Route, ...]]):
    """Best effort's routes. The first look at any of them makes the tuples of all.

    The arrays have an entry for each route, and the routes of one pair are next to each other.
    ``src`` and ``dst`` are positions in ``dpids``. A route's path is ``links``, which are positions
    in ``ports``, from its entry in ``starts`` up to the next entry.
    """

    dpids: Sequence[int]
    ports: Sequence[Port]
    src: Indices
    dst: Indices
    share: Floats
    starts: Indices
    links: NDArray[np.int32]

    def __getitem__(self, pair: Pair) -> tuple[Route, ...]:
        return self._routes[pair]

    def __iter__(self) -> Iterator[Pair]:
        return iter(self._routes)

    def __len__(self) -> int:
        return len(self.firsts)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def keys(self) -> KeysView[Pair]:
        """The pairs."""
        return self._routes.keys()

    def values(self) -> ValuesView[tuple[Route, ...]]:
        """The routes of each pair."""
        return self._routes.values()

    def items(self) -> ItemsView[Pair, tuple[Route, ...]]:
        """Each pair and its routes."""
        return self._routes.items()

    @cached_property
    def firsts(self) -> Indices:
        """The first route of each pair."""
        return np.flatnonzero(np.diff(self._cells, prepend=-1))

    def batches(self) -> Iterator[tuple[slice, NDArray[np.int32], Indices]]:
        """Some of the routes at a time, with their links end to end and their lengths."""
        for first in range(0, len(self.share), BATCH):
            starts = self.starts[first : first + BATCH + 1]
            yield slice(first, first + BATCH), self.links[starts[0] : starts[-1]], np.diff(starts)

    def serves(self, demands: Sequence[Demand]) -> NDArray[np.bool_]:
        """Whether each demand has a route."""
        return np.isin(cells_of(self.dpids, demands), self._cells)

    def loads_bps(self, demands: Sequence[Demand]) -> Floats:
        """The load that these demands put on each of ``ports``."""
        rates_bps = rates_by_cell(self.dpids, demands)[self._cells] * self.share
        loads_bps = np.zeros(len(self.ports))
        for routes, links, lengths in self.batches():
            loads_bps += np.bincount(links, np.repeat(rates_bps[routes], lengths), len(self.ports))
        return loads_bps

    @property
    def _cells(self) -> Indices:
        return self.dst * (len(self.dpids) + 1) + self.src

    @cached_property
    def _routes(self) -> dict[Pair, tuple[Route, ...]]:
        ports = np.fromiter(self.ports, object, len(self.ports))
        routes: list[Route] = []
        for batch, links, lengths in self.batches():
            hops, ends = tuple(ports[links].tolist()), np.cumsum(lengths).tolist()
            paths = map(hops.__getitem__, map(slice, [0, *ends], ends))
            routes += made(Route, zip(paths, self.share[batch].tolist(), strict=True))
        dpids = np.fromiter(self.dpids, object, len(self.dpids))
        src, dst = (dpids[end[self.firsts]].tolist() for end in (self.src, self.dst))
        # In order of path, so that routes which have not changed compare equal.
        choices = (
            (routes[first],) if last - first == 1 else tuple(sorted(routes[first:last]))
            for first, last in pairwise([*self.firsts.tolist(), len(routes)])
        )
        return dict(zip(made(Pair, zip(src, dst, repeat(BEST_EFFORT))), choices, strict=True))


def made(kind: type[_T], values: Iterable[tuple[object, ...]]) -> Iterator[_T]:
    """Named tuples without their Python constructor, which takes most of the time of making one."""
    return map(tuple.__new__, repeat(kind), values)
