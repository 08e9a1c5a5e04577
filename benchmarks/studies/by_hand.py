"""A whole run of a plain script, against the same solves in a careful hand-written loop."""

import time

import firedrake as fd
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional, UFLInequalityConstraint
from firedrake.assemble import get_assembler

from firedrake_htr.tape.recording import own_tape

from ..common import publish, run, time_in_j
from ..problems.forms import bend, cantilever, heat_sink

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
