"""Reads GML, as networkx, yEd and the Topology Zoo write it."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from trunkline.files.decoding import TextFile
from trunkline.files.graph import MAX_DEPTH, Element, Graph
from trunkline.files.wording import quoted

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_CHARACTER_REFERENCE = re.compile(r"&#?\w{1,10};")
# networkx writes a list as a repeated key, and a list of one value after this marker.
_LIST_KEYS = ("pos", "power")
_LIST_MARKER = "_networkx_list_start"
_SINGLE_KEYS = ("id", "source", "target", "label", "name", "capacity", "delay", "dpid")


class _Entry(NamedTuple):
    key: str
    value: str | list[_Entry]
    line: int


def read_gml(file: TextFile) -> Graph:
    """Parse the one graph of a file."""
    graphs = [entry for entry in _entries(file, _tokens(file), []) if entry.key == "graph"]
    if len(graphs) != 1 or isinstance(entries := graphs[0].value, str):
        raise file.error(None, "GML holds one 'graph [ ... ]'; check that this file does")
    directed = any(entry[:2] == ("directed", "1") for entry in entries)
    graph = Graph()
    for entry in entries:
        if entry.key == "node":
            graph.nodes.append(_element(file, entry, ("id",), directed))
        elif entry.key == "edge":
            graph.edges.append(_element(file, entry, ("source", "target"), directed))
    return graph


def _tokens(file: TextFile) -> Iterator[tuple[str, int]]:
    line, counted = 1, 0
    for found in _TOKEN.finditer(file.text):
        line += file.text.count("\n", counted, found.start())
        counted = found.start()
        if not found[0].startswith("#"):
            yield found[0], line


def _entries(file: TextFile, tokens: Iterator[tuple[str, int]], opened: list[int]) -> list[_Entry]:
    """The entries up to the closing bracket. ``opened`` has the line of each open bracket."""
    if len(opened) > MAX_DEPTH:
        raise file.error(opened[-1], f"lists are nested over {MAX_DEPTH} deep; check the brackets")
    entries: list[_Entry] = []
    for key, line in tokens:
        if key == "]" and opened:
            return entries
        if not _KEY.fullmatch(key):
            raise file.error(
                line, f"{quoted(key)} stands where a key should; check the quotes and brackets"
            )
        token, _ = next(tokens, ("]", line))
        if token == "]":
            raise file.error(line, f"{quoted(key)} has no value; give one, quoted if it has spaces")
        value = _entries(file, tokens, [*opened, line]) if token == "[" else _text(token)
        entries.append(_Entry(key.lower(), value, line))
    if opened:
        raise file.error(opened[-1], "this '[' is never closed; check that the file is complete")
    return entries


def _text(token: str) -> str:
    return _CHARACTER_REFERENCE.sub(lambda found: html.unescape(found[0]), token.strip('"')).strip()


def _element(file: TextFile, entry: _Entry, id_keys: tuple[str, ...], directed: bool) -> Element:
    attributes: dict[str, str] = {}
    lists: dict[str, list[str]] = {}
    for key, value, line in entry.value if isinstance(entry.value, list) else ():
        if isinstance(value, list):
            if key == "graphics":
                drawn = {k: v for k, v, _ in value if k in ("x", "y") and isinstance(v, str)}
                attributes = drawn | attributes
        elif key in _LIST_KEYS:
            lists.setdefault(key, []).append("" if value == _LIST_MARKER else value)
        elif key in attributes and key in _SINGLE_KEYS:
            raise file.error(line, f"this {entry.key} has {key} twice; keep one")
        else:
            attributes[key] = value
    attributes |= {key: " ".join(values).strip() for key, values in lists.items()}
    for key in id_keys:
        if key not in attributes:
            raise file.error(entry.line, f"this {entry.key} has no {key}; add one")
    return Element(f":{entry.line}", tuple(attributes[k] for k in id_keys), attributes, directed)
