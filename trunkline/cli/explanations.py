"""How a trace and a verdict look on the terminal."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from trunkline.dataplane.drops import Cause
from trunkline.dataplane.trace import Trace, TraceHop, TracePath
from trunkline.dataplane.verdict import Verdict
from trunkline.model.text import counted, format_rate, printable

_SHOWN = 10
_HEADINGS = ("switch", "domain", "in", "out", "backup", "load", "delay")
_ENDINGS = {
    Cause.LOOP: "Looping",
    Cause.ASTRAY: "Gone astray",
    Cause.UNREADABLE: "Lost from sight",
    Cause.UNKNOWN_DESTINATION: "Not known to be delivered",
}


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def trace(traced: Trace, every_rule: bool = False) -> Iterator[Text]:
    """The packet, then each of its paths and how that ends."""
    receiver = f" to {traced.dst.mac} at {traced.dst.port}" if traced.dst else ""
    yield _line(traced.packet, "bold")
    yield _line(f"from {traced.src.mac} at {traced.src.port}{receiver}")
    for number, path in enumerate(traced.paths, 1):
        yield Text()
        if len(traced.paths) > 1:
            yield _line(f"Path {number}, for {path.share:.0%} of flows", "bold")
        if path.hops:
            yield from _hops(path.hops, every_rule)
        yield _ending(path, traced.flooded)
    yield from (_line(f"note: {note}", "yellow") for note in traced.notes)


def _hops(hops: Sequence[TraceHop], every_rule: bool) -> Iterator[Text]:
    """A row for each hop. Its rule is too long for a column, and gets a line of its own."""
    rows = [[printable(str(cell)) for cell in row] for row in (_HEADINGS, *map(_row, hops))]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    heading, *lines = ("   ".join(map(set_cell_size, row, widths)).rstrip() for row in rows)
    yield Text(heading, "bold")
    for hop, line in zip(hops, lines, strict=True):
        yield Text(line, "yellow" if hop.on_backup else "")
        for rule in hop.rules if every_rule and hop.rules else (hop.rule,):
            yield _line(f"    {rule}", "dim")


def _row(hop: TraceHop) -> tuple[object, ...]:
    load = delay = ""
    if hop.load_bps is not None and hop.capacity_bps:
        load = f"{hop.load_bps / hop.capacity_bps:.0%} of {format_rate(hop.capacity_bps)}"
    if hop.delay_s is not None:
        delay = f"{hop.delay_s * 1000:.1f} ms"
    backup = "in use" if hop.on_backup else hop.backup_port or ("none" if hop.peer else "")
    switch = f"{hop.switch} {hop.name}".rstrip()
    return switch, hop.domain, hop.in_port, hop.out_port or "-", backup, load, delay


def _ending(path: TracePath, flooded: bool) -> Text:
    if (drop := path.drop) is not None:
        how = _ENDINGS.get(drop.cause, "Dropped")
        place = "" if drop.cause is Cause.UNKNOWN_DESTINATION else f" at switch {drop.switch}"
        return _line(f"{how}{place}: {drop.reason}", "red")
    exits = ", ".join(map(str, path.exits)) or "no other port"
    return _line(f"{'Flooded to' if flooded else 'Delivered at'} {exits}", "green")


def verdict(found: Verdict) -> Iterator[Text]:
    """The verdict first, then each violation with its example, then what was left out."""
    scope = f"{counted(found.switches, 'switch')}, {counted(found.pairs, 'pair')} of hosts"
    if found.failures_tried:
        scope += f", {counted(found.failures_tried, 'link failure')}"
    if found.violations:
        yield _line(f"Failed: {counted(len(found.violations), 'violation')} ({scope})", "bold red")
    elif found.complete:
        yield _line(f"Verified: no violation ({scope})", "bold green")
    else:
        yield _line(f"Incomplete: no violation in what could be read ({scope})", "bold yellow")

    for each in found.violations[:_SHOWN]:
        yield Text()
        yield _line(
            f"{each.kind} at switch {each.switch}, for {counted(each.pairs, 'pair')}", "red"
        )
        yield _line(f"  {each.message}")
        yield _line(f"  {each.example.command}", "bold")
    if len(found.violations) > _SHOWN:
        yield Text(f"\n{len(found.violations) - _SHOWN} more are listed by --json.")
    if remarks := [_line(remark, "yellow") for remark in _remarks(found)]:
        yield from (Text(), *remarks)


def _remarks(found: Verdict) -> Iterator[str]:
    if found.unreadable:
        which = (
            f"switch{'es' if found.unreadable[1:] else ''} {', '.join(map(str, found.unreadable))}"
        )
        yield f"! {which} cannot be read, so nothing is proved of the packets that get there"
    for drained, how in ((False, "physically disconnected"), (True, "cut off by drains")):
        if pairs := [f"{p.a} and {p.b}" for p in found.disconnected if p.drained is drained]:
            more = f" and {len(pairs) - 1} more, which --json lists" if pairs[1:] else ""
            yield f"! {how}: {pairs[0]}{',' if more else ''}{more}"
    for name, reason in found.broken_pins.items():
        yield f"! pin {name} is broken, and was not checked: {reason}"
    for link in found.unprotected:
        yield f"! link {link.a}-{link.b} is unprotected: {link.reason}"
    yield from (f"note: {note}" for note in found.notes)
