"""The JSON that the page fetches.

A datapath id is sent as text, because JavaScript's numbers hold only 53 of its 64 bits.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import asdict

from trunkline.model.plain import plain
from trunkline.model.text import printable
from trunkline.model.views import HostView
from trunkline.web.loads import WINDOW_S, Sample
from trunkline.web.source import Reading

EVENTS_SHOWN = 100


def state(reading: Reading) -> object:
    """All that the page shows but the loads' history, the hosts and a path."""
    return {
        "coordinator": reading.coordinator,
        "leads": reading.leads,
        "leader_dashboard": reading.leader_dashboard,
        "status": plain(reading.status),
        "switches": [asdict(s) | {"dpid": str(s.dpid)} for s in reading.topology.switches],
        "links": plain(reading.topology.links),
        "events": plain(reading.events[-EVENTS_SHOWN:]),
    }


def loads(samples: Iterable[Sample]) -> object:
    """Samples of the trunks' loads."""
    return {
        "window_s": WINDOW_S,
        "samples": [
            {
                "unix_time_s": sample.unix_time_s,
                "loads": {
                    str(port): {
                        "total_bps": round(load.total_bps),
                        "flows_bps": {str(key): round(bps) for key, bps in load.flows_bps.items()},
                    }
                    for port, load in sample.loads.items()
                },
            }
            for sample in samples
        ],
    }


def hosts(known: Iterable[HostView]) -> object:
    """The hosts to choose from."""
    return plain(tuple(known))


def encode(document: object) -> bytes:
    """JSON in which no text can hide or reverse its neighbours, and every number is finite."""
    return json.dumps(_showable(document), separators=(",", ":")).encode()


def _showable(value: object) -> object:
    if isinstance(value, str):
        return printable(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {printable(key): _showable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_showable(item) for item in value]
    return value
