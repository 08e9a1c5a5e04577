"""Constraints that are not linear: limits on the state, and pyadjoint's own classes."""

from types import SimpleNamespace

import numpy as np
import pytest
from cases import DRAFT, ball_problem, control_on, distance, mismatch, optimise
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import EqualityConstraint, InequalityConstraint
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from firedrake_htr import C0, AtLeast, AtMost, ConvergenceWarning, minimize_adaptive, result_of

AREA = np.pi * 0.3**2


def plate(mesh, start=0.5, unit=1.0):
    """A heated plate that is cooled at x = 0, with its volume and its mean temperature."""
    w, power = control_on(mesh, start), Constant(3.0)
    V = w.function_space()
    T, v = Function(V), TestFunction(V)

    def heat(w):
        a = (0.1 + 0.9 * w**power) * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=3)
        solve(a == v * dx, T, DirichletBC(V, 0, 1))
        return unit * assemble(T * dx)

    continue_annotation()
    control = Control(w)
    volume, mean = (ReducedFunctional(j, control) for j in (assemble(w * dx), heat(w)))
    square = ReducedFunctional(assemble(T**2 * dx), control)
    pause_annotation()
    return SimpleNamespace(volume=volume, mean=mean, square=square, fresh=heat, power=power)


def rod_temperature(length):
    """The mean, ∫ (1 − x)²/k dx, when the conductor fills the rod up to this length."""
    return (1 + 9 * (1 - length) ** 3) / 3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("start", [0.1, 1.0])
def test_the_lightest_rod_and_its_multiplier_are_exact(start):
    rod = plate(UnitIntervalMesh(150), start)
    limit = rod_temperature(0.6)
    result = optimise(rod.volume, constraints=AtMost(rod.mean, limit))
    assert result.success and result.shape.pieces == 1
    assert result.shape.volume == pytest.approx(0.6, abs=0.01)
    assert result.shape.constraint_values == pytest.approx([limit], rel=1e-3)
    assert result.multipliers == pytest.approx([1 / (9 * 0.4**2)], rel=0.1)
    assert result.constraint_values == pytest.approx([rod.fresh(result.design)])
    assert result.constraint_values[0] <= 1.001 * limit and result.greyness < 0.01


def test_a_limit_that_is_far_off_takes_no_adjoint_after_the_start():
    rod, limit = plate(UnitIntervalMesh(150)), rod_temperature(0.6)
    alone = optimise(rod.volume, constraints=AtMost(rod.mean, limit))
    rod.volume(rod.volume.controls[0].control)
    both = optimise(rod.volume, constraints=[AtMost(rod.mean, limit), AtMost(rod.square, 1e3)])
    assert both.shape.volume == pytest.approx(alone.shape.volume, rel=1e-6)
    assert both.counts["adjoint"] == alone.counts["adjoint"] + 1


@pytest.mark.parametrize("options", [{"subproblem_solver": "gurobi"}, {"finish": "nodes"}])
def test_the_lightest_rod_by_other_routes(options):
    rod, limit = plate(UnitIntervalMesh(150)), rod_temperature(0.6)
    result = optimise(rod.volume, constraints=AtMost(rod.mean, limit), **options)
    assert result.success and rod.fresh(result.design) <= 1.001 * limit
    assert result.shape.volume == pytest.approx(0.6, abs=0.03)


def test_the_units_and_the_sign_of_a_limit_do_not_matter():
    plain, scaled = plate(UnitSquareMesh(12, 12)), plate(UnitSquareMesh(12, 12), unit=-1e8)
    one = optimise(plain.volume, constraints=AtMost(plain.mean, 0.6))
    other = optimise(scaled.volume, constraints=AtLeast(scaled.mean, -0.6e8))
    assert mismatch(one.design, other.design) == 0 and one.counts == other.counts
    assert one.multipliers == pytest.approx([1e8 * other.multipliers[0]], rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_one_replay_serves_all_limits_and_every_solve_is_counted(monkeypatch):
    problem, tape = plate(UnitSquareMesh(12, 12)), get_working_tape()
    (solver,), adjoints = [b for b in tape.get_blocks() if "Solve" in type(b).__name__], []
    prepare = solver.prepare_evaluate_adj
    monkeypatch.setattr(
        solver, "prepare_evaluate_adj", lambda *a: adjoints.append(1) or prepare(*a)
    )
    control = problem.volume.controls[0]
    loose = UFLInequalityConstraint((0.9 - control.control) * dx, control)
    limits = [AtMost(problem.mean, 0.6), loose, AtMost(problem.square, 10)]
    result = optimise(problem.volume, constraints=limits)
    assert result.counts["forward"] == tape.recompute_count
    assert result.counts["adjoint"] == len(adjoints)
    assert result.multipliers[0] > 0 and result.multipliers[1:] == [0, 0]
    design = result.design
    assert result.constraint_values == pytest.approx(
        [problem.mean(design), 0.9 - assemble(design * dx), problem.square(design)]
    )


@pytest.mark.parallel([1, 2])
def test_a_limit_that_nothing_meets_is_named():
    rod = plate(UnitIntervalMesh(40))
    with pytest.warns(ConvergenceWarning, match="constraint 2 is 0.333.* should be at most 0.3"):
        result = optimise(rod.volume, constraints=[AtMost(rod.square, 10), AtMost(rod.mean, 0.3)])
    assert result.status == "infeasible" and not result.success


def own_class(kind, V, on_arrays, power):
    """AREA^power − area^power, as a script for SciPy or for ROL has it."""
    weights = assemble(TestFunction(V) * dx)
    whole = np.concatenate(COMM_WORLD.allgather(weights.dat.data_ro))

    def area(m):
        return whole @ m if on_arrays else assemble(m[0] * dx)

    class Limit(kind):
        def function(self, m):
            return [AREA**power - area(m) ** power]

        def jacobian(self, m):
            slope = -power * area(m) ** (power - 1)
            return [slope * whole if on_arrays else Cofunction(V.dual()).assign(slope * weights)]

    return Limit()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("kind", "on_arrays", "power"),
    [
        (InequalityConstraint, True, 1),
        (InequalityConstraint, True, 2),
        (EqualityConstraint, False, 2),
    ],
)
def test_pyadjoints_classes_give_the_known_disc(kind, on_arrays, power):
    rf = ball_problem(UnitSquareMesh(24, 24), radius=0.45)
    limit = own_class(kind, rf.controls[0].function_space(), on_arrays, power)
    result = optimise(rf, constraints=limit, gamma=0.01 / C0)
    assert result.shape.volume == pytest.approx(AREA, rel=1e-9 if power == 1 else 2e-3)
    assert result.shape.perimeter == pytest.approx(0.6 * np.pi, rel=0.01)
    price = (0.45 - 0.3 - 0.01 / 0.3) / (power * AREA ** (power - 1))
    assert result.success and result.multipliers == pytest.approx([price], rel=0.05)


def test_a_nonlinear_ufl_constraint_holds():
    rf = ball_problem(UnitSquareMesh(24, 24), radius=0.45)
    control = rf.controls[0]
    limit = UFLInequalityConstraint((AREA - control.control**2) * dx, control)
    result = optimise(rf, constraints=limit, gamma=0.01 / C0)
    assert result.success and assemble(result.design**2 * dx) <= 1.001 * AREA
    assert AREA < result.shape.volume < 1.2 * AREA and result.shape.pieces == 1


def test_the_worst_of_several_cases_as_the_how_to_has_it():
    """Two targets pull a disc of fixed area apart. The worst is least with the disc midway."""
    mesh = UnitSquareMesh(24, 24)
    w, (x, y) = control_on(mesh, 0.1), SpatialCoordinate(mesh)
    continue_annotation()
    control = Control(w)
    cases = [assemble(((x - Constant(a)) ** 2 + (y - 0.5) ** 2) * w * dx) for a in (0.1, 0.2, 0.9)]
    worst = ReducedFunctional(sum(j**16 for j in cases) ** (1 / 16), control)
    pause_annotation()
    area = UFLEqualityConstraint((0.1 - w) * dx, control)
    design = optimise(worst, constraints=area).design
    assert assemble(x * design * dx) / 0.1 == pytest.approx(0.5, abs=0.01)  # The mean has 0.4.


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("moment", [lambda it: it.number == 6, lambda it: it.stage == "shape"])
def test_a_run_under_a_limit_resumes_and_refuses_another_limit(folder, moment):
    def run(callback=None, limit=0.6, **options):
        with set_working_tape():
            problem = plate(UnitSquareMesh(12, 12))
            return optimise(problem.volume, callback, None, AtMost(problem.mean, limit), **options)

    def die(iteration):
        if moment(iteration):
            raise KeyboardInterrupt

    saving = {"checkpoint": folder / "run.h5", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        run(die, **saving)
    with pytest.raises(ValueError, match="other bounds or constraints"):
        run(limit=0.7, **saving)
    resumed, whole = run(**saving), run()
    assert mismatch(resumed.design, whole.design) == 0 and resumed.counts == whole.counts
    assert resumed.multipliers == pytest.approx(whole.multipliers)


def test_a_callback_may_change_what_a_limit_measures():
    rod, limit = plate(UnitIntervalMesh(150)), rod_temperature(0.6)
    rod.power.assign(1.0)
    result = optimise(
        rod.volume,
        lambda it: rod.power.assign(min(3.0, 1.0 + it.level)) and None,
        constraints=AtMost(rod.mean, limit),
    )
    assert result.success and rod.fresh(result.design) <= 1.001 * limit
    assert result.shape.volume == pytest.approx(0.6, abs=0.01)


def test_a_limit_on_a_tape_of_its_own():
    rod, limit = plate(UnitIntervalMesh(150)), rod_temperature(0.6)
    control = rod.mean.controls[0]
    with set_working_tape():
        continue_annotation()
        volume = ReducedFunctional(assemble(control.control * dx), control)
        pause_annotation()
    result = optimise(volume, constraints=AtMost(rod.mean, limit))
    assert result.success and result.shape.volume == pytest.approx(0.6, abs=0.01)
    assert result.counts["forward"] == rod.mean.tape.recompute_count


@pytest.mark.parallel(2)
def test_a_limit_on_the_load_cases_of_an_ensemble():
    ensemble = Ensemble(COMM_WORLD, 1)
    rod = plate(UnitIntervalMesh(150, comm=ensemble.comm), unit=1.0 + ensemble.ensemble_comm.rank)
    cases = EnsembleReducedFunctional(rod.mean.functional, rod.mean.controls[0], ensemble)
    result = optimise(rod.volume, constraints=AtMost(cases, 3 * rod_temperature(0.6)))
    assert result.success and result.shape.volume == pytest.approx(0.6, abs=0.01)
    assert len(set(COMM_WORLD.allgather(result.j))) == 1


def test_a_limit_under_a_checkpoint_schedule():
    def run(schedule):
        with set_working_tape() as tape:
            w = control_on(UnitIntervalMesh(30))
            V = w.function_space()
            T, old, v = Function(V), Function(V), TestFunction(V)
            F = ((T - old - 0.2) * v + 0.2 * (0.1 + w**3) * inner(grad(T), grad(v))) * dx(degree=3)
            continue_annotation()
            if schedule:
                tape.enable_checkpointing(schedule)
            control = Control(w)
            for step in tape.timestepper(iter(range(4))):
                solve(F == 0, T, DirichletBC(V, 0, 1))
                old.assign(T)
                if step == 3:
                    volume, mean = assemble(w * dx), assemble(T * dx)
            pause_annotation()
            limit = AtMost(ReducedFunctional(mean, control), 0.35)
            return optimise(ReducedFunctional(volume, control), constraints=limit)

    plain, scheduled = run(None), run(Revolve(4, 2))
    assert plain.success and mismatch(plain.shape.level_set, scheduled.shape.level_set) < 1e-6


@pytest.mark.parallel([1, 2])
def test_coarse_to_fine_verifies_the_limit():
    def build(mesh):
        rod = plate(mesh)
        return MinimizationProblem(rod.volume, constraints=AtMost(rod.mean, rod_temperature(0.6)))

    result = result_of(minimize_adaptive(build, UnitIntervalMesh(40), 2, DRAFT))
    exact = [rod_temperature(result.shape.volume)]
    assert result.verified_constraint_values == pytest.approx(exact, rel=1e-3)
    assert result.success and result.verified_j == pytest.approx(0.6, abs=0.01)


def test_a_limit_is_one_of_pyadjoints_constraints():
    rod = plate(UnitIntervalMesh(10))
    limit, w = AtMost(rod.mean, 2.0), np.linspace(0.3, 0.9, 11)
    (value,), (slope,) = limit.function(w), limit.jacobian(w)
    assert value == pytest.approx(2.0 - ReducedFunctionalNumPy(rod.mean)(w))
    assert slope.sum() == pytest.approx((limit.function(w + 1e-7)[0] - value) / 1e-7, rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_bad_limits_are_refused_before_any_solve():
    rod, other = plate(UnitIntervalMesh(10)), plate(UnitIntervalMesh(10))
    control = rod.volume.controls[0]
    continue_annotation()
    constant = ReducedFunctional(assemble(distance(UnitIntervalMesh(2)) * dx), control)
    pause_annotation()

    class Broken(InequalityConstraint):
        def function(self, m):
            return [1.0, 2.0]

        def jacobian(self, m):
            return [np.ones(3)]

    for make, message in [
        (lambda: AtMost(rod.mean.functional, 1), r"write AtMost\(ReducedFunctional"),
        (lambda: AtLeast(rod.mean, np.nan), "finite number"),
        (lambda: AtMost(other.mean, 1), "other controls"),
        (lambda: AtMost(constant, 1), "does not depend on the control"),
        (Broken, "3 entries, for 11"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            optimise(rod.volume, constraints=make())
    assert get_working_tape().recompute_count == 0
