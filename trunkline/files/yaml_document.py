"""YAML as lists, mappings and strings, with the line that each stood on.

YAML's implicit types are left out, since they read ``0000000000000010`` as octal, ``1:3`` as 63
and ``no`` as false. Only a missing value, ``null`` and ``~`` are special: they give None.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import yaml

from trunkline.files.decoding import TextFile
from trunkline.files.wording import quoted

MAX_DEPTH = 20
MAX_VALUES = 200_000

#: The keys and list indexes that lead from the top of a document to a value.
Place = Sequence[str | int]

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")


@dataclass(slots=True)
class Node:
    """A value and its line. ``size`` and ``height`` count it as if aliases were written out."""

    value: Any
    line: int
    size: int = 1
    height: int = 0
    children: dict[str | int, tuple[int, Node]] = field(default_factory=dict)

    def line_of(self, place: Place) -> int:
        """The line of a value inside this one, or of the nearest one around it that exists."""
        line, node = self.line, self
        for step in place:
            if step not in node.children:
                break
            line, node = node.children[step]
        return line


def read_yaml(file: TextFile) -> Node:
    """Parse the one document of a file."""
    try:
        return _Builder(file).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        lines = file.text.rstrip("\n").split("\n")
        line = min(mark.line + 1, len(lines)) if mark else 1
        fix = "check the indentation, brackets and quotes"
        if "\t" in lines[line - 1]:
            fix = "indent with spaces, since YAML allows no tabs"
        elif "\xa0" in "".join(lines[max(line - 2, 0) : line]):
            fix = "replace the no-break space on this line or the one above with a plain one"
        elif error.context_mark and error.context_mark.line + 1 < line:
            fix += f" from line {error.context_mark.line + 1} on"
        raise file.error(line, f"this is not valid YAML ({error.problem}); {fix}") from None
    except yaml.reader.ReaderError:
        odd = yaml.reader.Reader.NON_PRINTABLE.search(file.text)
        line_number = file.line_at(odd.start()) if odd else None
        raise file.error(line_number, "YAML allows no control characters; remove them") from None
    except ValueError as error:
        raise file.error(None, f"this is not valid YAML ({error}); check its escapes") from None


class _Builder:
    """Builds nodes from the parser's events, so that limits apply before the input is expanded."""

    def __init__(self, file: TextFile) -> None:
        self._file = file
        self._events: Iterator[Any] = iter(yaml.parse(file.text, Loader=_LOADER))
        self._anchors: dict[str, Node] = {}
        self._values = 0

    def document(self) -> Node:
        root = Node(None, 1)
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._events), 0)
                if node.value is not None and root.value is not None:
                    raise self._file.error(
                        event.start_mark.line + 1 if event.start_mark else None,
                        "a second YAML document starts here; remove the '---'",
                    )
                root = root if node.value is None else node
        return root

    def _node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._file.error(
                    line, f"alias {quoted(event.anchor or '')} has no anchor above it; define one"
                )
            node = self._anchors[event.anchor]
            self._count(node.size, depth + node.height, line)
            return node
        if event.tag and not event.tag.endswith((":str", ":int", ":float", ":bool")):
            raise self._file.error(line, f"tag {quoted(event.tag)} has no meaning here; remove it")
        before = self._values
        self._count(1, depth, line)
        if isinstance(event, yaml.ScalarEvent):
            node = self._scalar(event, line)
        elif isinstance(event, yaml.SequenceStartEvent):
            items = list(self._items(depth))
            node = Node([item.value for item in items], line)
            node.children = {index: (item.line, item) for index, item in enumerate(items)}
        else:
            node = self._mapping(line, depth)
        node.size = self._values - before
        node.height = max((child.height + 1 for _, child in node.children.values()), default=0)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _count(self, values: int, depth: int, line: int) -> None:
        self._values += values
        if depth > MAX_DEPTH:
            raise self._file.error(
                line, f"values are nested over {MAX_DEPTH} deep; check the brackets"
            )
        if self._values > MAX_VALUES:
            raise self._file.error(
                line, f"the file has over {MAX_VALUES:,} values, aliases counted; shorten it"
            )

    def _scalar(self, event: yaml.ScalarEvent, line: int) -> Node:
        # Only values count: a legacy code page does no harm in a comment.
        guess = self._file.guess
        in_code_page = guess and guess.encoding != "utf-8" and not event.value.isascii()
        if in_code_page or "\ufffd" in event.value:
            raise self._file.error(
                line, f"{quoted(event.value)} is in an unknown code page; save the file as UTF-8"
            )
        return Node(None if not event.style and event.value in _NULLS else event.value, line)

    def _items(self, depth: int) -> Iterator[Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth + 1)

    def _mapping(self, line: int, depth: int) -> Node:
        children: dict[str | int, tuple[int, Node]] = {}
        items = self._items(depth)
        for key in items:
            if not isinstance(key.value, str):
                raise self._file.error(key.line, "a key must be a word; check the colons")
            if key.value in children:
                first = children[key.value][0]
                raise self._file.error(
                    key.line, f"key {quoted(key.value)} is already on line {first}; keep one"
                )
            children[key.value] = (key.line, next(items))
        if "<<" in children:
            merge_line, merged = children.pop("<<")
            many = isinstance(merged.value, list)
            for source in [node for _, node in merged.children.values()] if many else [merged]:
                if not isinstance(source.value, dict):
                    raise self._file.error(merge_line, "'<<' merges mappings; give it one")
                children |= {k: v for k, v in source.children.items() if k not in children}
        return Node({key: node.value for key, (_, node) in children.items()}, line, 1, 0, children)
