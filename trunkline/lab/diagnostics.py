"""A report on a lab, for finding out why something in it went wrong."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from trunkline.model.errors import TrunklineError

if TYPE_CHECKING:
    from trunkline.lab.lab import Lab

_LOG_LINES = 60
_SWITCHES = 20


def log_tail(log: str, lines: int) -> str:
    """The end of a log."""
    return "\n".join(log.splitlines()[-lines:])


def describe(lab: Lab) -> str:
    """As much as can be learned. It works on a lab in any state."""
    parts = []
    try:
        for title, text in _sections(lab):
            parts.append(f"--- {title}\n{text.rstrip()}")
    except TrunklineError as error:
        parts.append(f"--- no more: {error}")
    return "\n".join(parts)


def _sections(lab: Lab) -> Iterator[tuple[str, str]]:
    for path in sorted(lab.directory.glob("*.log")):
        # Every switch retries every absent controller once a second.
        lines = [line for line in lab.log(path.stem).splitlines() if "|rconn|" not in line]
        if lines:
            ours = not path.name.startswith(("ovs", "etcd"))
            yield path.name, "\n".join(lines[-(_LOG_LINES if ours else _LOG_LINES // 5) :])
    yield "processes", ", ".join(f"{name} {state}" for name, state in lab.control.states().items())
    faults = lab.network.faults()
    yield "faults", str(faults)
    alive = sorted(set(lab.blueprint.switches) - faults.killed)
    for dpid in alive[:_SWITCHES]:
        yield f"switch {dpid}", lab.ofctl("dump-flows", dpid) + lab.ofctl("dump-groups", dpid)
    if len(alive) > _SWITCHES:
        yield "switches", f"{len(alive) - _SWITCHES} more are not shown"
