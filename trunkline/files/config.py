"""Loads the configuration file, and checks that its parts agree with each other."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from trunkline.files import config_schema as schema
from trunkline.files.decoding import MIB, read_text
from trunkline.files.intent_checks import IntentError, check_between, check_end, check_intent
from trunkline.files.units import is_loopback, parse_dpid
from trunkline.files.wording import quoted, suggestion
from trunkline.files.yaml_document import Place, read_yaml
from trunkline.model.config import (
    Address,
    Config,
    Domain,
    Limits,
    LinkSettings,
    NetworkConfig,
    Process,
    SwitchSettings,
    Timers,
)
from trunkline.model.errors import InputError
from trunkline.model.intent import (
    DIFFSERV,
    AccessRule,
    HeaderMatch,
    Intent,
    LinkEnd,
    Pin,
    PolicyChoice,
    Segment,
    TrafficClass,
)
from trunkline.model.text import printable

MAX_CONFIG_BYTES = 4 * MIB

_EVERY_INTERFACE = ("0.0.0.0", "::")
_DRAIN_PLACES = {"drained_links": ("drain", "links"), "drained_switches": ("drain", "switches")}


class _Fault(Exception):
    """What is wrong, and its place in the file."""

    def __init__(self, message: str, *place: str | int) -> None:
        super().__init__(message)
        self.place = place


def load_config(path: Path | str) -> Config:
    """Read and check a configuration. An InputError names the line, the cause and the fix."""
    file = read_text(Path(path), MAX_CONFIG_BYTES)
    root = read_yaml(file)
    try:
        return _config(_validated(root.value), Path(path).absolute())
    except _Fault as fault:
        raise file.error(root.line_of(fault.place), printable(str(fault))) from None


def _validated(document: object) -> schema.ConfigFile:
    if not isinstance(document, dict):
        raise _Fault("this is no configuration; it needs coordinators, controllers and domains")
    # A section whose entries are all commented out counts as left out.
    known = schema.ConfigFile.model_fields
    sections = {k: v for k, v in document.items() if v is not None or k not in known}
    try:
        return schema.ConfigFile.model_validate(sections)
    except ValidationError as invalid:
        error = invalid.errors(include_url=False, include_input=False)[0]
    place: Place = [step for step in error["loc"] if step != "[key]"]
    context = error.get("ctx", {})
    if error["type"] == schema.OWN_ERROR:
        cause = context["cause"]
    elif error["type"] == "missing":
        *place, key = place
        cause = f"the key {quoted(str(key))} is missing; add it"
    elif error["type"] == "list_type":
        cause = "this takes a list; write it as [a, b], or one '- entry' to a line"
    else:
        cause = "this takes keys with values; write them as {key: value}, or one to a line"
    title = ".".join(step[:64] for step in place if isinstance(step, str))
    inside = [context["key"]] if context.get("key") else []
    raise _Fault(f"{title}: {cause}" if title else cause, *place, *inside)


@contextmanager
def _at(*place: str | int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise _Fault(f"{place[0]}: {error}", *place) from None


def _config(file: schema.ConfigFile, path: Path) -> Config:
    def resolved(written: str) -> Path:
        # Path.expanduser raises for an unknown user, where this leaves the name as it is.
        return Path(os.path.normpath(path.parent / os.path.expanduser(written)))  # noqa: PTH111

    _check_processes(file)
    _check_addresses(file)
    domains = _domains(file)
    switches = {dpid for domain in domains.values() for dpid in domain.switches}
    return Config(
        path=path,
        state_dir=resolved(file.state_dir),
        coordinators={name: Process(**dict(each)) for name, each in file.coordinators.items()},
        controllers={name: Process(**dict(each)) for name, each in file.controllers.items()},
        network=NetworkConfig(
            domains=domains,
            links=_links(file, switches),
            switches=_switches(file, switches),
            intent=_intent(file, switches),
            limits=Limits(**_overrides(file.limits, Limits)),
            timers=Timers(**_overrides(file.timers, Timers)),
        ),
        etcd=tuple(file.etcd),
        plugins=tuple(map(resolved, file.plugins)),
        tls_dir=resolved(file.tls.dir) if file.tls else None,
        allow_plaintext=file.allow_plaintext,
    )


def _overrides(section: schema.Section, defaults: type[Limits | Timers]) -> dict[str, Any]:
    """The values that a section sets, under the field names that carry their unit."""
    names = {f.name.removesuffix("_pps").removesuffix("_s"): f.name for f in fields(defaults)}
    return {names[key]: value for key, value in section if value is not None}


def _check_processes(file: schema.ConfigFile) -> None:
    for key in ("coordinators", "controllers", "domains"):
        if not getattr(file, key):
            raise _Fault(f"{key} is empty; add at least one", key)
    for name in file.controllers:
        if name in file.coordinators:
            raise _Fault(
                f"{name} is both a coordinator and a controller; rename one", "controllers", name
            )
    if len(file.coordinators) > 1 and not file.etcd:
        raise _Fault(
            "several coordinators must share an etcd; list its members under etcd, or keep one",
            "coordinators",
        )


def _addresses(file: schema.ConfigFile) -> Iterator[tuple[Place, str, Address, str]]:
    """Each address with its place, its title, and the host that stands for its machine."""
    for index, member in enumerate(file.etcd):
        yield ("etcd", index), f"etcd member {index + 1}", member, member.host
    for key, processes in (("coordinators", file.coordinators), ("controllers", file.controllers)):
        for name, process in processes.items():
            for use, address in process:
                if address is not None:
                    yield (key, name, use), f"{name} ({use})", address, process.listen.host


def _check_addresses(file: schema.ConfigFile) -> None:
    def is_relative(host: str) -> bool:
        return is_loopback(host) or host in _EVERY_INTERFACE

    bound: dict[tuple[str, int], dict[str, str]] = {}
    for place, title, address, home in _addresses(file):
        exposed = not is_loopback(address.host) and not file.allow_plaintext
        if exposed and place[-1] == "metrics":
            raise _Fault(
                f"{title} is on {address}, which is not loopback, and metrics are always plain "
                "text; use loopback, or set allow_plaintext: true on a network that you trust",
                *place,
            )
        if exposed and file.tls is None:
            raise _Fault(
                f"{title} is on {address}, which is not loopback, in plain text; "
                "set tls: {dir: ...}, or allow_plaintext: true on a network that you trust",
                *place,
            )
        # Processes on different machines may each use the same loopback or wildcard address.
        machine = home if is_relative(address.host) else address.host
        users = bound.setdefault(("" if is_relative(machine) else machine, address.port), {})
        host = "127.0.0.1" if address.host == "localhost" else address.host
        for other_host, other in users.items():
            if host == other_host or host in _EVERY_INTERFACE or other_host in _EVERY_INTERFACE:
                raise _Fault(f"{other} and {title} are both on {address}; change one port", *place)
        users[host] = title


def _domains(file: schema.ConfigFile) -> dict[str, Domain]:
    owners: dict[int, str] = {}
    for name, domain in file.domains.items():
        if not domain.controllers:
            raise _Fault(f"domain {name} has no controller; list at least one", "domains", name)
        for index, controller in enumerate(domain.controllers):
            place = ("domains", name, "controllers", index)
            if controller not in file.controllers:
                fix = suggestion(controller, file.controllers)
                raise _Fault(f"controller {controller} is not under controllers; {fix}", *place)
            if domain.controllers.index(controller) < index:
                raise _Fault(f"domain {name} lists {controller} twice; remove one", *place)
        for index, dpid in enumerate(domain.switches):
            place = ("domains", name, "switches", index)
            if owners.get(dpid) == name:
                raise _Fault(f"domain {name} lists switch {dpid} twice; remove one", *place)
            if owners.setdefault(dpid, name) != name:
                raise _Fault(
                    f"switch {dpid} is in both {owners[dpid]} and {name}; "
                    "a switch belongs to one domain",
                    *place,
                )
    return {n: Domain(tuple(d.controllers), tuple(d.switches)) for n, d in file.domains.items()}


def _links(file: schema.ConfigFile, switches: Collection[int]) -> tuple[LinkSettings, ...]:
    for index, link in enumerate(file.links):
        with _at("links", index):
            check_between(link.between, switches)
            if link.power != sorted(link.power):
                raise InputError("power falls as utilization rises; list the steps from idle up")
    return tuple(LinkSettings(k.between, k.capacity, tuple(k.power)) for k in file.links)


def _switches(file: schema.ConfigFile, switches: Collection[int]) -> dict[int, SwitchSettings]:
    settings: dict[int, SwitchSettings] = {}
    named: dict[str, int] = {}
    for key, switch in file.switches.items():
        with _at("switches", key):
            dpid = parse_dpid(key)
            check_end(LinkEnd(dpid), switches)
            if dpid in settings:
                raise InputError(f"switch {dpid} has two entries; merge them")
            if switch.name and (other := named.setdefault(switch.name, dpid)) != dpid:
                raise InputError(f"{other} and {dpid} are both named {switch.name}; rename one")
        settings[dpid] = SwitchSettings(switch.name, switch.power, tuple(switch.edge_ports))
    return settings


def _choice(section: schema.PolicySection | None) -> PolicyChoice | None:
    return PolicyChoice(section.name, section.options) if section else None


def _traffic_class(section: schema.ClassSection) -> TrafficClass:
    return TrafficClass(
        name=section.name,
        matches=tuple(HeaderMatch(**dict(match)) for match in section.match),
        priority=section.priority,
        objective=_choice(section.objective),
        max_delay_s=section.max_delay,
        remark_dscp=section.remark,
        rate_limit_bps=section.rate_limit,
        queue=section.queue,
    )


def _intent(file: schema.ConfigFile, switches: Collection[int]) -> Intent:
    classes = [
        (index, traffic_class)
        for index, section in enumerate(file.classes)
        for traffic_class in ((_traffic_class(section),) if section else DIFFSERV)
    ]
    intent = Intent(
        policy=_choice(file.policy),
        pins=tuple(Pin(**{**dict(pin), "path": tuple(pin.path)}) for pin in file.pins),
        drained_links=tuple(file.drain.links),
        drained_switches=tuple(file.drain.switches),
        classes=tuple(traffic_class for _, traffic_class in classes),
        access=tuple(
            AccessRule(
                name=rule.name or f"rule-{number}",
                allow=rule.action,
                match=HeaderMatch(**dict(rule.match)),
                order=10 * number if rule.order is None else rule.order,
            )
            for number, rule in enumerate(file.access, 1)
        ),
        segments=tuple(Segment(s.name, tuple(s.macs), tuple(s.ports)) for s in file.segments),
    )
    try:
        check_intent(intent, switches)
    except IntentError as error:
        index = classes[error.index][0] if error.field == "classes" else error.index
        raise _Fault(str(error), *_DRAIN_PLACES.get(error.field, (error.field,)), index) from None
    return intent
