"""Writes a configuration as YAML that ``load_config`` reads back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import yaml

from trunkline.model.config import Address, Domain, LinkSettings, SwitchSettings
from trunkline.model.intent import LinkEnd


def deployment_to_yaml(
    coordinators: Mapping[str, Address],
    controllers: Mapping[str, Address],
    domains: Mapping[str, Domain],
    links: tuple[LinkSettings, ...],
    switches: Mapping[int, SwitchSettings],
) -> str:
    """The processes and the network of a new deployment. All else keeps its default."""
    document = {
        "coordinators": {name: {"listen": str(at)} for name, at in coordinators.items()},
        "controllers": {name: {"listen": str(at)} for name, at in controllers.items()},
        "domains": {
            name: {"controllers": list(d.controllers), "switches": [*map(_dpid, d.switches)]}
            for name, d in domains.items()
        },
        "switches": {
            _dpid(dpid): _stated(name=s.name, power=s.power_w, edge_ports=list(s.edge_ports))
            for dpid, s in switches.items()
        },
        "links": [
            _OneLine(
                _stated(
                    between=[_end(link.between.a), _end(link.between.b)],
                    capacity=link.capacity_bps and f"{link.capacity_bps / 1e6:.12g}Mbit",
                    power=list(link.power_steps_w),
                )
            )
            for link in links
        ],
    }
    return yaml.dump(
        _stated(**document),
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=100,
    )


class _OneLine(dict[str, Any]):
    """A mapping that is written in braces, although it holds a list."""


class _Dumper(yaml.SafeDumper):
    pass


_Dumper.add_representer(
    _OneLine, lambda dumper, entry: dumper.represent_mapping("tag:yaml.org,2002:map", entry, True)
)


def _stated(**values: object) -> dict[str, object]:
    return {key: value for key, value in values.items() if value}


def _dpid(dpid: int) -> int | str:
    """Sixteen decimal digits would be read back as hex, and hardware shows its ids in hex."""
    return dpid if dpid < 2**32 else f"{dpid:#x}"


def _end(end: LinkEnd) -> int | str:
    return _dpid(end.switch) if end.port is None else f"{_dpid(end.switch)}:{end.port}"
