"""The faces and bodies that a user picks by name, by colour or by position."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from matplotlib.colors import is_color_like, to_rgb

from ..algebra.arrays import Array, Mask
from ..geometry.bodies import Geometry, Tags
from ..geometry.nearest import Nearest

#: A point also picks the faces that are this share further off than the nearest, as both halves of
#: a bore are from a point on its axis.
AS_NEAR = 0.03
#: A colour picks the file's nearest, if each of red, green and blue differs by no more than this.
SAME_COLOUR = 0.03


def picked_faces(geometry: Geometry, picks: Any, marker: int) -> Mask:
    sheets = [face.sheet for face in geometry.faces]

    def at(point: Array) -> Mask:
        distances = np.concatenate([sheet.distances(point[None]) for sheet in sheets])
        return distances <= (1 + AS_NEAR) * distances.min() + 1e-6 * geometry.size

    tags, points = [face.tags for face in geometry.faces], [sheet.points for sheet in sheets]
    return _picked(picks, tags, points, at, f"faces[{marker}]")


def picked_bodies(geometry: Geometry, picks: Any, marker: int) -> Mask:
    surfaces = [geometry.surface(body) for body in range(len(geometry.bodies))]

    def at(point: Array) -> Mask:
        distances = np.concatenate([Nearest(each).signed(point[None]) for each in surfaces])
        return np.arange(len(distances)) == distances.argmin()

    return _picked(
        picks, geometry.bodies, [np.concatenate(x) for x in surfaces], at, f"bodies[{marker}]"
    )


def _picked(
    picks: Any, tags: list[Tags], points: list[Array], at: Callable[[Array], Mask], where: str
) -> Mask:
    """Each of the `picks` must find something."""
    dim = points[0].shape[1]
    if isinstance(picks, str):
        found = _named(picks, tags) if _named(picks, tags).any() else _coloured(picks, tags)
        if not found.any():
            raise ValueError(
                f"{where}: none has the name or the colour {picks!r}. The names in the file are "
                f"{_listed(x for each in tags for x in each.names)}, and the colours are "
                f"{_listed(x for each in tags for x in each.colours)}. You can also give a point."
            )
        return found
    if callable(picks):
        found = np.array([np.all(picks(x.T)) for x in points])
        if not found.any():
            raise ValueError(
                f"{where}: the function holds on the whole of none. It gets an array for each "
                "coordinate, in the mesh's units; allow for rounding, as in x[0] < 1e-6."
            )
        return found
    given = list(picks) if isinstance(picks, Iterable) else []
    if given and not any(isinstance(x, numbers.Real) for x in given):
        return np.any([_picked(each, tags, points, at, where) for each in given], axis=0)
    if len(given) != dim or not all(
        isinstance(x, numbers.Real) and math.isfinite(x) for x in given
    ):
        raise ValueError(
            f"{where} must be a name, a colour, a point of {dim} coordinates, a function of the "
            f"coordinates, or a list of those, not {picks!r}."
        )
    point, every = np.array(given, float), np.vstack(points)
    low, high = every.min(axis=0), every.max(axis=0)
    if np.linalg.norm(point - np.clip(point, low, high)) > np.linalg.norm(high - low) / 2:
        raise ValueError(
            f"{where}: the point {picks!r} is far from the geometry, which reaches from "
            f"{low.round(9).tolist()} to {high.round(9).tolist()}. Give it in the mesh's units."
        )
    return at(point)


def _named(pattern: str, tags: list[Tags]) -> Mask:
    def matches(name: str) -> bool:
        return name == pattern or fnmatchcase(name.casefold(), pattern.casefold())

    return np.array([any(map(matches, each.names)) for each in tags])


def _coloured(colour: str, tags: list[Tags]) -> Mask:
    if not is_color_like(colour):
        return np.zeros(len(tags), bool)

    def gap(other: str) -> float:
        return np.abs(np.subtract(to_rgb(other), to_rgb(colour))).max()

    gaps = np.array([min(map(gap, each.colours), default=1) for each in tags])
    return gaps <= min(gaps.min(), SAME_COLOUR)


def _listed(words: Iterable[str]) -> str:
    known = sorted(set(words))
    return ", ".join([*map(repr, known[:30]), *["…"] * (len(known) > 30)]) or "none"
