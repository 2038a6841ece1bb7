"""Reads demands from CSV, as people and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from trunkline.files.decoding import MIB, Guess, TextFile, read_text
from trunkline.files.names import SwitchNames
from trunkline.files.units import MAX_RATE_BPS, parse_rate
from trunkline.files.wording import listed, quoted
from trunkline.model.errors import InputError
from trunkline.model.text import counted
from trunkline.model.traffic import Demand

MAX_DEMANDS_BYTES = 64 * MIB
MAX_TITLE_LINES = 50

_DELIMITERS = ",;\t|"
_COLUMNS = {"src": "src", "source": "src", "from": "src"}
_COLUMNS |= {"dst": "dst", "destination": "dst", "dest": "dst", "target": "dst", "to": "dst"}
_RATE_HEADING = re.compile(r"(?:rate|demand)(?:[ _(\[]+(?:in )?([^)\]]+)[)\]]?)?", re.IGNORECASE)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman")
_ASIAN_CODE_PAGES = ("cp932", "gb18030", "cp949", "cp950")
# A mark that is followed by exactly three digits could also group thousands.
_DECIMAL = r"[{0}](?![0-9]{{3}}(?![0-9]))[0-9]|(?<![0-9.,])(?:0|[0-9]{{4,}})[{0}][0-9]"
_MAYBE_THOUSANDS = re.compile(r"\s*\+?[1-9][0-9]{0,2}\.[0-9]{3}(?![0-9,eE])")


@dataclass(frozen=True, slots=True)
class DemandFile:
    """One demand for each pair of switches with traffic, and what was assumed."""

    demands: tuple[Demand, ...]
    assumed: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class _Header:
    line: int
    delimiter: str
    cells: list[str]
    columns: tuple[int, int, int]
    bare_bps: float


def read_demands(path: Path, names: SwitchNames, encoding: str | None = None) -> DemandFile:
    """Read a file with the columns ``src``, ``dst`` and ``rate``. Rows for one pair add up."""
    file = read_text(path, MAX_DEMANDS_BYTES, encoding)
    if file.guess:
        file = file.recoded(_likeliest_code_page(file.guess, names))
    header = _find_header(file)
    rows, comments = _rows(file, header, names)
    if not rows:
        raise file.error(header.line, "no demand follows the header; add rows of src, dst, rate")
    mark = _decimal_mark("\n".join(row[3] for row in rows))
    find = cache(names.find)
    rates: dict[tuple[int, int], float] = {}
    for line, src, dst, rate in rows:
        try:
            pair = find(src), find(dst)
            rates[pair] = rates.get(pair, 0.0) + _rate_bps(rate, header, mark)
        except InputError as error:
            unsure = file.guess and not (src + dst + rate).isascii()
            hint = " (the file is not UTF-8; --encoding names its code page)" if unsure else ""
            raise file.error(line, f"{error}{hint}") from None

    assumed = []
    if others := [c for i, c in enumerate(header.cells) if c and i not in header.columns]:
        assumed.append(f"ignored these columns of {file.name}: {listed(others)}")
    if comments:
        lines = listed(map(str, comments), most=5)
        assumed.append(f"took these lines of {file.name} as comments, for their '#': {lines}")
    if repeated := len(rows) - len(rates):
        assumed.append(f"added {counted(repeated, 'row')} to an earlier one for the same pair")
    if local := [names.titles[src] for (src, dst), rate in rates.items() if src == dst and rate]:
        assumed.append(f"left out the demand from a node to itself at {listed(local, most=5)}")
    demands = (Demand(src, dst, rate) for (src, dst), rate in rates.items() if src != dst and rate)
    return DemandFile(tuple(demands), tuple(assumed))


def _likeliest_code_page(guess: Guess, names: SwitchNames) -> str:
    """The topology settles the code page: the right one spells its names."""
    telling = [title.casefold() for title in names.titles.values() if not title.isascii()]
    sample = b"\n".join(set(re.findall(rb"[^,;\t\n]+", guess.data)))

    def names_spelled(code_page: str) -> int:
        text = sample.decode(code_page, errors="replace").casefold()
        return sum(title in text for title in telling)

    return max((guess.encoding, *_CODE_PAGES, *_ASIAN_CODE_PAGES), key=names_spelled)


def _find_header(file: TextFile) -> _Header:
    for number, line in enumerate(file.text.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES], 1):
        for delimiter in _DELIMITERS:
            text = line[:10_000].lstrip("#")
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            if header := _header(file, number, delimiter, [cell.strip() for cell in cells]):
                return header
    raise file.error(
        1, "no header names the columns src, dst and rate; start with the line src,dst,rate"
    )


def _header(file: TextFile, line: int, delimiter: str, cells: list[str]) -> _Header | None:
    meanings = ["rate" if _RATE_HEADING.fullmatch(c) else _COLUMNS.get(c.lower()) for c in cells]
    if not {"src", "dst", "rate"} <= set(meanings):
        return None
    for column in ("src", "dst", "rate"):
        if meanings.count(column) > 1:
            raise file.error(line, f"two columns both give the {column}; remove or rename one")
    src, dst, rate = map(meanings.index, ("src", "dst", "rate"))
    unit = _RATE_HEADING.sub(r"\1", cells[rate])
    try:
        bare_bps = parse_rate(f"1 {unit}")
    except InputError:
        raise file.error(
            line, f"{quoted(unit)} is not a unit of bits per second; write 'rate (Mbit/s)'"
        ) from None
    return _Header(line, delimiter, cells, (src, dst, rate), bare_bps)


def _rows(
    file: TextFile, header: _Header, names: SwitchNames
) -> tuple[list[tuple[int, str, str, str]], list[int]]:
    """The line, source, destination and rate of each row; and the comments that look like rows.

    Those are reported, since a spreadsheet's ``#N/A`` starts like a comment.
    """
    rows, comments = [], []
    titles = set(names.titles.values())
    body = "".join(file.text.split("\n", header.line)[header.line :])
    reader = csv.reader(io.StringIO(body), delimiter=header.delimiter, skipinitialspace=True)
    src, dst, rate = header.columns
    needed = max(header.columns) + 1
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    line = header.line + 1
    try:
        for cells in reader:
            if cells and cells[0].startswith("#") and cells[0].strip() not in titles:
                if len(cells) >= needed:
                    comments.append(line)
            elif "".join(cells).strip():
                if len(cells) > width and "".join(cells[width:]).strip():
                    raise file.error(
                        line,
                        f"the row has more cells than the header's {width}; "
                        f"quote a value that holds {quoted(header.delimiter)}",
                    )
                if len(cells) < needed or not (cells[src] and cells[dst] and cells[rate]):
                    raise file.error(
                        line,
                        f"{quoted(header.delimiter.join(cells))} lacks src, dst or rate; "
                        "complete the row, or remove it",
                    )
                rows.append((line, cells[src], cells[dst], cells[rate]))
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise file.error(line, f"this is not valid CSV ({error}); check the quotes") from None
    return rows, comments


def _decimal_mark(column: str) -> str | None:
    """The decimal mark that the rates show, if they show one and only one."""
    shown = [mark for mark in ".," if mark in column and re.search(_DECIMAL.format(mark), column)]
    return shown[0] if len(shown) == 1 else None


def _rate_bps(text: str, header: _Header, mark: str | None) -> float:
    # Semicolons are the sign of a locale whose decimal mark may be the comma.
    if mark is None and header.delimiter == ";" and _MAYBE_THOUSANDS.match(text):
        raise InputError(
            f"the point in {quoted(text)} may mark decimals or thousands; "
            f"write {text.replace('.', '')}, or give it a fourth decimal"
        )
    # Plain numbers are nearly all of a large file, and the full parser takes ten times as long.
    plain = mark != "," and text.isascii() and text.replace(".", "", 1).isdigit()
    if plain and (rate_bps := float(text) * header.bare_bps) <= MAX_RATE_BPS:
        return rate_bps
    return parse_rate(text, bare_bps=header.bare_bps, decimal_mark=mark)
