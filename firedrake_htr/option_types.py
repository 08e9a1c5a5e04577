"""The kinds of value that an option takes. Pydantic checks them, and a message quotes the
description."""

from __future__ import annotations

import contextlib
import math
import numbers
import os
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, StrictBool

from .manufacture.rules import options as rules


def length(given: Any, name: str) -> float:
    """That which an argument of this name gives."""
    with contextlib.suppress(TypeError, ValueError, OverflowError, NotImplementedError):
        if not isinstance(given, str | bytes) and 0 < float(given) < math.inf:
            return float(given)
    raise ValueError(f"{name} must be a finite number > 0, or a Constant, not {given!r}.")


def _reading(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A validator from a function that returns None, or fails, on a value that it cannot read."""

    def validate(value: Any) -> Any:
        try:
            found = read(value)
        except (TypeError, OverflowError, LookupError) as error:
            raise ValueError from error
        if found is None:
            raise ValueError
        return found

    return validate


def _rule(read: Callable[[Any], Any], description: str) -> tuple[Any, Any]:
    return PlainValidator(_reading(read)), Field(description=description)


def _number(value: Any) -> float | None:
    """NumPy's numbers and Firedrake's Constants are numbers too. Text and truth values are not."""
    return None if isinstance(value, bool | np.bool_ | str | bytes) else float(value)


def _whole(value: Any) -> int | None:
    """1e4 is one too."""
    number = _number(value)
    return int(number) if number is not None and number.is_integer() else None


class Boundary:
    """That of a Shape. Unlike the Shape, it can be sent to another rank."""

    def __init__(self, shape: Any) -> None:
        self.corners = shape.boundary()

    def __repr__(self) -> str:
        return "a Shape"


def _parts(value: Any) -> list[Any] | None:
    parts = value if isinstance(value, list | tuple) else [value]
    if any(getattr(part, "pieces", None) == 0 for part in parts):
        return None
    return [Boundary(x) if hasattr(x, "boundary") else os.fsdecode(x) for x in parts] or None


_NUMBER, _WHOLE = BeforeValidator(_reading(_number)), BeforeValidator(_reading(_whole))
_TRUTH = BeforeValidator(
    lambda value: bool(value) if isinstance(value, numbers.Integral | np.bool_) else value
)
_NUMPY_BOOL = BeforeValidator(lambda value: bool(value) if isinstance(value, np.bool_) else value)
_PATH = BeforeValidator(_reading(os.fsdecode))

Finite = Annotated[float, Field(allow_inf_nan=False), _NUMBER]
Positive = Annotated[Finite, Field(gt=0, description="a finite number > 0")]
NotNegative = Annotated[Finite, Field(ge=0, description="a finite number ≥ 0")]
Ratio = Annotated[Finite, Field(gt=1, description="a finite number > 1")]
Share = Annotated[Finite, Field(gt=0, lt=1, description="a finite number > 0 and < 1")]
Gap = Annotated[Finite, Field(ge=0, lt=1, description="a finite number ≥ 0 and < 1")]
Count = Annotated[int, Field(ge=0, description="a whole number ≥ 0"), _WHOLE]
PositiveCount = Annotated[int, Field(ge=1, description="a whole number ≥ 1"), _WHOLE]
Flag = Annotated[StrictBool, Field(description="True or False"), _TRUTH]
Factors = Annotated[list[Positive], Field(min_length=1, description="a list of finite numbers > 0")]
Markers = Annotated[
    list[Count],
    Field(description="a list of the markers of cells"),
    BeforeValidator(lambda value: [value] if isinstance(value, numbers.Integral) else value),
]
Gammas = Annotated[
    StrictBool | Factors, Field(description="True, or a list of values of gamma > 0"), _NUMPY_BOOL
]
File = Annotated[str, Field(min_length=1, description="a file's path"), _PATH]
Series = Annotated[
    str, Field(pattern=r"\.pvd$", description="a file's path that ends in .pvd"), _PATH
]
PetscOptions = Annotated[dict[str, Any], Field(description="a dictionary of PETSc options")]

Parts = Annotated[
    list[Any],
    *_rule(_parts, "a file's path or a Shape that is not empty, or a list of one for each field"),
]
Planes = Annotated[
    list[Any], *_rule(rules.mirror, "a list of planes (point, normal), with no normal of zero")
]
Rotation = Annotated[
    list[Any],
    *_rule(
        rules.rotation,
        f"(n, point), or in 3D (n, point, axis), with a whole n from 2 to {rules.MOST_REPEATS} and "
        "an axis that is not zero",
    ),
]
Direction = Annotated[list[float], *_rule(rules.direction, "a direction that is not zero")]
Draw = Annotated[
    list[Any], *_rule(rules.draw, "a direction that is not zero, or a list of two opposite ones")
]
Overhang = Annotated[
    list[Any],
    *_rule(
        rules.overhang,
        "(direction, degrees), with a direction that is not zero and an angle between 0 and 90",
    ),
]
