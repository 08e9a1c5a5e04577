"""Source control of an elliptic equation, with a disc as its exact solution."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from firedrake import Function, conditional, div, dot, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from mpi4py import MPI

from .. import C0
from ..tape.recording import own_tape

NU = 1e-2
PERIMETER_WEIGHT = 1e-2


@dataclass(frozen=True)
class SourceControl:
    """½‖u − u_d‖² with −νΔu + u = w + f on (0, 2)², and the interpolants of its solution.

    `options` are the paper's, for its run from ε⁰ = 1. A mesh finer than its 64 × 64 gets
    further levels, until the design is binary.
    """

    rf: ReducedFunctional
    options: dict[str, Any]
    w_exact: Function
    u_exact: Function
    p_exact: Function
    f: Function
    u_d: Function

    def errors(self, w: Function) -> dict[str, float]:
        """The L² errors of a design, its state and its adjoint, under "w", "u" and "p"."""
        with stop_annotating():
            u, p = Function(w.function_space()), Function(w.function_space())
            _solve(w + self.f, u)
            _solve(u - self.u_d, p)
            pairs = {"w": w - self.w_exact, "u": u - self.u_exact, "p": p - self.p_exact}
            return {name: float(fd.norm(error)) for name, error in pairs.items()}


def source_control(n: int = 64, start: Any = 0.5, comm: MPI.Comm = MPI.COMM_WORLD) -> SourceControl:
    """The paper's elliptic problem on n × n squares, each cut into two triangles.

    Args:
        n: the cells along a side.
        start: the first design, as a number or a function of the UFL coordinates (x, y).
        comm: the mesh's communicator.
    """
    if not isinstance(n, numbers.Integral) or n < 2:
        raise ValueError(f"n, the cells along a side, must be a whole number ≥ 2, not {n!r}.")
    with stop_annotating():
        mesh = fd.SquareMesh(n, n, 2.0, diagonal="right", comm=comm)
        space = fd.FunctionSpace(mesh, "CG", 1)
        x, y = fd.SpatialCoordinate(mesh)
        offset = fd.as_vector([x - 1, y - 1])
        r = fd.sqrt(dot(offset, offset) + 1e-60)
        # Of the nodes on the circle, (1.5, 1) and (1, 1.5) count as inside, as in the paper.
        w_exact = conditional(r < 0.5 + 1e-12 * fd.sign(x + y - 2), 1.0, 0.0)
        u_exact = -2 * (x * (2 - x) * y * (2 - y)) ** 2
        # p = γC0 div φ for φ = −ψ(r) e_r and ψ = (4r(1 − r))⁴, that is −γC0 (ψ' + ψ/r).
        p = -PERIMETER_WEIGHT * 256 * (r * (1 - r)) ** 3 * (5 - 9 * r)
        inside = r < 1 - 1e-12
        exact = (w_exact, u_exact, conditional(inside, p, 0))
        f = _operator(u_exact) - w_exact
        u_d = u_exact - conditional(inside, _operator(p), 0)
        data = [Function(space).interpolate(expression) for expression in (*exact, f, u_d)]
        w = Function(space, name="w").interpolate(
            start(x, y) if callable(start) else fd.Constant(start)
        )
    with own_tape():
        u = Function(space, name="u")
        _solve(w + data[3], u)
        rf = ReducedFunctional(fd.assemble(0.5 * (u - data[4]) ** 2 * dx), Control(w))
    options = {
        "gamma": PERIMETER_WEIGHT / C0,
        "eps0": 1.0,
        "eps_factor": 5.0,
        "eps_min": 8e-3 if n <= 64 else None,
        "delta0": 1.0,
        "delta_min": 2.44e-4,
        "rho": 1e-4,
        "kappa0": 1e-8,
        "model": "linear",
        "nonconvex": False,
    }
    return SourceControl(rf, options, *data)


def _operator(u: Any) -> Any:
    return -NU * div(grad(u)) + u


def _solve(source: Any, u: Function) -> None:
    space = u.function_space()
    trial, v = fd.TrialFunction(space), fd.TestFunction(space)
    a = (NU * inner(grad(trial), grad(v)) + trial * v) * dx
    fd.solve(a == source * v * dx, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))
