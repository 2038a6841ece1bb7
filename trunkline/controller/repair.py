"""Routes that a controller makes by itself, while it has no coordinator.

A branch whose primary and backup are both dead gets a new backup: a path through this controller's
switches to a *later* point of the same route. Every repair moves a packet onward along the route
that it was on, so the repairs of different controllers cannot combine into a loop.
"""

from __future__ import annotations

import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace

from trunkline.model.forwarding import (
    ARRIVED,
    REPAIR_LABELS,
    Branch,
    Hop,
    Label,
    Purpose,
    Share,
    Split,
    SwitchPlan,
    Target,
)
from trunkline.model.topology import Port

#: A label outlives its last use by this long, for the packets that are still on their way.
LINGER_S = 1.0


class Repairs:
    """The repair labels that one controller has given out."""

    def __init__(self) -> None:
        self._numbers: defaultdict[int, dict[Label, int]] = defaultdict(dict)
        self._used_s: dict[tuple[int, Label], float] = {}
        self._cursor = itertools.cycle(REPAIR_LABELS)

    def __bool__(self) -> bool:
        return bool(self._used_s)

    def apply(
        self,
        plans: Mapping[int, SwitchPlan],
        links: Mapping[Port, Port],
        dead: Mapping[int, Collection[int]],
        edges: Collection[int],
        holds: Callable[[int, int], bool],
        now_s: float,
    ) -> dict[int, SwitchPlan]:
        """The plans with their repairs, and with routes between ``edges`` that have none.

        ``links`` are the working links among the switches. A repair is put to use only once
        ``holds`` says that each of its switches has its label, so call again when that changes.
        """
        neighbours: defaultdict[int, list[tuple[Port, int]]] = defaultdict(list)
        for port, peer in sorted(links.items()):
            neighbours[port.switch].append((port, peer.switch))

        def lay(path: list[tuple[Port, int]], label: int) -> Hop | None:
            """The first hop of a path that ends in ``label``, if the rest is in place."""
            ready = True
            for port, switch in reversed(path[1:]):
                entry = Label(Purpose.DETOUR, (Branch(Hop(port.number, switch, label)),))
                if (number := self._number(port.switch, entry, now_s)) is None:
                    return None
                label, ready = number, ready and holds(port.switch, number)
            return Hop(path[0][0].number, path[0][1], label) if ready else None

        repaired = dict(plans)
        for dpid, plan in plans.items():
            if not dead.get(dpid) and dpid not in edges:
                continue
            paths = _paths_from(dpid, neighbours)

            def mend(branch: Branch, dpid: int = dpid, paths: _Paths = paths) -> Branch:
                if any(hop and hop.port not in dead.get(dpid, ()) for hop in branch):
                    return branch
                for hop in filter(None, branch):
                    ahead = [point for point in _ahead(plans, hop) if paths.get(point[0])]
                    if ahead:
                        switch, label = ahead[-1]
                        return Branch(branch.primary, lay(paths[switch], label) or branch.backup)
                return branch

            labels = {
                number: label._replace(branches=tuple(map(mend, label.branches)))
                for number, label in plan.labels.items()
            }
            routes = dict(plan.routes)
            for egress in edges if dpid in edges else ():
                if Target(egress) in routes or not paths.get(egress):
                    continue
                if hop := lay(paths[egress], ARRIVED):
                    first = self._number(dpid, Label(Purpose.DETOUR, (Branch(hop),)), now_s)
                    if first is not None:
                        routes[Target(egress)] = Split((Share(first, 1),))
            if labels != plan.labels or routes != plan.routes:
                repaired[dpid] = replace(plan, labels=labels, routes=routes)

        for (dpid, label), used_s in list(self._used_s.items()):
            if now_s - used_s > LINGER_S:
                del self._used_s[dpid, label], self._numbers[dpid][label]
        for dpid, numbers in self._numbers.items():
            if numbers and dpid in repaired:
                own = {number: label for label, number in numbers.items()}
                repaired[dpid] = replace(repaired[dpid], labels={**repaired[dpid].labels, **own})
        return repaired

    def _number(self, dpid: int, label: Label, now_s: float) -> int | None:
        numbers = self._numbers[dpid]
        if label not in numbers:
            if len(numbers) == len(REPAIR_LABELS):
                return None
            taken = set(numbers.values())
            numbers[label] = next(number for number in self._cursor if number not in taken)
        self._used_s[dpid, label] = now_s
        return numbers[label]


_Paths = dict[int, list[tuple[Port, int]]]


def _paths_from(start: int, neighbours: Mapping[int, list[tuple[Port, int]]]) -> _Paths:
    """Least-hop paths, each as its ports and the switches that they lead to."""
    paths: _Paths = {start: []}
    queue = deque([start])
    while queue:
        here = queue.popleft()
        for port, there in neighbours.get(here, ()):
            if there not in paths:
                paths[there] = [*paths[here], (port, there)]
                queue.append(there)
    return paths


def _ahead(plans: Mapping[int, SwitchPlan], hop: Hop) -> Iterator[tuple[int, int]]:
    """The switches and labels that follow a hop, as far as we know them or up to a flood."""
    for _ in plans:
        if hop.switch not in plans:
            return
        label = plans[hop.switch].labels.get(hop.label)
        if label is None and hop.label != ARRIVED:
            return
        yield hop.switch, hop.label
        if label is None or label.purpose is Purpose.FLOOD:
            return
        hop = label.branches[0].primary
