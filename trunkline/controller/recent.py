"""A cache whose size follows what is in use.

Audits read every entry in turn. A cache of fixed size would miss each of them once the tables
outgrow it, and until then would keep filling with the entries of hosts and flows long gone.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from time import monotonic
from typing import TypeVar

_K = TypeVar("_K", bound=Hashable)
_V = TypeVar("_V")

#: A result is kept for at least this long after its last use: longer than from audit to audit.
#: Audits of large tables come less often, so each result adds a little.
GENERATION_S, _S_PER_RESULT = 15.0, 0.002
_MAX_GENERATION = 1 << 19


class Recent(dict[_K, _V]):
    """The results of a function, looked up by its argument."""

    def __init__(self, compute: Callable[[_K], _V]) -> None:
        self._compute = compute
        self._older: dict[_K, _V] = {}
        self._begun_s = monotonic()

    def __missing__(self, key: _K) -> _V:
        lasts_s = GENERATION_S + _S_PER_RESULT * len(self)
        if monotonic() - self._begun_s > lasts_s or len(self) >= _MAX_GENERATION:
            self._older, self._begun_s = dict(self), monotonic()
            self.clear()
        self[key] = value = self._older.pop(key) if key in self._older else self._compute(key)
        return value
