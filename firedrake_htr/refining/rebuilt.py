"""A part's numbers from the user's `build`, for a tape that cannot be posed again.

`build` chooses the control's space, which may be continuous. So its mesh has a thin layer along
the boundary, across which the fields go from one value to the other. Such a tape has no derivative
in the mesh. But raising a field within that layer is much the same as moving the boundary outwards:
for a power law the two agree to about a tenth, and each step is tested on the true values.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np
from firedrake import Cofunction, Function, FunctionSpace, TestFunction, assemble, dx, interpolate

from ..algebra.parallel import Array, Mask
from ..levelset.simplices import measures, normals
from ..part.body import Body, differ
from ..part.splitting import with_a_layer
from ..part.spreading import SpreadBody
from ..run.setup import Setup
from ..tape.failures import SolveFailed
from ..tape.peak_block import Softening, calibrate, peaks_of, soften
from .building import Builder, BuildFailed
from .verification import THIN, WHICH


class Rebuilt:
    """The `Numbers` of j and of the constraints that are not linear. Each value calls `build`."""

    def __init__(self, builder: Builder, setup: Setup, body: Body, sharp: Array) -> None:
        self._builder, self._setup, self._body = builder, setup, body
        self._layer = layer = with_a_layer(body, THIN)
        every, users = np.ones(len(layer.origin), bool), setup.problem.controls.space.mesh()
        self._on = SpreadBody(body, layer.parcel, every, users)
        self._nodes = FunctionSpace(self._on.mesh, "CG", 1)
        twins = np.append(body.twins, np.arange(len(body.twins), len(layer.parcel.points)))
        low, high = (np.full((len(twins), sharp.shape[1]), x) for x in (1.0, 0.0))
        np.minimum.at(low, twins[layer.parcel.cells], sharp[layer.origin, None])
        np.maximum.at(high, twins[layer.parcel.cells], sharp[layer.origin, None])
        low, high = -body.highest(-low)[twins], body.highest(high)[twins]
        #: At each point, each field's value and its jump across the boundary.
        self._fields, self._jumps = (low + high) / 2, high - low
        self._resources, self._softenings = ExitStack(), list[Softening]()

    def close(self) -> None:
        self._resources.close()

    def values(self, points: Array, scalars: Array) -> Array:
        self.close()
        self._points, mesh = points, self._on.mesh
        moved = self._on.coordinates(self._layer.interpolation @ points)
        mesh.coordinates.dat.data_wo[:] = moved.reshape(-1, self._body.dim)
        try:
            problem = self._resources.enter_context(self._builder.like(self._setup, mesh, WHICH))
        except BuildFailed as error:
            raise SolveFailed(str(error)) from error
        soften(problem.j.blocks, self._softenings)
        fields, nodal = [], Function(self._nodes)
        for values in self._fields.T:
            nodal.dat.data_wo[:] = self._on.at_nodes(values)
            fields.append(Function(problem.controls.space).interpolate(nodal).dat.data_ro)
        self._problem, self._controls = problem, np.append(np.column_stack(fields), scalars)
        return self._values()

    def calibrated(self, exponent: float) -> Array:
        j = self._problem.j
        if peaks := peaks_of(j.blocks):
            calibrate(j.blocks, exponent)
            j.forget()
            self._softenings = [peak.softening for peak in peaks]
        return self._values()

    def derivative(self, number: int) -> tuple[Array, Array]:
        j, limits = self._problem.j, self._problem.nonlinear
        if number:
            rows = self._solved(limits.gradients(self._controls))
            slopes = limits.signs[number - 1] * rows[number - 1]
        else:
            slopes = j.sense * self._solved(j.derivative(self._controls))
        of_fields, of_scalars = np.split(slopes, [j.controls.binary])
        columns = of_fields.reshape(-1, j.controls.count).T
        return np.sum([self._of_points(*pair) for pair in enumerate(columns)], axis=0), of_scalars

    def heights(self, cells: Mask | None = None) -> Array | None:
        """A point of the boundary has the highest of its layer's."""
        cells = None if cells is None else cells[self._layer.origin]
        if (heights := self._on.heights(self._problem.j.blocks, cells)) is None:
            return None
        found, nearest = np.full(len(self._points), -np.inf), self._layer.interpolation.argmax(1)
        np.maximum.at(found, nearest, heights)
        return self._body.highest(found)

    def _values(self) -> Array:
        j, limits = self._problem.j, self._problem.nonlinear
        value = j.sense * self._solved(j.value(self._controls))
        return np.append(value, limits.values(self._solved(limits.excess(self._controls))))

    def _solved(self, found: Any) -> Any:
        if found is None:
            raise SolveFailed(f"on {WHICH}, {self._problem.j.failure}")
        return found

    def _of_points(self, field: int, slopes: Array) -> Array:
        """The derivative's density in the layer, times the boundary's normal and measure."""
        body, space = self._body, self._problem.controls.space
        given, v = Cofunction(space.dual()), TestFunction(self._nodes)
        given.dat.data_wo[:] = slopes
        density = assemble(interpolate(v, given)).dat.data_ro / assemble(v * dx).dat.data_ro
        pressure = (self._on.at_points(density) * self._jumps[:, field])[: len(self._points)]
        sides = body.inner[differ(body.inner.has(field))]
        facets, sign = sides.facets, 2.0 * sides.has(field)[:, 0] - 1
        corners, outwards = self._points[facets], np.zeros_like(self._points)
        shares = sign * measures(corners) / body.dim
        np.add.at(outwards, facets, (shares[:, None] * normals(corners))[:, None])
        return pressure[:, None] * outwards
