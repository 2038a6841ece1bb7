"""Reads GraphML, as networkx, yEd and the Topology Zoo write it."""

from __future__ import annotations

from xml.parsers import expat

from trunkline.files.decoding import TextFile
from trunkline.files.graph import MAX_DEPTH, Element, Graph
from trunkline.files.wording import quoted
from trunkline.model.errors import InputError


def read_graphml(file: TextFile) -> Graph:
    """Parse the one graph of a file."""
    return _Reader(file).read()


class _Reader:
    def __init__(self, file: TextFile) -> None:
        self._file = file
        self._text = file.text.lstrip()
        self._skipped_lines = file.line_at(len(file.text) - len(self._text)) - 1
        # The text is decoded already, so whatever encoding it declares no longer applies.
        self._parser = expat.ParserCreate("utf-8")
        self._graph = Graph()
        self._tags: list[str] = []
        self._owners: list[Element] = []
        self._key_names: dict[str, str] = {}
        self._key: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._characters: list[str] = []
        self._data_name = ""
        self._directed: bool | None = None

    def read(self) -> Graph:
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._characters.append
        self._parser.StartDoctypeDeclHandler = self._doctype
        try:
            self._parser.Parse(self._text.encode(), True)
        except expat.ExpatError as error:
            raise self._file.error(
                error.lineno + self._skipped_lines,
                f"this is not valid XML ({expat.ErrorString(error.code)}); "
                "check that the file is complete, and that & is written &amp;",
            ) from None
        for kind, elements in (("node", self._graph.nodes), ("edge", self._graph.edges)):
            for element in elements:
                element.attributes = self._defaults[kind] | element.attributes
        return self._graph

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def _error(self, message: str) -> InputError:
        return self._file.error(self._line, message)

    def _doctype(self, _name: str, _system: str | None, _public: str | None, subset: bool) -> None:
        if subset:
            raise self._error("XML entities are not expanded; remove the DOCTYPE's declarations")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        parent = self._tags[-1] if self._tags else None
        self._tags.append(tag)
        self._characters.clear()
        if len(self._tags) > MAX_DEPTH:
            raise self._error(f"elements are nested over {MAX_DEPTH} deep; flatten the graph")
        if parent is None and tag != "graphml":
            raise self._error(f"this XML starts with {quoted(tag)}; export it as GraphML")
        if tag == "key":
            self._key = attributes
            key = self._required(attributes, "id")
            self._key_names[key] = attributes.get("attr.name", key).strip().lower()
        elif tag == "data":
            key = self._required(attributes, "key")
            self._data_name = self._key_names.get(key, key.lower())
        elif tag == "graph":
            if self._directed is not None:
                raise self._error("a second graph starts here; keep one, with no nested groups")
            self._directed = attributes.get("edgedefault") == "directed"
        elif tag == "hyperedge":
            raise self._error("a link has two ends; replace the hyperedge with a node and edges")
        elif tag in ("node", "edge"):
            self._start_element(tag, attributes)

    def _start_element(self, tag: str, attributes: dict[str, str]) -> None:
        keys = ("id",) if tag == "node" else ("source", "target")
        element = Element(f":{self._line}", tuple(self._required(attributes, k) for k in keys))
        stated = attributes.get("directed")
        element.directed = bool(self._directed) if stated is None else stated in ("true", "1")
        (self._graph.nodes if tag == "node" else self._graph.edges).append(element)
        self._owners.append(element)

    def _required(self, attributes: dict[str, str], key: str) -> str:
        if key not in attributes:
            raise self._error(f"this {self._tags[-1]} has no {key}; add one")
        return attributes[key].strip()

    def _end(self, _name: str) -> None:
        tag = self._tags.pop()
        text = "".join(self._characters).strip()
        self._characters.clear()
        if tag in ("node", "edge"):
            self._owners.pop()
        elif tag == "default" and self._key:
            for kind, defaults in self._defaults.items():
                if self._key.get("for", "all") in (kind, "all"):
                    defaults[self._key_names[self._key["id"].strip()]] = text
        elif self._owners and text:
            stated = self._owners[-1].attributes
            if tag == "NodeLabel":
                stated.setdefault("label", text)
            elif tag == "data":
                stated[self._data_name] = text
