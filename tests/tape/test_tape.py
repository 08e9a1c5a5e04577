"""The caller's state, and the ways in which a replay can be silently wrong."""

import numpy as np
import pytest
from cases import conduction, control_on, distance, mismatch, optimise, taped
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import maximize


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("annotating", [False, True])
def test_the_callers_state(annotating):
    problem = conduction(UnitSquareMesh(12, 12))
    rf, tape = problem.rf, get_working_tape()
    blocks = len(tape.get_blocks())
    if annotating:
        continue_annotation()
    # Stop on a rejection, when the tape is at a design that is not returned.
    result = optimise(
        rf,
        lambda it: it.outcome == "rejected" and it.number > 1,
        model="linear",
        constraints=problem.budget,
    )
    assert annotate_tape() == annotating
    pause_annotation()
    assert result.status == "stopped" and result.design is not problem.w
    assert (problem.w.dat.data_ro == 0.4).all()
    assert get_working_tape() is tape and len(tape.get_blocks()) == blocks
    assert mismatch(rf.controls[0].tape_value(), result.design) == 0
    assert rf.functional.block_variable.saved_output == pytest.approx(result.j)
    result.design.assign(0)
    assert norm(rf.controls[0].tape_value()) > 0


def test_j_is_right_when_the_tape_is_not_the_working_one():
    with set_working_tape():
        problem = conduction(UnitSquareMesh(12, 12))
    problem.rf(problem.w)  # This replay, under another tape, leaves Firedrake's count behind.
    seen = []
    optimise(problem.rf, seen.append, constraints=problem.budget)
    assert not get_working_tape().get_blocks()
    for it in seen[:8]:
        assert it.j == pytest.approx(problem.fresh(it.design), rel=1e-9)
    assert seen[7].j < 0.7 * problem.fresh(problem.w)


def test_a_time_loop_under_a_schedule_has_the_same_iterates():
    """The control multiplies the old state, which pyadjoint frees too early."""
    mesh, histories = UnitSquareMesh(8, 8), []

    def reaction(w):
        V = w.function_space()
        u, old, v = Function(V), Function(V), TestFunction(V)
        F = ((u - old * (1 + 0.3 * w)) * v + 1e-3 * inner(grad(u), grad(v))) * dx
        for step in get_working_tape().timestepper(iter(range(5))):
            if step == 0:
                old.assign(1.0)
            solve(F == 0, u)
            old.assign(u)
            if step == 4:
                j = assemble((u - 5 * (0.7 - distance(mesh))) ** 2 * dx(degree=3))
        return j

    for schedule in (None, Revolve(5, 2)):
        with set_working_tape() as tape:
            if schedule:
                tape.enable_checkpointing(schedule)
            rf = taped(reaction, control_on(mesh))
        histories.append(optimise(rf, lambda it: it.number == 8, model="linear").history)
    assert any(it.outcome == "rejected" for it in histories[0])
    assert np.allclose(*([it.j for it in history] for history in histories), rtol=1e-9)


@pytest.mark.parallel([1, 2])
def test_a_control_on_a_submesh():
    mesh = UnitSquareMesh(24, 24)
    x, y = SpatialCoordinate(mesh)
    marker = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 0))
    mesh = RelabeledMesh(mesh, [marker], [7])
    sub = Submesh(mesh, 2, 7)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, image = Function(V), TestFunction(V), Function(V)
    on_sub = Measure("dx", sub, intersect_measures=(Measure("dx", mesh),))

    def state(w):
        solve((1e-3 * inner(grad(u), grad(v)) + u * v) * dx(mesh) - w * v * on_sub == 0, u)
        return u

    truth = control_on(sub).interpolate(conditional(distance(sub, 0.25) < 0.18, 1, 0))
    image.assign(state(truth))
    result = optimise(
        taped(lambda w: assemble((state(w) - image) ** 2 * dx(mesh)), control_on(sub))
    )
    assert assemble(abs(result.design - truth) * dx(sub)) < 0.005


@pytest.mark.parallel(2)
@pytest.mark.parametrize("optimiser", [minimize, maximize])
def test_an_ensemble_of_load_cases(optimiser, folder, capsys):
    ensemble = Ensemble(COMM_WORLD, 1)
    mesh = UnitSquareMesh(20, 20, comm=ensemble.comm)
    w = control_on(mesh)
    continue_annotation()
    radius = (0.2, 0.4)[ensemble.ensemble_comm.rank]
    rf = EnsembleReducedFunctional(
        assemble((distance(mesh) - radius) * w * dx(degree=3)), Control(w), ensemble
    )
    pause_annotation()
    design = optimiser(rf, method="HomotopyTR", options={"checkpoint": folder / "run.h5"})
    area = np.pi * 0.3**2
    assert assemble(design * dx) == pytest.approx(
        area if optimiser is minimize else 1 - area, abs=0.015
    )
    assert np.array_equal(*COMM_WORLD.allgather(design.dat.data_ro))
    assert bool(capsys.readouterr().out) == (COMM_WORLD.rank == 0)
