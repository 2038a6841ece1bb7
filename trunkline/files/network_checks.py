"""Checks a network's configuration that came over the API, and so through no file's checks."""

from __future__ import annotations

import math
from dataclasses import asdict

from trunkline.files.intent_checks import check_between, check_intent, check_name
from trunkline.model.config import NetworkConfig
from trunkline.model.errors import InputError


def check_network(network: NetworkConfig) -> None:
    """Raise InputError unless the processes can run with this configuration."""
    if not network.domains:
        raise InputError("the configuration has no domain; add at least one")
    switches = network.domain_by_switch()
    for name, domain in network.domains.items():
        for each in (name, *domain.controllers):
            check_name(each)
        if not domain.controllers:
            raise InputError(f"domain {name} has no controller; list at least one")
    if len(switches) != sum(len(domain.switches) for domain in network.domains.values()):
        raise InputError("a switch is listed twice; a switch belongs to one domain")

    positive = list((asdict(network.timers) | asdict(network.limits)).items())
    watts = [settings.power_w for settings in network.switches.values()]
    for link in network.links:
        check_between(link.between, switches)
        watts += link.power_steps_w
        if link.capacity_bps is not None:
            positive.append((f"the capacity of {link.between}", link.capacity_bps))
    for what, value in positive:
        if not 0 < value < math.inf:
            raise InputError(f"{what} is {value}; give a number above 0")
    if not all(0 <= value < math.inf for value in watts):
        raise InputError("a power is negative or no number; give watts from 0 up")
    check_intent(network.intent, switches)
