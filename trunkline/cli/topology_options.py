"""The options of the commands that read a topology."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from trunkline.model.errors import InputError

if TYPE_CHECKING:
    from trunkline.files.topology import Topology

TOPOLOGY_HELP = "A GraphML, GML or node-link JSON file, or a topohub name such as sndlib/geant."

CapacityOption = Annotated[
    str | None,
    typer.Option(metavar="RATE", help="The capacity of links that state none, as in 10Gbit."),
]
EncodingOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The code page of files that are not UTF-8, as in cp1250."),
]


def open_topology(source: str, capacity: str | None, encoding: str | None) -> Topology:
    """Read the topology that these options describe."""
    from trunkline.files.topology import read_topology
    from trunkline.files.units import parse_rate

    try:
        capacity_bps = None if capacity is None else parse_rate(capacity)
    except InputError as error:
        raise InputError(f"--capacity: {error}") from None
    if capacity_bps is not None and capacity_bps < 1e3:
        raise InputError("--capacity: that is too small; give at least 1kbit")
    return read_topology(source, capacity_bps=capacity_bps, encoding=encoding)
