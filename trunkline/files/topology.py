"""Reads a topology from a file or from topohub, whatever its format."""

from __future__ import annotations

import re
from dataclasses import replace
from importlib import resources
from pathlib import Path

from trunkline.files.attributes import Topology, interpret
from trunkline.files.decoding import MIB, TextFile, read_text
from trunkline.files.gml import read_gml
from trunkline.files.graph import Graph
from trunkline.files.graphml import read_graphml
from trunkline.files.node_link import read_node_link
from trunkline.files.wording import quoted, suggestion
from trunkline.model.errors import InputError

__all__ = ["MAX_TOPOLOGY_BYTES", "Topology", "read_topology"]

MAX_TOPOLOGY_BYTES = 32 * MIB

_TOPOHUB_NAME = re.compile(r"(sndlib|topozoo|gabriel|backbone|caida)(/[\w-]{1,60}){1,2}", re.I)
_GML = re.compile(r"\bgraph\s*\[", re.I)


def read_topology(
    source: str | Path, *, capacity_bps: float | None = None, encoding: str | None = None
) -> Topology:
    """Read GraphML, GML, node-link JSON, or a topohub name such as ``sndlib/geant``.

    ``capacity_bps`` is for the links that state none. ``encoding`` is for a file in a code page.
    """
    if _TOPOHUB_NAME.fullmatch(str(source)) and not Path(source).is_file():
        file = replace(_from_topohub(str(source)), name=str(source))
    else:
        file = read_text(Path(source), MAX_TOPOLOGY_BYTES, encoding)
    topology = interpret(_parse(file), file.name, capacity_bps)
    titles = "".join(topology.names.titles.values())
    if file.guess and not titles.isascii():
        doubt = (
            f"line {file.guess.line} of {file.name} is not valid UTF-8, and names were read as "
            f"{file.guess.encoding}; --encoding names the right code page"
        )
        return replace(topology, assumed=(doubt, *topology.assumed), encoding_doubt=doubt)
    return topology


def _parse(file: TextFile) -> Graph:
    """Go by the content, since a download or a pipe may have any name."""
    first = file.text.lstrip()[0]
    if first == "<":
        return read_graphml(file)
    if first in "{[":
        return read_node_link(file)
    if _GML.search(file.text):
        return read_gml(file)
    raise file.error(None, "this is not a topology; give GraphML, GML or node-link JSON")


def _from_topohub(name: str) -> TextFile:
    try:
        data = Path(str(resources.files("topohub") / "data"))
    except ModuleNotFoundError:
        raise InputError(
            f"{name} is a topohub name, and topohub is not installed; install trunkline[plan]"
        ) from None
    group = data / name.partition("/")[0].lower()
    known = {str(p.relative_to(data).with_suffix("")): p for p in sorted(group.rglob("*.json"))}
    for key, path in known.items():
        if key.lower() == name.lower():
            return read_text(path, MAX_TOPOLOGY_BYTES)
    raise InputError(f"topohub has no network {quoted(name)}; {suggestion(name, known)}")
