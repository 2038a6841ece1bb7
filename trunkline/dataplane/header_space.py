"""Sets of packet headers, exact for every test that a network makes.

The values of each field fall into *atoms*: values that no test tells apart. A set is a reduced,
ordered decision diagram that branches on the atoms of one field at each node. Nodes are shared,
so a set is an integer, and two sets are equal when their integers are.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple, NewType, TypeVar

from trunkline.dataplane.notation import FIELD_BITS
from trunkline.dataplane.switch import Packet
from trunkline.model.tables import Field, Match

Headers = NewType("Headers", int)
NOTHING, EVERYTHING = Headers(0), Headers(1)

#: A field comes after those that say whether a packet has it. The sender's address is first, so
#: that fixing it takes one step. Services come before prefixes, because they part an access list
#: into short ones, while prefixes overlap and multiply.
_FIRST_FIELDS = (
    *("eth_src", "eth_dst", "eth_type", "ip_proto", "icmpv6_type", "arp_op"),
    *("tcp_dst", "udp_dst", "sctp_dst"),
)
#: Each is a truth table: bit 2a + b says whether a packet is in the result.
_BOTH, _EITHER, _ONLY_FIRST = 0b1000, 0b1110, 0b0100

_K = TypeVar("_K")
_Masked = tuple[int, int]


class _Atoms:
    """The atoms of one field. A set of them is an integer with a bit for each."""

    def __init__(self, name: str, tests: set[Field]) -> None:
        exact = {test.value for test in tests if test.mask is None}
        self._masked = sorted((value, mask) for _, value, mask in tests if mask is not None)
        widest = max((test.value | (test.mask or 0)).bit_length() for test in tests)
        every_bit = (1 << FIELD_BITS.get(name, widest + 1)) - 1
        #: One value of each atom.
        self.values = sorted(exact)
        self._exact = {value: 1 << index for index, value in enumerate(self.values)}
        self._by_passed: dict[frozenset[_Masked], int] = {}
        for value, free, passed in _blocks(0, every_bit, self._masked, frozenset()):
            spare = next((v for v in _members(value, free) if v not in exact), None)
            if spare is not None and passed not in self._by_passed:
                self._by_passed[passed] = 1 << len(self.values)
                self.values.append(spare)
        self.all = (1 << len(self.values)) - 1

    def of(self, value: int) -> int:
        """The atom of a value."""
        return self._exact.get(value) or self._by_passed.get(
            frozenset(test for test in self._masked if value & test[1] == test[0]), 0
        )

    def passing(self, test: Field) -> int:
        """The atoms whose values pass a test."""
        if test.mask is None:
            return self._exact[test.value]
        return sum(1 << i for i, value in enumerate(self.values) if value & test.mask == test.value)


def _blocks(
    value: int, free: int, tests: list[_Masked], passed: frozenset[_Masked]
) -> Iterator[tuple[int, int, frozenset[_Masked]]]:
    """Halve the values with these free bits until each test holds for all of a block or none."""
    possible = [(wanted, mask) for wanted, mask in tests if not (wanted ^ value) & mask & ~free]
    undecided = [test for test in possible if test[1] & free]
    passed = passed.union(test for test in possible if not test[1] & free)
    if not undecided:
        yield value, free, passed
        return
    bit = 1 << (max(mask & free for _, mask in undecided).bit_length() - 1)
    for half in (value | bit, value):
        yield from _blocks(half, free & ~bit, undecided, passed)


def _members(value: int, free: int) -> Iterator[int]:
    """A block's values, the highest first."""
    chosen = free
    while chosen:
        yield value | chosen
        chosen = (chosen - 1) & free
    yield value


class _Node(NamedTuple):
    level: int
    #: Each child once, with the atoms that lead to it. Together they cover the field.
    edges: tuple[tuple[Headers, int], ...]


class HeaderSpace:
    """The sets that can be made from the tests of some matches."""

    def __init__(self, matches: Iterable[Match]) -> None:
        tests: defaultdict[str, set[Field]] = defaultdict(set)
        for test in {test for match in matches for test in match}:
            tests[test.name].add(test)
        self._names = [name for name in _FIRST_FIELDS if name in tests]
        self._names += sorted(tests.keys() - _FIRST_FIELDS)
        self._levels = {name: level for level, name in enumerate(self._names)}
        self._atoms = [_Atoms(name, tests[name]) for name in self._names]
        self._nodes = [_Node(len(self._names), ())] * 2
        self._numbers: dict[_Node, Headers] = {}
        self._results: dict[tuple[int, Headers, Headers], Headers] = {}
        self._matching: dict[Match, Headers] = {}

    def matching(self, match: Match) -> Headers:
        """The packets that pass every test of a match."""
        if (result := self._matching.get(match)) is None:
            result = EVERYTHING
            for test in sorted(match, key=lambda test: -self._levels[test.name]):
                level = self._levels[test.name]
                atoms = self._atoms[level].passing(test)
                edges = {NOTHING: self._atoms[level].all & ~atoms, EVERYTHING: atoms}
                result = self.both(self._node(level, edges), result)
            self._matching[match] = result
        return result

    def both(self, a: Headers, b: Headers) -> Headers:
        """The intersection."""
        return self._combine(_BOTH, a, b)

    def either(self, a: Headers, b: Headers) -> Headers:
        """The union."""
        return self._combine(_EITHER, a, b)

    def without(self, a: Headers, b: Headers) -> Headers:
        """The difference."""
        return self._combine(_ONLY_FIRST, a, b)

    def union(self, sets: Iterable[Headers]) -> Headers:
        """The union of any number of sets."""
        return reduce(self.either, sets, NOTHING)

    def first_match(self, ranks: Sequence[Mapping[_K, Headers]]) -> dict[_K, Headers]:
        """The packets that each key gets, if every rank takes its packets from the later ones."""
        if len(ranks) < 2:
            return {key: headers for rank in ranks for key, headers in rank.items() if headers}
        # By halves, so that a long list does not rebuild one large set for each of its entries.
        middle = len(ranks) // 2
        parts = self.first_match(ranks[:middle])
        taken = self.union(parts.values())
        for key, headers in self.first_match(ranks[middle:]).items():
            if left := self.without(headers, taken):
                parts[key] = self.either(parts.get(key, NOTHING), left)
        return parts

    def sent_by(self, headers: Headers, eth_src: int) -> Headers:
        """What the other fields must be for a packet from this address to be in the set."""
        level, edges = self._nodes[headers]
        if level != self._levels.get("eth_src"):
            return headers
        atom = self._atoms[level].of(eth_src)
        return next(child for child, atoms in edges if atoms & atom)

    def correction(self, headers: Headers, packet: Packet) -> tuple[str, int] | None:
        """The first field that keeps a packet out of a non-empty set, and a value that fits."""
        while headers != EVERYTHING:
            level, edges = self._nodes[headers]
            name, field = self._names[level], self._atoms[level]
            atom = field.of(packet.get(name, 0))
            headers = next((child for child, atoms in edges if atoms & atom), NOTHING)
            if headers == NOTHING:
                fitting = sum(atoms for child, atoms in edges if child != NOTHING)
                return name, field.values[(fitting & -fitting).bit_length() - 1]
        return None

    def _combine(self, operation: int, a: Headers, b: Headers) -> Headers:
        if a == b or a <= EVERYTHING or b <= EVERYTHING:
            # The result then depends on one set at most: see what it is outside and inside it.
            varying = max(a, b)
            outside = operation >> (2 * (a == EVERYTHING) + (b == EVERYTHING)) & 1
            inside = operation >> (2 * (a != NOTHING) + (b != NOTHING)) & 1
            if inside == outside:
                return Headers(inside)
            if inside:
                return varying
        if (result := self._results.get((operation, a, b))) is not None:
            return result
        first, second = self._nodes[a], self._nodes[b]
        level = min(first.level, second.level)
        whole = self._atoms[level].all
        edges: dict[Headers, int] = {}
        for left, ours in first.edges if first.level == level else ((a, whole),):
            for right, theirs in second.edges if second.level == level else ((b, whole),):
                if shared := ours & theirs:
                    child = self._combine(operation, left, right)
                    edges[child] = edges.get(child, 0) | shared
        result = self._results[operation, a, b] = self._node(level, edges)
        return result

    def _node(self, level: int, edges: dict[Headers, int]) -> Headers:
        node = _Node(level, tuple(sorted(edge for edge in edges.items() if edge[1])))
        if len(node.edges) == 1:
            return node.edges[0][0]
        if node not in self._numbers:
            self._numbers[node] = Headers(len(self._nodes))
            self._nodes.append(node)
        return self._numbers[node]
