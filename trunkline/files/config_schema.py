"""The keys of the configuration file, and how each value is parsed."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator
from pydantic_core import PydanticCustomError

from trunkline.files import units
from trunkline.files.intent_checks import MAX_QUEUE, check_name
from trunkline.files.wording import quoted, suggestion
from trunkline.model.config import Address
from trunkline.model.errors import InputError
from trunkline.model.intent import MAX_ORDER, MAX_PRIORITY, Between, LinkEnd
from trunkline.model.topology import Port

#: The type of the validation errors whose message is ours. ``key`` in their context is the key
#: at fault inside the value that the error is about.
OWN_ERROR = "trunkline"

_SWITCHED = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def _refusal(cause: object, key: str | None = None) -> PydanticCustomError:
    return PydanticCustomError(OWN_ERROR, "{cause}", {"cause": str(cause), "key": key})


def _parsed(parse: Callable[[str], object]) -> PlainValidator:
    return PlainValidator(lambda value: _parse(parse, value))


def _parse(parse: Callable[[str], Any], value: object) -> Any:
    if value is None:
        raise _refusal("the value is missing; give one, or remove the key")
    if not isinstance(value, str):
        raise _refusal("this takes a single value; remove the brackets, or quote it")
    try:
        return parse(value)
    except InputError as error:
        raise _refusal(error) from None


def _between(value: object) -> Between:
    if not isinstance(value, list) or len(value) != 2:
        raise _refusal('a link has two ends; write them as [1, 4] or ["1:3", "4:2"]')
    return Between(*(_parse(units.parse_link_end, end) for end in value))


def _choice(text: str, choices: dict[str, bool]) -> bool:
    if text.lower() not in choices:
        raise InputError(f"{quoted(text)} has no meaning here; {suggestion(text, choices)}")
    return choices[text.lower()]


def _positive(text: str, parse: Callable[[str], float], least: float, written: str) -> float:
    if (value := parse(text)) < least:
        raise InputError(f"{quoted(text)} is too small; give at least {written}")
    return value


def _name(text: str) -> str:
    check_name(text)
    return text


def _identifier(text: str) -> str:
    """Processes and domains give their names to files, keys in etcd and certificates."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", text):
        raise InputError(
            f"{quoted(text)} cannot be a name; use up to 64 letters, digits, '-', '_' and '.'"
        )
    return text


def _path(text: str) -> str:
    if not text or not text.isprintable():
        raise InputError(f"{quoted(text)} is not a path; write one such as ./state")
    return text


def _whole(low: int, high: int) -> PlainValidator:
    return _parsed(partial(units.parse_integer, low=low, high=high))


#: Lets one value stand for a list of one, and nothing for an empty list.
_LIST = BeforeValidator(lambda v: v if isinstance(v, list) else [] if v is None else [v])

Text = Annotated[str, _parsed(str)]
Name = Annotated[str, _parsed(_name)]
Identifier = Annotated[str, _parsed(_identifier)]
FilePath = Annotated[str, _parsed(_path)]
Dpid = Annotated[int, _parsed(units.parse_dpid)]
Listen = Annotated[Address, _parsed(units.parse_address)]
Ends = Annotated[Between, PlainValidator(_between)]
SwitchPort = Annotated[Port, _parsed(units.parse_port)]
Mac = Annotated[str, _parsed(units.parse_mac)]
Watts = Annotated[float, _parsed(units.parse_watts)]

# None stands for a key that was left out. A key that is written without a value is refused,
# since it would silently widen a match.
MaybeListen = Annotated[Address | None, _parsed(units.parse_address)]
MaybeMac = Annotated[str | None, _parsed(units.parse_mac)]
MaybePrefix = Annotated[str | None, _parsed(units.parse_prefix)]
MaybeProtocol = Annotated[int | None, _parsed(units.parse_protocol)]
MaybeDscp = Annotated[int | None, _parsed(units.parse_dscp)]
MaybeL4Port = Annotated[int | None, _whole(0, 65535)]
MaybeCount = Annotated[int | None, _whole(1, 1_000_000)]
MaybeRate = Annotated[
    float | None, _parsed(lambda text: _positive(text, units.parse_rate, 1e3, "1kbit"))
]
MaybeInterval = Annotated[
    float | None, _parsed(lambda text: _positive(text, units.parse_duration, 0.01, "10ms"))
]


class Section(BaseModel):
    """A mapping with fixed keys. ``shorthand`` names the key that a lone word sets."""

    model_config = ConfigDict(frozen=True, defer_build=True)
    shorthand: ClassVar[str | None] = None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: object) -> object:
        if isinstance(value, str) and cls.shorthand:
            return {cls.shorthand: value}
        if isinstance(value, dict):
            for key in value:
                if key not in cls.model_fields:
                    fix = suggestion(key, cls.model_fields)
                    if ":" in key:
                        fix = "put a space after the colon"
                    raise _refusal(f"unknown key {quoted(key)}; {fix}", key)
        return value


class ControllerSection(Section):
    listen: Listen
    metrics: MaybeListen = None


class CoordinatorSection(ControllerSection):
    dashboard: MaybeListen = None


class DomainSection(Section):
    controllers: Annotated[list[Identifier], _LIST]
    switches: Annotated[list[Dpid], _LIST]


class LinkSection(Section):
    between: Ends
    capacity: MaybeRate = None
    power: Annotated[list[Watts], _LIST] = []


class SwitchSection(Section):
    name: Name = ""
    power: Watts = 0.0
    edge_ports: Annotated[list[Annotated[int, _parsed(units.parse_port_number)]], _LIST] = []


class PolicySection(Section):
    shorthand = "name"
    name: Name
    options: dict[Name, Text] = {}


class TlsSection(Section):
    dir: FilePath


class LimitsSection(Section):
    hosts_per_port: MaybeCount = None
    addresses_per_host: MaybeCount = None
    flows_per_port: MaybeCount = None
    flows_per_switch: MaybeCount = None
    copies_per_port: MaybeCount = None


class TimersSection(Section):
    probe_interval: MaybeInterval = None
    stats_interval: MaybeInterval = None
    audit_interval: MaybeInterval = None
    plan_interval: MaybeInterval = None
    plan_timeout: MaybeInterval = None
    host_idle: MaybeInterval = None
    flow_idle: MaybeInterval = None


class MatchSection(Section):
    in_port: Annotated[Port | None, _parsed(units.parse_port)] = None
    src_mac: MaybeMac = None
    dst_mac: MaybeMac = None
    src_ip: MaybePrefix = None
    dst_ip: MaybePrefix = None
    protocol: MaybeProtocol = None
    src_port: MaybeL4Port = None
    dst_port: MaybeL4Port = None
    dscp: MaybeDscp = None


class PinSection(Section):
    name: Name
    src: Annotated[str, _parsed(units.parse_host)]
    dst: Annotated[str, _parsed(units.parse_host)]
    path: list[Annotated[LinkEnd, _parsed(units.parse_link_end)]] = []
    trunk: Annotated[Between | None, PlainValidator(_between)] = None
    protocol: MaybeProtocol = None
    src_port: MaybeL4Port = None
    dst_port: MaybeL4Port = None


class DrainSection(Section):
    links: Annotated[list[Ends], _LIST] = []
    switches: Annotated[list[Dpid], _LIST] = []


class ClassSection(Section):
    name: Name
    match: Annotated[list[MatchSection], _LIST]
    priority: Annotated[int, _whole(-MAX_PRIORITY, MAX_PRIORITY)] = 0
    objective: PolicySection | None = None
    max_delay: Annotated[float | None, _parsed(units.parse_duration)] = None
    remark: MaybeDscp = None
    rate_limit: MaybeRate = None
    queue: Annotated[int | None, _whole(0, MAX_QUEUE)] = None


def _diffserv_as_none(value: object) -> object:
    if isinstance(value, dict):
        return value
    if not isinstance(value, str) or value.lower() != "diffserv":
        raise _refusal("this is not a class; write diffserv, or a mapping with name and match")
    return None


class AccessSection(Section):
    name: Name = ""
    action: Annotated[bool, _parsed(partial(_choice, choices={"allow": True, "deny": False}))]
    match: MatchSection = MatchSection.model_construct()
    order: Annotated[int | None, _whole(0, MAX_ORDER)] = None


class SegmentSection(Section):
    name: Name
    macs: Annotated[list[Mac], _LIST] = []
    ports: Annotated[list[SwitchPort], _LIST] = []


class ConfigFile(Section):
    """The whole file. In ``classes``, None stands for the DiffServ defaults."""

    state_dir: FilePath = "state"
    etcd: Annotated[list[Listen], _LIST] = []
    coordinators: dict[Identifier, CoordinatorSection]
    controllers: dict[Identifier, ControllerSection]
    domains: dict[Identifier, DomainSection]
    links: list[LinkSection] = []
    switches: dict[Text, SwitchSection] = {}
    policy: PolicySection | None = None
    plugins: Annotated[list[FilePath], _LIST] = []
    tls: TlsSection | None = None
    allow_plaintext: Annotated[bool, _parsed(partial(_choice, choices=_SWITCHED))] = False
    limits: LimitsSection = LimitsSection.model_construct()
    timers: TimersSection = TimersSection.model_construct()
    pins: list[PinSection] = []
    drain: DrainSection = DrainSection.model_construct()
    classes: Annotated[
        list[Annotated[ClassSection | None, BeforeValidator(_diffserv_as_none)]], _LIST
    ] = []
    access: list[AccessSection] = []
    segments: list[SegmentSection] = []
