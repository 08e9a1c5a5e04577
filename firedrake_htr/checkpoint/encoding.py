"""Any state as JSON data and named nodal vectors, and back, as its type hints direct.

A state is made of dataclasses, lists, plain values, small arrays and vectors on the mesh. A vector
is a Function or is marked `Nodal` or `Assembled`, and the JSON data have its name in its place. So
a stage saves itself by having a typed state. A field is stored under its own name, unless its
metadata have a "stored_as": renaming one then takes no migration. An object that is marked
"gathered" is stored as the record that its `gathered` gives, and that its `of` takes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array, Mask
from ..levelset.phase_field import PhaseField

T = TypeVar("T")
#: The hints of the arrays that are stored as lists, and their types. They are compared as wholes,
#: since what such an alias is made of differs between NumPy's releases.
SMALL_ARRAYS = {Array: float, Mask: bool}


#: What the names of the arrays that are marked `Whole` begin with.
WHOLE = "whole/"


class UnknownField(Exception):
    """The data have a field, of this name, that the state does not."""


def encode(state: Any) -> tuple[Any, dict[str, Array]]:
    """The JSON data, and the vectors that they name."""
    vectors: dict[str, Array] = {}

    def encoded(value: Any, hint: Any, name: str) -> Any:
        if value is None:
            return None
        if _kind(hint) == "gathered":
            return encoded(value.gathered(), get_args(hint)[2], name)
        if _kind(hint) == "whole":
            vectors[WHOLE + name] = value
            return WHOLE + name
        if _kind(hint):
            values = _values(value)
            if values.ndim > 1:
                return [encoded(row, hint, f"{name}/{k}") for k, row in enumerate(values)]
            vectors[name] = values
            return name
        if is_dataclass(value) and not isinstance(value, type):
            return {
                key: encoded(getattr(value, own), part, f"{name}/{key}")
                for key, (own, part) in layout(type(value)).items()
            }
        if get_origin(hint) is list:
            return [encoded(item, _item(hint), f"{name}/{k}") for k, item in enumerate(value)]
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    return encoded(state, type(state), "run"), vectors


def decode(hint: type[T], data: Any, vectors: dict[str, Array], field: PhaseField) -> T:
    """Undo `encode`. A field that the data lack gets its default."""

    def decoded(value: Any, hint: Any) -> Any:
        if value is None:
            return None
        if _kind(hint) == "gathered":
            return get_args(hint)[0].of(decoded(value, get_args(hint)[2]), field.ranks)
        if kind := _kind(hint):
            if isinstance(value, list):
                return np.array([vectors[name] for name in value])
            return field.function(vectors[value]) if kind == "function" else vectors[value]
        if isinstance(hint, type) and is_dataclass(hint):
            parts = layout(hint)
            if unknown := value.keys() - parts.keys():
                raise UnknownField(min(unknown))
            return hint(**{parts[k][0]: decoded(item, parts[k][1]) for k, item in value.items()})
        if get_origin(hint) is list:
            return [decoded(item, _item(hint)) for item in value]
        return np.array(value, SMALL_ARRAYS[hint]) if hint in SMALL_ARRAYS else value

    return decoded(data, hint)


def carried(state: T, old: PhaseField, new: PhaseField, carry: Callable[[Array], Array]) -> T:
    """The state on another mesh. `carry` interpolates the nodal values of one field."""

    def vector(values: Array, kind: str) -> Array:
        if values.ndim > 1:
            return np.array([vector(row, kind) for row in values])
        if kind == "assembled":
            return new.mass * new.each(carry, values / old.mass)
        return new.each(carry, values)

    def moved(value: Any, hint: Any) -> Any:
        if value is None:
            return None
        if kind := _kind(hint):
            values = vector(_values(value), kind)
            return new.function(values) if kind == "function" else values
        if is_dataclass(value) and not isinstance(value, type):
            parts = layout(type(value)).values()
            return replace(value, **{key: moved(getattr(value, key), part) for key, part in parts})
        return [moved(item, _item(hint)) for item in value] if get_origin(hint) is list else value

    return moved(state, type(state))


@functools.cache
def layout(record: Any) -> dict[str, tuple[str, Any]]:
    """By its name in the file, each field's own name and its type without any `| None`."""
    hints = get_type_hints(record, include_extras=True)
    return {
        item.metadata.get("stored_as", item.name): (item.name, _required(hints[item.name]))
        for item in fields(record)
    }


def _required(hint: Any) -> Any:
    return get_args(hint)[0] if get_origin(hint) in (Union, UnionType) else hint


def _item(hint: Any) -> Any:
    return _required(get_args(hint)[0])


def _kind(hint: Any) -> str:
    """For a vector on the mesh "nodal", "assembled" or "function"; or another mark; or nothing."""
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    return "function" if hint is Function else ""


def _values(vector: Any) -> Array:
    return vector.dat.data_ro.ravel() if isinstance(vector, Function) else vector
