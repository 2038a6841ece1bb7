"""Finds policies by name: the built-in ones, installed plug-ins and plug-in files.

A policy is a module with a function ``plan(situation, options)`` and a docstring whose first line
is its summary. It may also have a pydantic class ``Options``, and the flags of `Traits` in upper
case. A module is imported only when its policy is first needed.
"""

from __future__ import annotations

import hashlib
import logging
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from pydantic import BaseModel

from trunkline.model.errors import InputError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Plan, Situation
from trunkline.model.text import printable
from trunkline.policies.options import PolicyOptions, default_text, parse_options, suggest

log = logging.getLogger(__name__)

ENTRY_POINT_GROUP = "trunkline.policies"
BUILT_IN = (
    "balanced",
    "shortest",
    "ecmp",
    "greedy",
    "round-robin",
    "multi-metric",
    "widest-shortest",
    "shortest-widest",
    "delay-bounded",
    "energy",
)


class OptionInfo(NamedTuple):
    """One option of a policy, for display. ``default`` is empty if it has none."""

    name: str
    default: str
    help: str


class PolicyInfo(NamedTuple):
    """A policy, for display."""

    name: str
    summary: str
    options: tuple[OptionInfo, ...]


@dataclass(frozen=True, slots=True)
class Traits:
    """How a policy wants to be run.

    ``follows_load``: plan again on a timer, and not only when the topology or the intent changes.
    ``follows_new_flows``: plan again as soon as a flow appears.
    ``sleeps_links``: show it the demand of all classes at once, since they share what stays awake.
    """

    follows_load: bool = True
    follows_new_flows: bool = False
    sleeps_links: bool = False


@dataclass(frozen=True, slots=True)
class Policy:
    """A policy's module, loaded and checked."""

    name: str
    summary: str
    plan: Callable[[Situation, Any], Plan]
    options: type[BaseModel]
    traits: Traits
    file: str


class Registry:
    """The policies that one process can run."""

    def __init__(self, plugins: Sequence[Path] = ()) -> None:
        self._importers: dict[str, Callable[[], object]] = {
            name: partial(import_module, f"trunkline.policies.{name.replace('-', '_')}")
            for name in BUILT_IN
        }
        self._loaded: dict[str, Policy] = {}
        self._files: dict[str, Path] = {}
        for entry in entry_points(group=ENTRY_POINT_GROUP):
            if entry.name in self._importers:
                log.warning("ignoring plug-in %s: policy %s exists", entry.value, entry.name)
            else:
                self._importers[entry.name] = entry.load
        for path in plugins:
            self._register_file(path)

    def names(self) -> list[str]:
        """The name of every policy. Imports none of them."""
        return list(self._importers)

    def add_file(self, path: Path) -> list[str]:
        """Load the plug-in at ``path``, and return the names that it added: the file's stem."""
        name = self._register_file(path)
        try:
            self.load(name)
        except InputError:
            del self._importers[name], self._files[name]
            raise
        return [name]

    def describe(self) -> list[PolicyInfo]:
        """Every policy. The summary of one that cannot be loaded says why."""
        described = []
        for name in self._importers:
            try:
                policy = self.load(name)
            except InputError as error:
                described.append(PolicyInfo(name, str(error), ()))
            else:
                described.append(PolicyInfo(name, policy.summary, _describe(policy.options)))
        return described

    def check(self, choice: PolicyChoice) -> None:
        """Raise InputError unless the policy exists, loads, and accepts these options."""
        self.options(choice)

    def options(self, choice: PolicyChoice) -> BaseModel:
        """The validated options of ``choice``."""
        policy = self.load(choice.name)
        try:
            return parse_options(policy.options, choice)
        except InputError:
            raise
        except Exception as error:
            fault = describe_exception(error, policy.file)
            raise InputError(f"policy {choice.name} cannot check its options: {fault}") from error

    def traits(self, name: str) -> Traits:
        """How the policy wants to be run."""
        return self.load(name).traits

    def load(self, name: str) -> Policy:
        """Import the policy, or raise InputError."""
        if name not in self._importers:
            raise InputError(
                f"there is no policy '{printable(name)}'; {suggest(name, self.names())}"
            )
        if name not in self._loaded:
            try:
                module = self._importers[name]()
            except (Exception, SystemExit) as error:
                fault = describe_exception(error, str(self._files.get(name, "")))
                raise InputError(f"policy {name} cannot be loaded: {fault}") from error
            self._loaded[name] = _inspect(name, module)
        return self._loaded[name]

    def _register_file(self, path: Path) -> str:
        name, shown = path.stem, printable(str(path))
        if not path.is_file():
            raise InputError(f"{shown}: no such file; give the path of a policy's Python file")
        if path.suffix != ".py" or not re.fullmatch(r"\w[\w-]*", name):
            raise InputError(
                f"{shown}: a plug-in is named by its file; call it NAME.py, "
                "with letters, digits, '-' and '_' in NAME"
            )
        path = path.resolve()
        if name in self._importers and self._files.get(name) != path:
            raise InputError(f"{shown}: there is already a policy {name}; rename the file")
        self._files[name] = path
        self._importers[name] = partial(_import_file, path)
        return name


def describe_exception(error: BaseException, file: str) -> str:
    """An exception on one line, with the last place in ``file`` that it passed through."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    place = f" ({file}:{frames[-1].lineno})" if frames else ""
    detail = f": {error}" if str(error) else ""
    return printable(f"{type(error).__name__}{detail}{place}")


def _import_file(path: Path) -> ModuleType:
    # Pickle finds a class by its module's name, which must be the same in every process.
    module = ModuleType(f"trunkline_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # No cached bytecode: it would litter the operator's folder, and miss a quick edit.
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), module.__dict__)
    return module


def _inspect(name: str, module: object) -> Policy:
    plan = getattr(module, "plan", None)
    if not callable(plan):
        raise InputError(f"policy {name} has no function plan; define plan(situation, options)")
    options = getattr(module, "Options", PolicyOptions)
    if not (isinstance(options, type) and issubclass(options, BaseModel)):
        raise InputError(f"policy {name}: Options is no pydantic model; subclass PolicyOptions")
    flags = {f.name: bool(getattr(module, f.name.upper(), f.default)) for f in fields(Traits)}
    summary = printable((module.__doc__ or "").strip().partition("\n")[0])
    return Policy(name, summary, plan, options, Traits(**flags), getattr(module, "__file__", ""))


def _describe(model: type[BaseModel]) -> tuple[OptionInfo, ...]:
    return tuple(
        OptionInfo(f.alias or name, default_text(f), " ".join((f.description or "").split()))
        for name, f in model.model_fields.items()
    )
