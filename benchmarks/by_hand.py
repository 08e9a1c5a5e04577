"""A whole run of a plain script, against the same solves in a careful hand-written loop."""

import time
from types import SimpleNamespace

import firedrake as fd
from firedrake import as_vector, conditional, div, dot, ds, dx, grad, inner, sym
from firedrake.adjoint import Control, ReducedFunctional, UFLInequalityConstraint
from firedrake.assemble import get_assembler

from firedrake_htr.tape.recording import own_tape

from .common import publish, run, time_in_j


def _posed(mesh, space, budget, parameters=None):
    w = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(budget)
    return SimpleNamespace(w=w, u=fd.Function(space), budget=budget, parameters=parameters, bcs=[])


def cantilever(n):
    mesh = fd.RectangleMesh(2 * n, n, 2, 1, quadrilateral=True)
    p = _posed(mesh, U := fd.VectorFunctionSpace(mesh, "CG", 1), 0.4)
    strain, v = sym(grad(fd.TrialFunction(U))), fd.TestFunction(U)
    stress = (1e-4 + p.w**3) / 0.91 * (0.7 * strain + 0.3 * fd.tr(strain) * fd.Identity(2))
    load = conditional(abs(fd.SpatialCoordinate(mesh)[1] - 0.5) < 0.1, -1, 0)
    p.a, p.L, p.j = inner(stress, grad(v)) * dx, load * v[1] * ds(2), load * p.u[1] * ds(2)
    p.bcs = [fd.DirichletBC(U, 0, 1)]
    return p


def bend(n):
    mesh = fd.UnitSquareMesh(n, n)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    p, (x, y) = _posed(mesh, Z, 0.25), fd.SpatialCoordinate(mesh)
    (u, pressure), (v, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)

    def friction(u, v):
        return 250 * (1 - p.w) / (p.w + 0.01) * dot(u, v) + inner(grad(u), grad(v))

    inlet, outlet = (fd.max_value(1 - (12 * (s - 0.75)) ** 2, 0) for s in (y, x))
    ports = as_vector([conditional(x < 0.5, inlet, 0), conditional(y < 0.5, -outlet, 0)])
    p.a = (friction(u, v) - pressure * div(v) - q * div(u) - 1e-8 * pressure * q) * dx(degree=4)
    p.L, p.bcs = fd.Constant(0) * q * dx, [fd.DirichletBC(Z.sub(0), ports, "on_boundary")]
    p.j = 0.5 * friction(*[fd.split(p.u)[0]] * 2) * dx(degree=4)
    return p


def heat_sink(n):
    mesh = fd.UnitCubeMesh(n, n, n)
    p = _posed(
        mesh, V := fd.FunctionSpace(mesh, "CG", 1), 0.1, {"ksp_type": "cg", "pc_type": "gamg"}
    )
    T, v, (x, y, _) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    sink = conditional(fd.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.125, 1e4, 0)
    p.a = (1e-2 + 0.99 * p.w**3) * inner(grad(T), grad(v)) * dx + sink * T * v * ds(5)
    p.L, p.j = v * dx, p.u * dx
    return p


#: Each with its cells across: the usual number, and that for ten times the nodes.
CASES = {
    "A cantilever, LU": (cantilever, (60, 190)),
    "A Stokes bend, LU": (bend, (36, 114)),
    "A heat sink in 3D, CG and GAMG": (heat_sink, (24, 52)),
}
#: A short run is timed this often, and the one with the middle ratio is shown.
REPEATS = 3


def optimised(p, **options):
    """The result, and each design that was solved for with whether its derivative was too."""
    calls = []

    def differentiated(controls):
        calls[-1][1] = True
        return controls

    with own_tape():
        fd.solve(p.a == p.L, p.u, p.bcs, solver_parameters=p.parameters)
        rf = ReducedFunctional(
            fd.assemble(p.j),
            control := Control(p.w),
            eval_cb_pre=lambda w: calls.append([w.dat.data_ro.copy(), False]),
            derivative_cb_pre=differentiated,
        )
    budget = UFLInequalityConstraint((fd.Constant(p.budget) - p.w) * dx, control)
    return run(rf, options, constraints=budget), calls


def by_hand(p, calls):
    """The seconds that it takes, and the last j. The matrices are symmetric."""
    began, adjoint = time.perf_counter(), fd.Function(p.u.function_space())
    problem = fd.LinearVariationalProblem(p.a, p.L, p.u, p.bcs)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=p.parameters)
    lagrangian = p.j - fd.action(fd.action(p.a, p.u), adjoint)
    value, slope = (get_assembler(form) for form in (p.j, fd.derivative(lagrangian, p.w)))
    load = get_assembler(fd.derivative(p.j, p.u), bcs=p.bcs)
    for w, differentiate in calls:
        p.w.dat.data_wo[:] = w
        p.u.zero()
        solver.solve()
        j = value.assemble()
        if differentiate:
            with load.assemble().dat.vec_ro as b, adjoint.dat.vec_wo as x:
                solver.snes.ksp.solve(b, x)
            slope.assemble()
    return time.perf_counter() - began, j


def compared(p):
    result, calls = optimised(p)
    seconds, j = by_hand(p, calls)
    assert abs(j / result.j - 1) < 1e-4
    return {
        "Nodes": f"{p.w.function_space().dim():,}",
        "Designs": len(calls),
        "By hand (s)": seconds,
        "Our time in j / by hand": time_in_j(result) / seconds,
        "Whole run / by hand": result.times["total"] / seconds,
    }


def main(quick):
    rows = []
    for name, (pose, (usual, tenfold)) in CASES.items():
        compared(pose(8))  # Compiles the kernels.
        for n, repeats in [(12, 1)] if quick else [(usual, REPEATS), (tenfold, 1)]:
            runs = [compared(pose(n)) for _ in range(repeats)]
            runs.sort(key=lambda row: row["Whole run / by hand"])
            rows.append({"Problem": name} | runs[repeats // 2])
    publish("by-hand", rows, quick)
