"""The rules' options as lists of plain numbers. Each function returns None to refuse a value."""

from __future__ import annotations

from typing import Any

import numpy as np

NAMES = ("mirror", "rotation", "extrude", "draw", "overhang")
#: The most repeats about an axis.
MOST_REPEATS = 120


def mirror(value: Any) -> list[Any] | None:
    planes = [value] if _point(value[0]) else list(value)
    planes = [[_point(point), direction(normal)] for point, normal in planes]
    return planes if all(all(plane) for plane in planes) else None


def rotation(value: Any) -> list[Any] | None:
    repeats, point, *axis = value
    whole = not isinstance(repeats, str) and repeats == int(repeats)
    parts = [_point(point), *map(direction, axis)]
    valid = whole and 2 <= repeats <= MOST_REPEATS and len(parts) <= 2 and all(parts)
    return [int(repeats), *parts] if valid else None


def direction(value: Any) -> list[float] | None:
    vector = _point(value)
    return vector if vector and any(vector) else None


def draw(value: Any) -> list[Any] | None:
    """One direction, or a list of two."""
    if _point(value):
        return direction(value)
    first, second = map(direction, value)
    opposite = first and second and np.allclose(unit(first), -unit(second), atol=1e-6)
    return [first, second] if opposite else None


def overhang(value: Any) -> list[Any] | None:
    way, degrees = value
    valid = not isinstance(degrees, str | bool) and 0 < float(degrees) < 90 and direction(way)
    return [direction(way), float(degrees)] if valid else None


def unit(vector: Any) -> Any:
    scaled = np.array(vector) / np.abs(vector).max()
    return scaled / np.linalg.norm(scaled)


def _point(value: Any) -> list[float] | None:
    """A Firedrake Constant, or a UFL vector of numbers, is one too."""
    try:
        values = value.values() if hasattr(value, "dat") else value
        if any(isinstance(x, str) or np.ndim(x) for x in values):
            return None
        point = [float(x) for x in values]
    except (TypeError, ValueError, NotImplementedError):
        return None
    return point if np.isfinite(point).all() else None
