"""Which policies to run, and with which options."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from trunkline.files.wording import quoted
from trunkline.lab.running import config_of_running_lab
from trunkline.model.config import DEFAULT_POLICY
from trunkline.model.errors import InputError
from trunkline.model.intent import PolicyChoice
from trunkline.policies.registry import Registry


def live_registry(config: Path | None, coordinator: str | None) -> Registry:
    """The installed policies, and the plug-ins of the network's configuration if that is known."""
    if config is None and coordinator is None:
        config = config_of_running_lab()
    if config is None:
        return Registry()
    from trunkline.files.config import load_config

    return Registry(load_config(config).plugins)


def choose(
    registry: Registry,
    policies: Sequence[str],
    options: Sequence[str],
    compare: bool,
    running: PolicyChoice | None,
) -> list[PolicyChoice]:
    """The policies named, or the one that is running; with ``compare``, then all the others.

    Of several policies, each gets the options that it has.
    """
    default = running or DEFAULT_POLICY
    names = [name for policy in policies for name in _names(registry, policy)] or [default.name]
    for name in names:
        registry.load(name)
    names = list(dict.fromkeys(names + (registry.names() if compare else [])))
    given = _options(options)
    if len(names) == 1:
        takes = {names[0]: set(given)}
    else:
        takes = {info.name: {o.name for o in info.options} for info in registry.describe()}
    for key in given:
        if not any(key in takes[name] for name in names):
            raise InputError(
                f"none of these policies has the option {quoted(key)}; see trunkline policy list"
            )
    chosen = []
    for name in names:
        own = {key: value for key, value in given.items() if key in takes[name]}
        choice = PolicyChoice(name, {**(default.options if name == default.name else {}), **own})
        if own or len(names) == 1:
            registry.check(choice)
        chosen.append(choice)
    return chosen


def _names(registry: Registry, policy: str) -> list[str]:
    is_file = policy.endswith(".py") or "/" in policy
    return registry.add_file(Path(policy)) if is_file else [policy]


def _options(written: Sequence[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    for text in written:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(f"--option: {quoted(text)} is not an option; write KEY=VALUE")
        if key in options:
            raise InputError(f"--option: {quoted(key)} is given twice; keep one")
        options[key] = value
    return options
