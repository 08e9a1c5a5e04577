"""Seeded random subproblems."""

import functools

import firedrake as fd
import numpy as np

from firedrake_htr.algebra.matrices import LowRank
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.subproblems.interface import Region, Subproblem


@functools.cache
def field_on(kind, n):
    if kind == "interval":
        mesh = fd.UnitIntervalMesh(n * n)
    elif kind == "tetrahedra":
        mesh = fd.UnitCubeMesh(*[max(1, round(n ** (2 / 3)) - 1)] * 3)
    else:
        mesh = fd.UnitSquareMesh(n, n, quadrilateral=kind == "quadrilaterals")
    x = mesh.coordinates.dat.data
    if kind in ("obtuse", "tetrahedra"):
        x[:, 0] -= 1.5 * x[:, 1]
    if kind == "graded":
        x[:] = x**2.5
    return PhaseField.of(fd.FunctionSpace(mesh, "CG", 1))


def random_subproblem(field, seed, norm, constraints=None, curvature=None, eps=None):
    """Any units, radii from a fraction of a node to the domain, and grey, binary or fixed nodes."""
    rng = np.random.default_rng(seed)
    n, mass = len(field.mass), field.mass
    w = [
        rng.random(n),
        np.full(n, 0.5),
        rng.integers(2, size=n),
        np.clip(rng.normal(0.5, 1, n), 0, 1),
    ]
    w = w[rng.integers(4)].astype(float)
    fixed = rng.random(n) < rng.choice([0, 0.2])
    unit = 10 ** rng.uniform(-8, 4)
    gamma, eps = unit * 10 ** rng.uniform(-3, -1), eps or 10 ** rng.uniform(-2.5, 1)
    k = rng.integers(3) if constraints is None else constraints
    rows = mass * np.array([-np.ones(n), rng.normal(size=n)])[:k] * 10 ** rng.uniform(-3, 3)
    equality = rng.random(k) < 0.3
    rhs = np.where(equality, 0, -rng.choice([0, 0.01], k) * np.abs(rows).sum(axis=1))
    region = Region(
        field.ranks,
        np.where(fixed, 0, -w),
        np.where(fixed, 0, 1 - w),
        mass,
        norm,
        10 ** rng.uniform(-4, 0),
        rows,
        rhs,
        equality,
    )
    shift, low_rank = 0.0, None
    if rng.random() < 0.3 if curvature is None else curvature:
        shift = unit * 10 ** rng.uniform(-2, 1)
        vectors = rng.normal(size=(4, n))
        vectors *= mass * np.sqrt(shift / (vectors**2 @ mass))[:, None]
        low_rank = LowRank(vectors, np.array([30, -0.4, 5, -0.4]))
    dj = unit * mass * (rng.normal(size=n) + rng.normal())
    linear = dj + gamma * field.energy_derivative(w, eps)
    return Subproblem(
        field.K, field.M, region, linear, gamma * eps, 2 * gamma / eps, shift, low_rank
    )
