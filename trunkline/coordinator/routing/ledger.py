"""A goal's labels, each kept for as long as something leads to it, and what has changed in them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

from trunkline.coordinator.routing.goal import Node
from trunkline.model.forwarding import ARRIVED


class Ledger:
    """Counts the uses of each label. That finds every unused one, as labels form no cycle."""

    def __init__(self) -> None:
        self.labels: dict[int, Node] = {}
        self.count_by_switch: Counter[int] = Counter()
        self._uses = {ARRIVED: 1}
        self._maybe_unused: list[int] = []
        self._written: dict[int, Node] = {}
        self._removed: set[int] = set()

    def put(self, name: int, node: Node) -> None:
        """Add a label or change its backups, after the labels that it leads to."""
        old = self.labels.get(name)
        if node == old:
            return
        self.labels[name] = self._written[name] = node
        self.use(_onward(node))
        if old is None:
            self._uses[name] = 0
            self.count_by_switch[node[0]] += 1
        else:
            self.release(_onward(old))

    def use(self, names: Iterable[int]) -> None:
        """Count one more use of each."""
        for name in names:
            self._uses[name] += 1

    def release(self, names: Iterable[int]) -> None:
        """Count one use less. A label stays until the next sweep, in case it is wanted again."""
        for name in names:
            self._uses[name] -= 1
            if not self._uses[name]:
                self._maybe_unused.append(name)

    def sweep(self) -> list[int]:
        """Remove the labels that have lost their last use, and return their names."""
        swept = []
        while self._maybe_unused:
            name = self._maybe_unused.pop()
            if self._uses.get(name) == 0:
                node = self.labels.pop(name)
                del self._uses[name]
                self._written.pop(name, None)
                self.count_by_switch[node[0]] -= 1
                self.release(_onward(node))
                swept.append(name)
        self._removed.update(swept)
        return swept

    def take_changes(self) -> tuple[dict[int, Node], frozenset[int]]:
        """The labels written and those removed since the last call."""
        written, removed = self._written, frozenset(self._removed.difference(self._written))
        self._written, self._removed = {}, set()
        return written, removed


def _onward(node: Node) -> Iterator[int]:
    for primary, backup in node[3]:
        yield primary[2]
        if backup is not None:
            yield backup[2]
