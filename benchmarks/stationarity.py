"""The residual of L-stationarity for discs in the elliptic problem, whose answer has radius ½."""

import firedrake as fd

from firedrake_htr.problems import source_control

from .common import publish, run


def residual(problem, radius, eps=None):
    """For a binary disc, or one with the energy's optimal profile of width ε."""
    V = problem.f.function_space()
    offset = fd.SpatialCoordinate(V.mesh()) - fd.Constant([1, 1])
    depth = fd.Constant(radius) - fd.sqrt(fd.dot(offset, offset))
    phase = fd.sqrt(2) * depth / fd.Constant(eps or 1e-14)
    profile = 0.5 + 0.5 * fd.sin(fd.max_value(-fd.pi / 2, fd.min_value(fd.pi / 2, phase)))
    problem.rf.controls[0].update(
        problem.w_exact if radius == 0.5 and not eps else fd.Function(V).interpolate(profile)
    )
    return run(problem.rf, {**problem.options, "maxiter": 0}).stationarity


def main(quick):
    rows = []
    for n in (16,) if quick else (32, 64, 128, 256):
        problem = source_control(n)
        row = {"n": n, "Exact disc, binary": residual(problem, 0.5)}
        row["Exact disc, ε = 2h"] = residual(problem, 0.5, 4 / n)
        rows.append(row | {f"Radius {r}": residual(problem, r) for r in (0.4, 0.6)})
    publish("stationarity", rows, quick)
