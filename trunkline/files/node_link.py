"""Reads and writes the node-link JSON of networkx, which is also the format of a snapshot."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

from trunkline.files.decoding import TextFile
from trunkline.files.graph import MAX_DEPTH, Element, Graph
from trunkline.files.wording import quoted
from trunkline.model.errors import InputError
from trunkline.model.topology import DEFAULT_POWER_STEPS_W, Network
from trunkline.model.traffic import Demand

_ALL_BUT_BRACKETS = re.compile(r'"(?:[^"\\]|\\.)*+"?|[^"\[\]{}]+', re.DOTALL)


def read_node_link(file: TextFile) -> Graph:
    """Parse a JSON file."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(mapping := dict(pairs)) < len(pairs):
            [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise file.error(None, f"an object has the key {quoted(key)} twice; keep one")
        return mapping

    brackets = _ALL_BUT_BRACKETS.sub("", file.text)
    if any(depth > MAX_DEPTH for depth in accumulate(1 if b in "[{" else -1 for b in brackets)):
        raise file.error(None, f"values are nested over {MAX_DEPTH} deep; check the brackets")
    try:
        document = json.loads(file.text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise file.error(
            error.lineno,
            f"this is not valid JSON ({error.msg}); check the commas, quotes and brackets",
        ) from None
    except ValueError:
        raise file.error(None, "a number has thousands of digits; correct it") from None
    return graph_of_node_link(document, file.name)


def graph_of_node_link(document: object, name: str) -> Graph:
    """Take the graph from a parsed document, whose edges are under ``edges`` or ``links``."""
    fields = _lowered(document)
    if "edges" in fields and "links" in fields:
        raise InputError(f"{name}: there are both 'edges' and 'links'; merge them")
    nodes, edges = fields.get("nodes"), fields.get("edges", fields.get("links"))
    if not isinstance(nodes, list) or not isinstance(edges, list):
        raise InputError(
            f"{name}: this is not node-link JSON; it needs a list of 'nodes' and one of 'edges'"
        )
    directed = _text(fields.get("directed")).lower() in ("true", "1")

    def element(kind: str, number: int, entry: object, *id_keys: str) -> Element:
        attributes = {key: _text(value) for key, value in _lowered(entry).items()}
        for key in id_keys:
            if not attributes.get(key):
                raise InputError(f"{name}: {kind} {number} has no {key}; add one")
        ids = tuple(attributes[key] for key in id_keys)
        return Element(f": {kind} {number}", ids, attributes, directed)

    return Graph(
        [element("node", number, node, "id") for number, node in enumerate(nodes, 1)],
        [element("edge", n, edge, "source", "target") for n, edge in enumerate(edges, 1)],
        _demands(_lowered(fields.get("graph")).get("demands") or {}, name),
    )


def _demands(matrix: object, name: str) -> list[Element]:
    if not isinstance(matrix, dict) or not all(isinstance(row, dict) for row in matrix.values()):
        raise InputError(f"{name}: the demands are not a matrix; write {{src: {{dst: rate}}}}")
    return [
        Element(": demands", (_text(src), _text(dst)), {"rate": _text(rate)})
        for src, row in matrix.items()
        for dst, rate in row.items()
    ]


def _lowered(entry: object) -> dict[str, Any]:
    return {k.strip().lower(): v for k, v in entry.items()} if isinstance(entry, dict) else {}


def _text(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(_text, value))
    return "" if value is None else str(value).strip()


def to_node_link(
    network: Network, demands: Iterable[Demand], positions: Mapping[int, tuple[float, float]]
) -> dict[str, object]:
    """A document that reads back with the same datapath ids, ports, capacities and demands."""
    matrix: dict[int, dict[int, float]] = {}
    for demand in demands:
        row = matrix.setdefault(demand.src, {})
        row[demand.dst] = row.get(demand.dst, 0.0) + demand.rate_bps / 1e6
    nodes = [
        {
            "id": dpid,
            "dpid": f"{dpid:#x}",
            "name": switch.title,
            "domain": switch.domain,
            "has_edge": switch.has_edge,
            "power": switch.power_w,
        }
        | ({"pos": positions[dpid]} if dpid in positions else {})
        for dpid, switch in network.switches.items()
    ]
    edges = [
        {
            "source": link.src.switch,
            "target": link.dst.switch,
            "source_port": link.src.number,
            "target_port": link.dst.number,
            "capacity": link.capacity_bps / 1e6,
            "delay": link.delay_s * 1e3,
        }
        | ({} if link.power_steps_w == DEFAULT_POWER_STEPS_W else {"power": link.power_steps_w})
        for link in network.links.values()
    ]
    graph = {"demands": matrix}
    return {"directed": True, "multigraph": True, "graph": graph, "nodes": nodes, "edges": edges}
