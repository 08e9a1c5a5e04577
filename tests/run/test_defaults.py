"""With no option a run leaves plateaus, prices the boundary by the design, and advises soundly."""

import re

import numpy as np
import pytest
from cases import conduction, control_on, distance, optimise, taped
from firedrake import *
from firedrake.adjoint import *

from benchmarks.problems.suite import SUITE
from benchmarks.studies.suite import judged
from firedrake_htr import C0
from firedrake_htr.stages.acceptance import is_plateau


def designed(name, n, **options):
    posed = SUITE[name].taped(n)
    return optimise(posed.rf, **posed.limits, **options)


@pytest.mark.parametrize("seed", range(20))
def test_a_plateau_is_told_from_an_optimum_on_any_parabola(seed):
    slope, model, true, negligible = 10 ** np.random.default_rng(seed).uniform(-2, 2, 4)
    step = slope / model
    predicted, actual = (slope * step - bend * step**2 / 2 for bend in (model, true))
    assert is_plateau(predicted, actual, negligible) == (slope**2 / (2 * true) > negligible)
    assert is_plateau(predicted, slope * step + true * step**2 / 2, negligible)


@pytest.mark.long
def test_the_arch_ends_as_well_as_with_a_tight_tol():
    usual, careful = judged(SUITE["Arch"]), judged(SUITE["Arch"], tol=0.005)
    assert usual["objective"] < 1.03 * careful["objective"] and usual["solves"] < careful["solves"]


@pytest.mark.long
def test_the_double_pipe_merges():
    shape = designed("Double pipe", 24).shape
    assert shape.pieces == 1 and shape.level_set.at(0.75, 0.5) > 0


def test_the_default_gamma_follows_the_design_through_a_restart(folder, capsys):
    """So scarce a conductor is poor when it is grey, and the first γ is then far too high."""

    def job(callback=None, shift=0.0, **options):
        with set_working_tape():
            problem = conduction(UnitSquareMesh(20, 20), start=0.15)
            continue_annotation()
            rf = ReducedFunctional(problem.rf.functional + shift, problem.rf.controls[0])
            pause_annotation()
        budget = UFLInequalityConstraint((0.15 - problem.w) * dx, rf.controls[0])
        return optimise(rf, callback, constraints=budget, **options)

    result, first = job(verbose=True), job(lambda _: True).parameters["gamma"]
    gamma, shape = result.parameters["gamma"], result.shape
    assert gamma <= first / 2 and 0.005 < gamma * C0 * shape.perimeter / shape.j < 0.25
    assert f"{gamma:.4g}, so the boundary costs" in repr(result)
    assert COMM_WORLD.rank or f"Going on with gamma = {gamma:.4g}" in capsys.readouterr().out
    assert job(shift=100.0).parameters["gamma"] == pytest.approx(gamma)
    assert job(gamma=first).parameters["gamma"] == first
    saving = {"checkpoint": folder / "run.h5", "resume": True}
    job(lambda it: it.level == 2, **saving)
    resumed = job(**saving)
    assert resumed.parameters["gamma"] == pytest.approx(gamma)
    assert resumed.shape.j == pytest.approx(shape.j, rel=1e-3)


@pytest.mark.long
def test_a_silencer_is_not_taken_for_a_misfit_with_a_poor_law():
    assert " write " not in designed("Silencer", 16, gamma=0.01).message


@pytest.mark.long
def test_a_cell_with_a_power_law_is_not_told_to_penalise_it():
    message = designed("Stiff cell", 32, gamma=3e-3).message
    assert "still grey" in message and "penalise" not in message.lower()


@pytest.mark.parametrize("hole", [False, True])
def test_an_advised_law_stays_between_its_materials(hole):
    mesh = UnitSquareMesh(20, 20)
    target = control_on(mesh).interpolate(conditional(distance(mesh) < 0.3, 1, 0))

    def misfit(w):
        t = 1 - w if hole else w
        return assemble((Constant(4) * t / (1 + Constant(3) * t) - target) ** 2 * dx(degree=4))

    message = optimise(taped(misfit, control_on(mesh)), gamma=0.01).message
    law = eval(re.search("write (.*) in place", message)[1], {"w": np.linspace(0, 1, 11)})
    assert law[[0, -1]] == pytest.approx([0, 1]) and (np.diff(law) > 0).all()
    assert (law[5] > 0.5) == hole
