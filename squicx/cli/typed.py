"""Settings checked against the signature of the function or dataclass that takes them."""

import collections.abc
import dataclasses
import inspect
import os
import re
import sys
import types
import typing
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, TypeVar

from squicx.arguments import no_such
from squicx.errors import InputError

Built = TypeVar("Built")

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_SEQUENCES = (
    list,
    tuple,
    *(getattr(collections.abc, n) for n in ("Sequence", "Collection", "Iterable")),
)
REQUIRED = inspect.Parameter.empty


class Key(NamedTuple):
    hint: Any
    default: Any


class Conflict(InputError):
    """Settings that do not go together, though each might with others. A sweep skips the job."""


class _Mismatch(Exception):
    """Its text says what the value should have been."""


@contextmanager
def as_conflict() -> Iterator[None]:
    """For a check of one setting against another that lies outside the command."""
    try:
        yield
    except InputError as error:
        raise Conflict(str(error)) from error


def keys_of(target: Callable[..., Any], skip: Collection[str] = ()) -> dict[str, Key]:
    """The named arguments of `target`, with their types and defaults."""
    factories = {}
    if dataclasses.is_dataclass(target):
        factories = {field.name: field.default_factory for field in dataclasses.fields(target)}
    keys = {}
    for name, parameter in inspect.signature(target).parameters.items():
        if name in skip or parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        factory = factories.get(name)
        default = factory() if callable(factory) else parameter.default
        keys[name] = Key(_evaluated(parameter.annotation, target), default)
    return keys


def checked(keys: Mapping[str, Key], given: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """`given` with each value in its key's type. Unknown and missing keys are refused."""
    for name in given:
        if name not in keys:
            raise Conflict(no_such("setting", name, keys, prefix))
    for name, key in keys.items():
        if name not in given and key.default is REQUIRED:
            raise Conflict(f"The setting {prefix}{name} has no value. Add {prefix}{name}=...")
    values = {}
    for name, value in given.items():
        try:
            values[name] = _convert(value, keys[name].hint, f"{prefix}{name}.")
        except _Mismatch as wanted:
            shown = "null" if value is None else repr(value)
            raise InputError(f"{prefix}{name} must be {wanted}, not {shown}.") from None
    return values


def build(target: Callable[..., Built], given: Mapping[str, Any], prefix: str = "") -> Built:
    return target(**checked(keys_of(target), given, prefix))


def _evaluated(annotation: Any, owner: Any) -> Any:
    if not isinstance(annotation, str):
        return annotation
    try:
        holder = types.SimpleNamespace(__annotations__={"value": annotation})
        return typing.get_type_hints(holder, vars(sys.modules[owner.__module__]))["value"]
    except NameError:  # A type that is imported only for type checkers.
        return Any


def _convert(value: Any, hint: Any, prefix: str) -> Any:
    origin, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return _convert_to_any(value, parts, prefix)
    if origin is Literal:
        _require(value in parts, "one of " + ", ".join(map(str, parts)))
    elif origin is type(None):
        _require(value is None, "null")
    elif origin in _WORDS or origin is os.PathLike:
        return _convert_scalar(value, str if origin is os.PathLike else origin)
    elif origin in _SEQUENCES:
        return _convert_sequence(value, origin, parts, prefix)
    elif origin in (dict, Mapping):
        _require(isinstance(value, Mapping), "a group of settings, given as " + prefix + "key=...")
        return {
            k: _convert(v, parts[1] if parts else Any, f"{prefix}{k}.") for k, v in value.items()
        }
    elif dataclasses.is_dataclass(origin):
        _require(isinstance(value, Mapping), "a group of settings, given as " + prefix + "key=...")
        return build(typing.cast(type, origin), value, prefix)
    return value


def _convert_to_any(value: Any, hints: tuple[Any, ...], prefix: str) -> Any:
    wanted = []
    # A value keeps its own type if it may, so that 3 is not taken for "3" or for [3].
    for hint in sorted(hints, key=lambda hint: (hint is not type(value), hint is str)):
        try:
            return _convert(value, hint, prefix)
        except _Mismatch as mismatch:
            wanted.append(str(mismatch))
    raise _Mismatch(" or ".join(dict.fromkeys(wanted)))


def _convert_scalar(value: Any, kind: type) -> Any:
    if kind is not str and isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?e[+-]?\d+", value):
        value = float(value)  # To YAML 1.1, as in a saved config that was edited, 1e-6 is text.
    is_number = type(value) in (int, float)
    accepted = {
        bool: isinstance(value, bool),
        int: is_number and float(value).is_integer(),
        float: is_number,
        str: is_number or isinstance(value, str),
    }
    _require(accepted[kind], _WORDS[kind])
    return kind(value)


def _convert_sequence(value: Any, origin: Any, parts: tuple[Any, ...], prefix: str) -> Any:
    _require(value is not None, "a list such as [a,b]")
    items = list(value) if isinstance(value, list | tuple) else [value]
    is_fixed = origin is tuple and parts and parts[-1] is not ...
    hints = parts if is_fixed else (parts[:1] or (Any,)) * len(items)
    _require(len(items) == len(hints), f"a list of {len(hints)} values")
    try:
        items = [_convert(item, hint, prefix) for item, hint in zip(items, hints, strict=True)]
    except _Mismatch as wanted:
        raise _Mismatch(f"a list in which each item is {wanted}") from None
    return tuple(items) if origin is tuple else items


def _require(holds: bool, wanted: str) -> None:
    if not holds:
        raise _Mismatch(wanted)
