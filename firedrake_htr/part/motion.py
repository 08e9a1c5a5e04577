"""How a body moves: its materials' boundary along its normals, and all other points with it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse

from ..algebra.parallel import Array, Mask
from ..levelset.facets import Facets
from ..levelset.simplices import hat_gradients, measures, normals
from .body import Body, differ
from .extension import Extension
from .sliding import FLAT, blocked

#: A point that can slide only nearly along the boundary stays, below this square of a cosine.
#: Up to the second it slides less far than the boundary asks for.
STUCK, SHALLOW = 0.01, 0.1


class Motion:
    """Its unknowns are the distances s that the boundary's nodes go, towards the lower material.

    No cell changes its neighbours, so j is smooth in them. The `held` points stay.

    Attributes:
        nodes: a point of the body for each unknown.
        triangles: the boundary's facets by their points, and `numbers` by their unknowns.
        sides: those facets, with the materials and the regions beside them.
        normals, directions: at the nodes. One that slides along a wall goes in another direction.
        mass, stiffness: the boundary's lumped mass and its Laplacian.
        rim: the nodes at which the boundary ends or branches.
    """

    def __init__(self, body: Body, held: Mask) -> None:
        self.body, dim = body, body.dim
        self.sides = body.inner[differ(body.inner.materials)]
        self.triangles = self.sides.facets
        self.nodes, numbers = np.unique(body.twins[self.triangles], return_inverse=True)
        self.numbers = numbers.reshape(self.triangles.shape)
        corners = body.points[self.triangles]
        areas, count = measures(corners), len(self.nodes)
        self.mass = self.summed(np.repeat(areas[:, None] / dim, dim, axis=1))
        self.stiffness = self.tension(np.ones(count))
        outwards = self.summed(np.repeat((areas[:, None] * normals(corners))[:, None], dim, axis=1))
        self.normals = outwards / np.maximum(np.linalg.norm(outwards, axis=1), 1e-300)[:, None]
        values, vectors = np.linalg.eigh(blocked(body, body.rigid()))
        free = vectors * ((values < FLAT) & ~held[:, None])[:, None]
        self._slides = free @ free.swapaxes(1, 2)
        self._bound = np.trace(self._slides, axis1=1, axis2=2) < dim - 0.5
        #: The points at which walls meet at a sharp angle, or a patch ends.
        self.corners = values[:, -2] > 0.1
        along = np.einsum("pab,pb->pa", self._slides[self.nodes], self.normals)
        squares = (along**2).sum(axis=1)
        branches = self._branches()
        self.free = (squares > STUCK) & ~branches
        self.directions = along * (self.free / np.maximum(squares, SHALLOW))[:, None]
        on_a_seam = np.bincount(body.twins, minlength=len(held))[self.nodes] > 1
        self.rim = (np.isin(self.nodes, body.twins[body.walls()]) & ~on_a_seam) | branches

    def close(self) -> None:
        for extension in vars(self).pop("_extensions", ()):
            extension.close()

    def __len__(self) -> int:
        return len(self.nodes)

    def summed(self, values: Array) -> Array:
        """For each node, the sum of the values at the facets' corners there."""
        total = np.zeros((len(self.nodes), *values.shape[2:]))
        np.add.at(total, self.numbers, values)
        return total

    def tension(self, density: Array) -> scipy.sparse.csr_array:
        """The matrix of ∫ density |∇s|² over the boundary, for a density at the nodes."""
        corners = self.body.points[self.triangles]
        weights = measures(corners) * density[self.numbers].mean(axis=1)
        slopes = hat_gradients(corners)
        values = (weights[:, None, None] * (slopes @ slopes.swapaxes(1, 2))).ravel()
        rows, columns = np.broadcast_arrays(self.numbers[:, :, None], self.numbers[:, None])
        return scipy.sparse.csr_array((values, (rows.ravel(), columns.ravel())), (len(self),) * 2)

    def bends(self) -> Array:
        """The derivative of the boundary's measure in s: its curvature times the mass."""
        corners = self.body.points[self.triangles]
        slopes = measures(corners)[:, None, None] * hat_gradients(corners)
        return (self.summed(slopes) * self.normals).sum(axis=1)

    def points(self, s: Array) -> Array:
        """All of the body's."""
        shifts = np.zeros_like(self.body.points)
        shifts[self.nodes] = s[:, None] * self.directions
        along_the_walls, inside = self._extensions
        shifts = np.einsum("pab,pb->pa", self._slides, along_the_walls(shifts))
        return self.body.points + inside(shifts)[self.body.twins]

    def pulled(self, derivative: Array) -> Array:
        """The chain rule for `points`."""
        total, (along_the_walls, inside) = np.zeros_like(derivative), self._extensions
        np.add.at(total, self.body.twins, derivative)
        total = np.einsum("pab,pb->pa", self._slides, inside.pulled(total))
        return (along_the_walls.pulled(total)[self.nodes] * self.directions).sum(axis=1)

    def facets(self, s: Array, fields: int) -> Facets:
        """Those of each field's boundary, with their derivatives in s."""
        directions = self.directions[self.numbers]
        corners = self.body.points[self.triangles] + s[self.numbers, None] * directions
        areas, normal, slopes = measures(corners), normals(corners), hat_gradients(corners)
        rises = np.einsum("fia,fa->fi", directions, normal)
        every = Facets(
            centres=corners.mean(axis=1),
            normals=-normal,
            areas=areas,
            kinds=np.zeros(len(areas), np.intp),
            places=np.arange(len(areas)),
            numbers=self.numbers,
            d_centres=directions / self.body.dim,
            d_normals=rises[..., None] * slopes,
            d_areas=areas[:, None] * (slopes * directions).sum(axis=2),
        )
        parts = []
        for field in range(fields):
            behind, ahead = self.sides.has(field).T
            for side, own in ((1, behind & ~ahead), (-1, ahead & ~behind)):
                part = every[np.flatnonzero(own)].turned(side)
                part.kinds[:] = field
                parts.append(part)
        return Facets.joined(parts)

    def _branches(self) -> Mask:
        pairs = self.sides.materials @ [1 << 30, 1]
        low, high = np.full(len(self), pairs.max(initial=0)), np.zeros(len(self), np.intp)
        np.minimum.at(low, self.numbers, pairs[:, None])
        np.maximum.at(high, self.numbers, pairs[:, None])
        return low != high

    @cached_property
    def _extensions(self) -> tuple[Extension, Extension]:
        """The first lets the walls follow freely, and the second takes them as they then are."""
        body = self.body
        given = (body.twins != np.arange(len(body.twins))) | ~self._slides.any(axis=(1, 2))
        given[self.nodes] = True
        return Extension(body, given), Extension(body, given | self._bound)
