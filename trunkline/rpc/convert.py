"""Conversion between model types and the protobuf messages that mirror them.

A message has the fields of its model type, by name, so one converter derived from the type's
annotations serves every pair. A mapping whose key protobuf does not allow is a repeated message
with ``key`` and ``value``; an integer too wide for protobuf is a decimal string.
"""

from __future__ import annotations

import types
import typing
from collections.abc import Callable, Mapping
from enum import Enum
from functools import cache
from typing import Any, NamedTuple, TypeVar

from google.protobuf.message import Message

_T = TypeVar("_T")
_M = TypeVar("_M", bound=Message)
_Convert = Callable[[Any], Any]


class _Codec(NamedTuple):
    """``encode`` gives what a message's constructor takes; ``decode`` takes what it holds."""

    encode: _Convert
    decode: _Convert


def to_proto(value: object, message: type[_M]) -> _M:
    """The message that mirrors a model value."""
    model: Any = type(value)
    return message(**_record(model, message.DESCRIPTOR).encode(value))


def from_proto(message: Message, model: type[_T]) -> _T:
    """The model value that a message mirrors. Raises ValueError for an unknown enumeration."""
    value: _T = _record(model, message.DESCRIPTOR).decode(message)  # type: ignore[arg-type]
    return value


def _same(value: Any) -> Any:
    return value


@cache
def _record(model: Any, descriptor: Any) -> _Codec:
    fields: list[tuple[str, bool, _Codec]] = []
    for name, hint in typing.get_type_hints(model).items():
        optional = typing.get_origin(hint) in (types.UnionType, typing.Union)
        if optional:
            hint = typing.get_args(hint)[0]
        fields.append((name, optional, _field(hint, descriptor.fields_by_name[name])))

    def encode(value: Any) -> dict[str, Any]:
        return {
            name: codec.encode(item)
            for name, _, codec in fields
            if (item := getattr(value, name)) is not None
        }

    def decode(message: Any) -> Any:
        return model(
            *[
                None
                if optional and not message.HasField(name)
                else codec.decode(getattr(message, name))
                for name, optional, codec in fields
            ]
        )

    return _Codec(encode, decode)


def _field(hint: Any, field: Any) -> _Codec:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (tuple, frozenset):
        item = _field(arguments[0], field)
        order: _Convert = sorted if origin is frozenset else _same
        return _Codec(
            lambda values: [item.encode(value) for value in order(values)],
            lambda values: origin([item.decode(value) for value in values]),
        )
    if origin is Mapping:
        return _mapping(arguments[0], arguments[1], field.message_type)
    if field.message_type is not None:
        return _record(hint, field.message_type)
    if issubclass(hint, Enum) or (hint is int and field.type == field.TYPE_STRING):
        return _Codec(str, hint)
    return _Codec(_same, _same)


def _mapping(key_hint: Any, value_hint: Any, entry: Any) -> _Codec:
    key = _field(key_hint, entry.fields_by_name["key"])
    value = _field(value_hint, entry.fields_by_name["value"])
    if entry.GetOptions().map_entry:
        # A protobuf map has no order, and results must not depend on chance.
        return _Codec(
            lambda items: {k: value.encode(v) for k, v in items.items()},
            lambda items: {k: value.decode(items[k]) for k in sorted(items)},
        )
    return _Codec(
        lambda items: [{"key": key.encode(k), "value": value.encode(v)} for k, v in items.items()],
        lambda items: {key.decode(item.key): value.decode(item.value) for item in items},
    )
