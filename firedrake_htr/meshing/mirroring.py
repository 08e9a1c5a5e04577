"""A half model with its mirror image."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..algebra.parallel import Array, Indices
from .conforming import Complex, Fitted, face_marker

AnyComplex = TypeVar("AnyComplex", bound=Complex)
#: A point is on a plane within this share of the mesh's size.
ON_THE_PLANE = 1e-7


def reflection(point: Array, normal: Array) -> Array:
    """Its matrix [A b]."""
    return np.column_stack(
        [np.eye(len(point)) - 2 * np.outer(normal, normal), 2 * (point @ normal) * normal]
    )


def mirrored(
    mesh: AnyComplex, point: Array, normal: Array, faces: int
) -> tuple[AnyComplex, Indices]:
    """The whole, and the point of the half that each of its points is, or is the image of.

    The images of the geometry's `faces` are numbered after them.
    """
    heights, count = (mesh.points - point) @ normal, len(mesh.points)
    on = np.abs(heights) <= ON_THE_PLANE * np.ptp(mesh.points, axis=0).max()
    if (heights[~on] > 0).any() and (heights[~on] < 0).any():
        raise ValueError(
            "A plane of mirror passes through the domain. It is for a half model, and must be "
            "one of its walls. A shape that the option mirror has made symmetric is whole already."
        )
    image, source = np.where(on, np.arange(count), count + np.cumsum(~on) - 1), np.arange(count)
    source = np.append(source, source[~on])
    marked: dict[int, Indices] = {}
    for marker, facets in mesh.marked.items():
        facets = facets[~on[facets].all(axis=1)]
        other = face_marker(face_marker(marker) + faces) if marker < -1 else marker
        marked[marker] = facets
        marked[other] = np.vstack([marked.get(other, facets[:0]), image[facets][:, ::-1]])
    whole = replace(
        mesh,
        points=np.vstack([mesh.points, (mesh.points - 2 * np.outer(heights, normal))[~on]]),
        phi=mesh.phi[source],
        names=np.arange(len(source)),
        cells=np.vstack([mesh.cells, image[mesh.cells]]),
        marked=marked,
        origin=np.tile(mesh.origin, 2),
        periodic=False,
    )
    if isinstance(whole, Fitted):
        whole = replace(whole, solid=np.tile(whole.solid, 2))
    return whole, source
