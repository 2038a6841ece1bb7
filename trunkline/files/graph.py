"""A graph as a topology file states it, before any of its attributes has a meaning.

The readers of networkx are not used: they give no line numbers, set no limits, and refuse the
repeated labels and parallel links of the Topology Zoo's GML files.
"""

from __future__ import annotations

from dataclasses import dataclass, field

MAX_DEPTH = 32


@dataclass(slots=True)
class Element:
    """A node or an edge. Attribute names are in lower case, and every value is text.

    ``where`` follows the file's name in a message: ``:12``, or ``: edge 3`` without a line.
    ``ids`` holds a node's id, or an edge's source and target.
    """

    where: str
    ids: tuple[str, ...]
    attributes: dict[str, str] = field(default_factory=dict)
    directed: bool = False


@dataclass(slots=True)
class Graph:
    """Nodes, edges and demands. A demand is an edge with a ``rate`` attribute."""

    nodes: list[Element] = field(default_factory=list)
    edges: list[Element] = field(default_factory=list)
    demands: list[Element] = field(default_factory=list)
