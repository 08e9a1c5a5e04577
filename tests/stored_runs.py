"""The runs whose checkpoints are in data/. Every later release must go on from those files.

To write the files of a new format, run `python tests/stored_runs.py VERSION` with its release.
`python tests/stored_runs.py result VERSION` writes a saved Result.
"""

import sys

from cases import DATA, DRAFT, ball_problem, conduction, control_on, distance, optimise, taped
from firedrake import *
from firedrake.adjoint import *

import firedrake_htr


def heat_sink(callback=None, comm=COMM_WORLD, **options):
    """A job script: it builds its mesh anew each time."""
    with set_working_tape():
        problem, calls = conduction(UnitSquareMesh(10, 10, comm=comm)), []
        problem.rf.eval_cb_pre = calls.append
        options = {"gamma": 0.05, "eps_factor": 5, **options}
        return optimise(problem.rf, callback, constraints=problem.budget, **options), len(calls)


def on_a_curved_mesh(callback=None, **options):
    flat = UnitSquareMesh(6, 6)
    x, y = SpatialCoordinate(flat)
    bent = Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(as_vector([x, y + x * x / 10]))
    options = {**DRAFT, "gamma": 1e-3, **options}
    design = firedrake_htr.minimize_adaptive(ball_problem, Mesh(bent), 2, options, callback)
    return firedrake_htr.result_of(design)


def plain(**fixed):
    return lambda callback=None, **options: heat_sink(callback, **fixed, **options)[0]


def under_a_limit(callback=None, **options):
    """The least conductor that keeps the heat sink cool."""
    problem = conduction(UnitSquareMesh(10, 10))
    volume = taped(lambda w: assemble(w * dx), problem.w)
    limit = firedrake_htr.AtMost(problem.rf, 1.5)
    return optimise(volume, callback, constraints=limit, gamma=0.005, **options)


def with_a_move(callback=None, **options):
    """From the empty design and a narrow width, only a move can open the disc."""
    mesh = UnitSquareMesh(16, 16)
    rf = taped(lambda w: assemble((distance(mesh) - 0.35) * w * dx(degree=3)), control_on(mesh, 0))
    return optimise(rf, callback, gamma=0.02, eps0=0.04, **options)


def refined(callback=None, **options):
    def build(mesh):
        problem = conduction(mesh)
        continue_annotation()
        return MinimizationProblem(problem.rf, constraints=problem.budget)

    options = {**DRAFT, "gamma": 0.05, **options}
    design = firedrake_htr.minimize_adaptive(build, UnitSquareMesh(5, 5), 1, options, callback)
    return firedrake_htr.result_of(design)


def on_a_finer_mesh(**fixed):
    def run(callback=None, **options):
        problem = conduction(UnitSquareMesh(16, 16))
        return optimise(problem.rf, callback, constraints=problem.budget, **fixed, **options)

    return run


def with_a_scalar(callback=None, **options):
    """A disc of unknown strength, in a control that has a value for each cell."""
    mesh = UnitSquareMesh(12, 12)
    w = Function(FunctionSpace(mesh, "DG", 0)).assign(0.5)
    strength = Function(FunctionSpace(mesh, "R", 0), val=1.0)
    continue_annotation()
    misfit = assemble((strength * w - conditional(distance(mesh) < 0.3, 2, 0)) ** 2 * dx(degree=3))
    rf = ReducedFunctional(misfit, [Control(w), Control(strength)])
    pause_annotation()
    return optimise(rf, callback, [(0, 1), (0.5, 4)], gamma=0.02, **options)


def with_two_materials(callback=None, **options):
    """A core and a ring round it."""
    mesh = UnitSquareMesh(12, 12)
    core, ring, r = control_on(mesh, 0.3), control_on(mesh, 0.3), distance(mesh)
    continue_annotation()
    j = assemble(((2 * r - 0.6) * core + (r - 0.4) * ring) * dx(degree=3))
    rf = ReducedFunctional(j, [Control(core), Control(ring)])
    pause_annotation()
    return optimise(rf, callback, gamma=[2e-3, 1e-3], exclusive=True, **options)


def in_the_homotopy(it):
    return it.number == 3


def in_the_shape_stage(it):
    return it.stage == "shape"


with_sizes = on_a_finer_mesh(min_width=0.2, min_gap=0.15)
with_rules = on_a_finer_mesh(mirror=[((0.5, 0.5), (0, 1))], overhang=((1, 0), 45), gamma=0.02)

#: For each name, the run and the iteration after which it is stopped.
RUNS = {
    "refused": (plain(model="linear", delta_min=1e-3), lambda it: it.outcome == "rejected"),
    "finished_nodes": (plain(finish="nodes"), lambda it: False),
    "homotopy": (plain(), in_the_homotopy),
    "handover": (plain(), lambda it: it.level == 1 and it.outcome == "stationary"),
    "at_rest": (plain(), lambda it: it.stage == "shape" and it.outcome == "stationary"),
    "move": (with_a_move, lambda it: it.stage == "move"),
    "limit": (under_a_limit, in_the_shape_stage),
    "finished_limit": (under_a_limit, lambda it: False),
    "refined": (refined, lambda it: it.nodes > 36 and it.stage == "shape"),
    "finished": (plain(), lambda it: False),
    "sizes_homotopy": (with_sizes, in_the_homotopy),
    "sizes": (with_sizes, in_the_shape_stage),
    "rules_homotopy": (with_rules, in_the_homotopy),
    "rules": (with_rules, in_the_shape_stage),
    "scalar_homotopy": (with_a_scalar, in_the_homotopy),
    "scalar": (with_a_scalar, lambda it: it.stage == "shape" and it.actual is not None),
    "materials_homotopy": (with_two_materials, in_the_homotopy),
    "materials": (with_two_materials, in_the_shape_stage),
    "part": (plain(finish="part"), lambda it: it.stage == "part" and it.actual is not None),
    "finished_part": (plain(finish="part"), lambda it: False),
}


def saved_result():
    """A disc and a scalar, on a mesh that is refined once."""
    mesh = UnitSquareMesh(8, 8)
    w, scalar = control_on(mesh), Function(FunctionSpace(mesh, "R", 0), val=1.0)
    continue_annotation()
    j = assemble(((distance(mesh) - 0.35) * w + (scalar - 2) ** 2) * dx(degree=2))
    rf = ReducedFunctional(j, [Control(w), Control(scalar)])
    pause_annotation()
    return optimise(rf, gamma=0.01, refinements=1, finish="part")


if __name__ == "__main__" and sys.argv[1] == "result":
    saved_result().save(DATA / f"result_v{sys.argv[2]}.h5")
elif __name__ == "__main__":
    for name in sys.argv[2:] or RUNS:
        run, moment = RUNS[name]
        with set_working_tape():
            run(moment, checkpoint=DATA / f"checkpoint_v{sys.argv[1]}_{name}.h5")
