"""A scale-free residual of L-stationarity; docs/results.md derives it."""

from __future__ import annotations

import math

import numpy as np
import scipy.optimize
from firedrake import Constant, DirichletBC, TestFunction, assemble, dot, dx, grad, sqrt

from .feasible import FeasibleSet
from .matrices import FreeSystem
from .parallel import Array, Mask
from .phase_field import C0, PhaseField


def stationarity(
    feasible: FeasibleSet, w: Array, dj: Array, gamma: float, system: FreeSystem
) -> tuple[float, Array | None]:
    """The residual, and the multipliers that minimise it: None without an interface."""
    field, ranks = feasible.field, feasible.field.ranks
    mesh, K, M = field.space.mesh(), field.K, field.M
    everywhere = np.ones(len(w), dtype=bool)
    # A binary design's own normal follows the cells, however fine they are.
    width = 0.15 * math.sqrt(field.h * field.length)
    system.factorise(everywhere, width**2, field.mass)
    smooth = system.solve(field.mass * system.solve((field.mass * w)[None]))[0]
    slope = grad(field.function(smooth))
    normal = slope / sqrt(dot(slope, slope) + Constant(1e-8 / field.length) ** 2)
    jump, v = grad(field.function(w)), TestFunction(field.space)
    measure = dx(mesh, degree=2)
    density, axis = field.function(w), Constant(np.zeros(mesh.geometric_dimension))
    pressure = -density * v * dot(jump, axis) * measure
    tension = (dot(grad(v), axis) - dot(grad(v), normal) * dot(normal, axis)) * dot(normal, jump)
    tension *= measure

    free = _movable(feasible)
    if not ranks.count(free):
        return 0.0, None
    system.factorise(free, (0.1 * field.length) ** 2, field.mass)
    densities = np.vstack([dj, gamma * C0 / field.length * field.mass, feasible.rows]) / field.mass
    gram = np.zeros((len(densities) + 1,) * 2)
    for direction in np.eye(mesh.geometric_dimension):
        axis.assign(direction)
        forces = [gamma * C0 * assemble(tension).dat.data_ro]
        for values in densities:
            density.dat.data_wo[:] = values
            forces.append(assemble(pressure).dat.data_ro.copy())
        smoothed = np.zeros((len(forces), len(w)))
        smoothed[:, free] = system.solve(np.array(forces)[:, free])
        gram += ranks.add(smoothed @ np.array([M @ row for row in smoothed]).T)
    return _fit(gram, *_signs(feasible, w)) if gram[2, 2] > 0 < ranks.dot(w, K @ w) else (0.0, None)


def _movable(feasible: FeasibleSet) -> Mask:
    """The nodes that a variation may move: off the boundary, and not beside a fixed node."""
    field = feasible.field
    held = field.M @ (feasible.lower == feasible.upper).astype(float) > 0
    return ~(held | _boundary(field))


def _boundary(field: PhaseField) -> Mask:
    marker, mesh = field.function(np.zeros_like(field.mass)), field.space.mesh()
    ends = ["top", "bottom"] if mesh.extruded and not mesh.extruded_periodic else []
    for part in ["on_boundary", *ends]:
        DirichletBC(field.space, 1, part).apply(marker)
    return np.asarray(marker.dat.data_ro > 0)


def _signs(feasible: FeasibleSet, w: Array) -> tuple[Mask, Mask]:
    """The active constraints, and the equalities. A binary design may leave a few nodes unused."""
    region = feasible.around(w)
    reach = feasible.field.ranks.add(np.abs(feasible.rows) @ (feasible.upper - feasible.lower))
    layer = 0.5 * feasible.field.h / feasible.field.length
    return feasible.equality | (-region.rhs <= layer * reach), feasible.equality


def _fit(gram: Array, active: Mask, equality: Mask) -> tuple[float, Array]:
    """`gram` holds the inner products of the tension, j's force, a unit force and the rows'."""
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    unit_forces = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    tension, drive = sizes[0] * unit_forces[:, 0], sizes[1] * unit_forces[:, 1]
    multipliers = np.zeros(len(active))
    active = active & (sizes[3:] > 1e-150)
    if active.any():
        rows = unit_forces[:, 3:][:, active]
        bounds = (np.where(equality[active], -np.inf, 0), np.inf)
        fit = scipy.optimize.lsq_linear(rows, (tension + drive) / sizes[2], bounds, "bvls").x
        multipliers[active] = sizes[2] * fit / sizes[3:][active]
        drive = drive - sizes[2] * rows @ fit
    scale = max(np.linalg.norm(tension) + np.linalg.norm(drive), sizes[2])
    return float(np.linalg.norm(tension + drive) / scale), multipliers
