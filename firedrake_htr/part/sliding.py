"""The moves of a body's points that leave its walls, patches and regions where they are."""

from __future__ import annotations

import numpy as np

from ..algebra.parallel import Array, Indices
from ..levelset.simplices import normals
from .body import Body

#: Two facets lie in one plane if the square of their angle is below this.
FLAT = 1e-8
#: A patch's rim on a curved face has a corner where the cosine of its turn is below this.
CORNER = 0.35


def blocked(body: Body, rigid: Indices) -> Array:
    """For each point, a matrix whose null space has the moves that keep these facets' places.

    The rim of a patch keeps its place too. On a curved patch, a point has one tangent
    plane, or one tangent along such a rim.
    """
    (rims, patches), flat = body.rims(), body.flat(rigid)
    curved = np.array([label.curved for label in body.facet_labels])[patches]
    found = _squares(body, flat, normals(body.points[flat]))
    for ends in (rims[~curved], rims[curved]) if body.dim == 2 else (rims[~curved],):
        counts = np.bincount(body.twins[ends].ravel(), minlength=len(found))
        found += counts[:, None, None] * np.eye(body.dim)
        found -= _squares(body, ends, _tangents(body, ends)) if body.dim == 3 else 0
    if body.of_patches("curved").any():
        found += _on_curved(body, np.unique(rims[curved], axis=0))
    return found[body.twins]


def _on_curved(body: Body, rims: Indices) -> Array:
    on = body.facets[body.of_patches("curved")]
    values, vectors = np.linalg.eigh(_squares(body, on, normals(body.points[on])))
    found = _outer(vectors[:, :, -1]) * (values[:, -1] > 0)[:, None, None]
    if body.dim == 3:
        values, vectors = np.linalg.eigh(_squares(body, rims, _tangents(body, rims)))
        counts = np.bincount(rims.ravel(), minlength=len(found))
        smooth = (counts == 2) & (values[:, -1] > 1 + CORNER)
        along = _outer(vectors[:, :, -1]) * smooth[:, None, None]
        found[counts > 0] = (np.eye(3) - along)[counts > 0]
    return found


def _tangents(body: Body, edges: Indices) -> Array:
    along = np.diff(body.points[edges], axis=1)[:, 0]
    return along / np.linalg.norm(along, axis=1, keepdims=True)


def _squares(body: Body, simplices: Indices, vectors: Array) -> Array:
    """At each point, the sum of the outer squares of its simplices' vectors."""
    total = np.zeros((len(body.points), body.dim, body.dim))
    np.add.at(total, body.twins[simplices], _outer(vectors)[:, None])
    return total


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None]
