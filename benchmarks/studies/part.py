"""The part's own numbers against a judge's, and what its stage gains and costs."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import firedrake as fd
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional

from firedrake_htr import C0, AtMost, peak
from firedrake_htr.tape.recording import own_tape

from ..common import in_new_processes, publish, run
from ..judges.as_built import on_its_fitted_mesh
from ..judges.exported import in_its_rectangle, l_bracket_peak
from ..problems import stresses
from ..problems.structures import PROBLEMS, pulled
from ..problems.suite import SUITE

#: For each case: the domain, and each limited functional with its limit.
LIMITED = {
    "A conductor's mean temperature": (
        replace(PROBLEMS["Heat sink"], n=24),
        [(PROBLEMS["Heat sink"].j, 3.0)],
    ),
    "An MBB beam's compliance": (
        replace(PROBLEMS["MBB beam"], n=20),
        [(PROBLEMS["MBB beam"].j, 1.8)],
    ),
    "A cantilever's two load cases": (
        replace(PROBLEMS["Cantilever"], n=20),
        [(lambda w: pulled(w, 0), 0.22), (lambda w: pulled(w, 1), 3.6)],
    ),
}
L_BRACKET, L_LIMIT = "The peak stress in an L with bolt holes", 120.0


def judged(problem, shape):
    """From the DXF on cells a quarter of the user's. Gmsh is not given seams, or a solid."""
    if problem.periodic or problem.depth:
        return on_its_fitted_mesh(problem, shape, cubic=bool(problem.depth))
    with tempfile.TemporaryDirectory() as folder:
        shape.write(path := Path(folder) / "part.dxf")
        return in_its_rectangle(problem, path, problem.height / problem.n / 4)


def compared(name):
    problem, found = SUITE[name], {}
    small = problem.taped(problem.n // 2 if problem.depth else problem.n)
    warm_up = {"gamma": problem.gamma, "finish": "part"}  # It compiles every kernel.
    run(small.rf, warm_up, lambda it: it.stage == "part", **small.limits)
    for finish in ("shape", "part"):
        taped, began = problem.taped(), time.process_time()
        result = run(taped.rf, {"gamma": problem.gamma, "finish": finish}, **taped.limits)
        seconds = time.process_time() - began
        j, cost = judged(problem, result.shape), problem.gamma * C0 * result.shape.perimeter
        found[finish] = j + cost, seconds
    (before, then), (after, now), gap = *found.values(), result.shape.j - j
    return {
        "Problem": name,
        "Status": result.status,
        "`shape.j`": f"{result.shape.j:.4g}",
        "Off the judge's by": f"{abs(gap) / (abs(j) + cost * name.startswith('Hidden')):.2%}",
        "`j_error` / gap": result.shape.j_error / abs(gap),
        "Objective gained": f"{(before - after) / abs(before):.1%}",
        "Designs": result.counts["part"],
        'Time / `finish="shape"`': f"{now / then:.1f}",
    }


def limited(name):
    with tempfile.TemporaryDirectory() as folder, own_tape():
        if name == L_BRACKET:
            stresses.l_mesh(Path(folder) / "l.msh", 3.5)
            mesh, options = fd.Mesh(f"{folder}/l.msh"), {"solid": [stresses.RINGS]}
            mask = stresses.outside_the_rings(mesh)
            limits = [(lambda w: peak(stresses.l_stresses(w), inside=w * mask), L_LIMIT)]
        else:
            (problem, limits), options = LIMITED[name], {}
            mesh = problem.mesh(problem.n)
        w = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(0.5)
        control = Control(w)
        held = [AtMost(ReducedFunctional(j(w), control), limit) for j, limit in limits]
        volume = ReducedFunctional(fd.assemble(w * dx), control)
    result = run(volume, options | {"finish": "part"}, constraints=held)
    if name == L_BRACKET:
        with tempfile.TemporaryDirectory() as folder:
            result.shape.write(path := Path(folder) / "part.dxf")
            shares = [l_bracket_peak(path, 0.5) / L_LIMIT]
    else:
        shares = [judged(replace(problem, j=j), result.shape) / limit for j, limit in limits]
    before = [it for it in result.history if it.stage == "part"][0].constraint_values
    return {
        "The least volume under": name,
        "Status": result.status,
        "Judged / limit": ", ".join(f"{share:.3f}" for share in shares),
        "Before the part's stage": ", ".join(
            f"{value / limit:.3f}" for value, (_, limit) in zip(before, limits, strict=True)
        ),
        "Designs": result.counts["part"],
    }


def main(quick):
    names = ["Magnet"] if quick else list(SUITE)
    publish("part", in_new_processes(compared, [(name,) for name in names]), quick)


def limits(quick):
    names = list(LIMITED)[:1] if quick else [L_BRACKET, *LIMITED]
    publish("built-limits", in_new_processes(limited, [(name,) for name in names]), quick)
