"""A policy's options: their base class, and how the operator's text becomes their values."""

from __future__ import annotations

import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError
from pydantic.fields import FieldInfo

from trunkline.model.errors import InputError
from trunkline.model.intent import PolicyChoice
from trunkline.model.text import printable

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0}


class PolicyOptions(BaseModel):
    """The base of an ``Options`` class. A field's docstring is its help text."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, validate_default=True, use_attribute_docstrings=True
    )


def _seconds(value: object) -> object:
    if not isinstance(value, str):
        return value
    written = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(us|ms|s|min)\s*", value)
    if not written:
        raise ValueError("write a time with its unit, such as 20ms or 5s")
    return float(written[1]) * _SECONDS[written[2]]


def _fraction(value: object) -> object:
    if isinstance(value, str) and (written := re.fullmatch(r"\s*(\d+\.?\d*)\s*%\s*", value)):
        return float(written[1]) / 100
    return value


_AS_SECONDS = BeforeValidator(_seconds)

#: A time in seconds, which the operator writes with a unit: ``20ms``.
Seconds = Annotated[float, _AS_SECONDS]
#: A part of a whole, which the operator writes as ``0.8`` or ``80%``.
Fraction = Annotated[float, BeforeValidator(_fraction)]


def option_names(model: type[BaseModel]) -> list[str]:
    """The options of ``model``, as the operator writes them."""
    return [field.alias or name for name, field in model.model_fields.items()]


def default_text(field: FieldInfo) -> str:
    """An option's default as the operator would write it, or nothing if it has none."""
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    if isinstance(default, bool):
        return str(default).lower()
    if isinstance(default, int | float) and _AS_SECONDS in field.metadata:
        return f"{default * 1e3:g}ms" if 0 < default < 1 else f"{default:g}s"
    return "" if default is None else str(default)


def suggest(word: str, known: Collection[str]) -> str:
    """The end of a message about an unknown ``word``: what may have been meant."""
    if close := get_close_matches(word, known, n=1):
        return f"did you mean {close[0]}?"
    return f"choose from {', '.join(known)}" if known else "it takes none"


def parse_options(model: type[BaseModel], choice: PolicyChoice) -> BaseModel:
    """Validate the options of ``choice``, or raise InputError."""
    known = option_names(model)
    for key in choice.options:
        if key not in known:
            raise InputError(
                f"policy {choice.name} has no option '{printable(key)}'; {suggest(key, known)}"
            )
    try:
        return model.model_validate(dict(choice.options))
    except ValidationError as error:
        fault = error.errors()[0]
        reason = fault["msg"].removeprefix("Value error, ")
        subject = f"policy {choice.name}"
        if fault["loc"]:
            key = str(fault["loc"][0])
            given = f"={choice.options[key]}" if key in choice.options else ""
            subject += f", option {key}{given}"
        raise InputError(printable(f"{subject}: {reason[:1].lower()}{reason[1:]}")) from None
