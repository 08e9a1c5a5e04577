"""Tapes that replay another problem, wrong derivatives, and a j that changes during a run."""

import pytest
from cases import ball_problem, conduction, control_on, distance, mismatch, optimise, taped
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import ConvergenceWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pulse(kind, start=0.5, **solver_parameters):
    """Three time steps with a source that fades, and a misfit. `kind` says how it is faded."""
    mesh = UnitSquareMesh(8, 8)
    w, diffusivity = control_on(mesh, start), Constant(1e-3)
    V, R = w.function_space(), FunctionSpace(mesh, "R", 0)
    truth = Function(V).interpolate(conditional(distance(mesh) < 0.3, 1, 0))

    def state(w):
        u, old, v = Function(V), Function(V), TestFunction(V)
        strength = Constant(0, name="strength") if kind == "Constant" else Function(R)
        F = (diffusivity * inner(grad(u), grad(v)) + (u - old - strength * w) * v) * dx
        solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(F, u), solver_parameters=solver_parameters or None
        )
        for value in (1.0, 0.6, 0.2):
            if kind == "data":
                strength.dat.data[:] = value
            else:
                strength.assign(value)
            solver.solve()
            old.assign(u)
        return u

    data = state(truth)
    rf = taped(lambda w: assemble((state(w) - data) ** 2 * dx), w)
    return rf, truth, diffusivity, data


@pytest.mark.parametrize("kind", ["Constant", "Real"])
@pytest.mark.parametrize("start", ["grey", "empty", "replayed"])
def test_a_source_that_fades_in_the_loop_is_followed(kind, start):
    rf, truth, *_ = pulse(kind, start=0.0 if start == "empty" else 0.5)
    if start == "replayed":
        rf(Function(truth).assign(0.4))
    assert mismatch(optimise(rf).design, truth) == 0


@pytest.mark.parallel([1, 2])
def test_any_value_that_the_tape_missed_is_refused():
    with pytest.raises(ValueError, match=r"changed between two steps.*\.dat\.data"):
        optimise(pulse("data")[0])


@pytest.mark.parametrize("change", ["Constant", "data", "start", "loose solver"])
def test_a_change_on_purpose_is_no_alarm(change):
    loose = {"snes_type": "ksponly", "ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.01}
    rf, truth, diffusivity, data = pulse("Real", **(loose if change == "loose solver" else {}))
    if change == "Constant":
        for value in (0.5, 0.2, 0.1, 0.05):
            diffusivity.assign(value)
    elif change == "data":
        Control(data).update(data.assign(0.5 * data))
    elif change == "start":
        rf.controls[0].update(rf.controls[0].control.assign(0.2))
    result = optimise(rf)
    assert result.success and result.j == pytest.approx(rf(result.design), rel=1e-6)


def test_earlier_experiments_on_the_same_tape_are_no_alarm():
    w, weight = control_on(UnitSquareMesh(8, 8)), Constant(1)
    for value in (1, -1):
        weight.assign(value)
        rf = taped(lambda w: assemble(weight * w * dx), w)
    assert optimise(rf).j == pytest.approx(-1)


@pytest.mark.parametrize("solver_object", [False, True])
def test_a_constant_that_the_tape_does_follow_is_no_alarm(solver_object):
    """As a Dirichlet value, or assigned to a Function, it is a variable of the tape."""

    def functional(w):
        V, level = w.function_space(), Constant(0)
        u, old, source, v = Function(V), Function(V), Function(V), TestFunction(V)
        F, bc = (u - old - source * w) * v * dx, DirichletBC(V, level, 1)
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc))
        for value in (1.0, 2.0):
            level.assign(value)
            source.assign(level)
            solver.solve() if solver_object else solve(F == 0, u, bc)
            old.assign(u)
        return assemble((u - 6 * distance(V.mesh())) ** 2 * dx(degree=3))

    result = optimise(taped(functional, control_on(UnitSquareMesh(8, 8))), gamma=0.1)
    assert result.j == pytest.approx(functional(result.design))


def heated_wall(w, how):
    V = w.function_space()
    u, v, bc = Function(V), TestFunction(V), DirichletBC(V, w, 1)
    a = (inner(grad(TrialFunction(V)), grad(v)) + 10 * TrialFunction(V) * v) * dx
    F = action(a, u) + (u**3 * v * dx if "nonlinear" in how else 0)
    if how.endswith("solve"):
        solve(F == 0, u, bc)
    elif how == "nonlinear":
        NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc)).solve()
    else:
        problem = LinearVariationalProblem(a, Constant(0) * v * dx, u, bc, constant_jacobian=True)
        LinearVariationalSolver(problem).solve()
    return u


@pytest.mark.parametrize("how", ["linear", "nonlinear"])
@pytest.mark.parametrize("through", [lambda w: w, lambda w: Function(w).interpolate(w * w)])
def test_a_solver_object_follows_a_dirichlet_control(how, through):
    mesh, results = UnitSquareMesh(8, 8), []
    data = heated_wall(control_on(mesh).interpolate(conditional(distance(mesh) < 0.57, 1, 0)), how)
    for way in (how, how + " solve"):
        w = control_on(mesh)
        with set_working_tape():
            rf = taped(
                lambda w, way=way: assemble((heated_wall(through(w), way) - data) ** 2 * dx), w
            )
        results.append(optimise(rf))
        assert (w.dat.data_ro == 0.5).all()
    ours, plain = ([it.j for it in result.history[:6]] for result in results)
    assert ours == pytest.approx(plain, rel=1e-5) and results[0].j < 1e-12


def test_a_dirichlet_expression_in_the_control_is_followed():
    def functional(w):
        u, v = Function(w), TestFunction(w.function_space())
        solve((u - w) * v * dx == 0, u, DirichletBC(w.function_space(), 2 * w, 1))
        return assemble((u - 1.5) ** 2 * dx)

    result = optimise(taped(functional, control_on(UnitSquareMesh(4, 4))))
    assert result.success and result.j == pytest.approx(functional(result.design))


def test_a_solver_block_of_another_build_is_refused():
    problem = conduction(UnitSquareMesh(4, 4))
    del get_solve_blocks()[0]._ad_solvers
    with pytest.raises(RuntimeError, match="cannot repair"):
        optimise(problem.rf)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("factor", [-1, 0.3, 3])
@pytest.mark.parametrize("case", ["linear j", "heat sink"])
def test_a_wrong_derivative_is_not_converged(case, factor):
    def scaled(_, derivatives, __):
        return [assemble(factor * dj) for dj in derivatives]

    if case == "linear j":
        rf, budget = ball_problem(UnitSquareMesh(10, 10), derivative_cb_post=scaled), None
    else:
        problem = conduction(UnitSquareMesh(10, 10), derivative_cb_post=scaled)
        rf, budget = problem.rf, problem.budget
    with pytest.warns(ConvergenceWarning, match="taylor_test"):
        result = optimise(rf, constraints=budget)
    assert result.status == "wrong_derivative"
    assert float(result.message.split("slope was ")[1].split()[0]) == pytest.approx(factor, rel=0.1)


def penalised(first, kind=Constant):
    """A heat sink whose material law has the exponent p."""
    mesh = UnitSquareMesh(12, 12)
    V, p = FunctionSpace(mesh, "CG", 1), kind(first) if kind is Constant else kind(mesh, first)

    def heat(w):
        T, v = Function(V), TestFunction(V)
        F = (1e-2 + (w + 1e-9) ** p) * inner(grad(T), grad(v)) * dx(degree=4) - v * dx
        solve(F == 0, T, DirichletBC(V, 0, 1))
        return assemble(T * dx)

    with set_working_tape():
        rf = taped(heat, control_on(mesh, 0.4))
    budget = UFLInequalityConstraint((0.4 - rf.controls[0].control) * dx, rf.controls[0])

    def run(callback=None, **options):
        return optimise(rf, callback, constraints=budget, gamma=0.02, **options)

    return run, p, heat


def real(mesh, value):
    return Function(FunctionSpace(mesh, "R", 0), val=value)


@pytest.mark.parametrize(
    ("kind", "moment", "finish"),
    [
        (Constant, lambda it: it.number == 5, "shape"),
        (real, lambda it: it.stage == "shape", "shape"),
        (Constant, lambda it: it.stage == "nodes", "shape"),
        (Constant, lambda it: it.eps < 0.03, "nodes"),
    ],
)
def test_a_callback_may_raise_the_exponent_at_any_time(kind, moment, finish):
    steady = penalised(3.0, kind)[0](finish=finish)
    (run, p, heat), seen = penalised(1.0, kind), []

    def callback(iteration):
        if iteration.number % 5 == 0 and iteration.stage != "part":
            seen.append(iteration.j / heat(iteration.design))
        if moment(iteration):
            p.assign(3.0)

    result = run(callback, finish=finish)
    assert seen == pytest.approx([1] * len(seen)) and result.j == pytest.approx(heat(result.design))
    assert result.success and "1 change" in result.message and result.j < 1.2 * steady.j
    assert sum(level.iterations for level in result.levels) == len(result.history)


@pytest.mark.parallel([1, 2])
def test_a_callback_that_changes_nothing_costs_nothing_even_on_one_rank_alone():
    run, p, _ = penalised(3.0)
    idle = run((lambda _: p.assign(3.0) and None) if COMM_WORLD.rank == 0 else None)
    assert idle.counts == penalised(3.0)[0]().counts


def test_a_callback_that_never_stops_changing_j_does_not_hold_the_run():
    run, p, heat = penalised(3.0)
    result = run(lambda it: p.assign(3 + 1e-3 * it.number) and None, maxiter=200)
    assert result.success and result.j == pytest.approx(heat(result.design))


def test_a_budget_that_a_callback_changes_is_not_ignored_in_silence():
    rf, share = ball_problem(UnitSquareMesh(8, 8)), Constant(0.3)
    budget = UFLInequalityConstraint((share - rf.controls[0].control) * dx, rf.controls[0])
    with pytest.warns(UserWarning, match="constraints changed during the run"):
        optimise(rf, lambda _: share.assign(0.2) and None, constraints=budget)


def test_a_callback_may_use_the_functional():
    rf = ball_problem(UnitSquareMesh(8, 8))
    result = optimise(rf, lambda _: rf(rf.controls[0].control) and None)
    assert mismatch(rf.controls[0].tape_value(), result.design) == 0


@pytest.mark.parallel([1, 2])
def test_a_restart_keeps_what_the_callback_changed(folder):
    def job(last, **options):
        run, p, heat = penalised(1.0)

        def callback(iteration):
            if iteration.number == 3:
                p.assign(3.0)
            return iteration.number == last

        return run(callback, **options), float(p)

    job(6, checkpoint=folder / "run.h5")
    (resumed, p), (whole, _) = job(0, checkpoint=folder / "run.h5", resume=True), job(0)
    assert p == 3 and resumed.j == pytest.approx(whole.j, rel=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("finished", [False, True])
def test_resuming_another_problem_is_refused(folder, finished):
    """From this start, each change leaves the taped j as it was."""

    def job(centre=0.375, weight=1.0, literal=1.0, **options):
        mesh = UnitSquareMesh(8, 8)
        data = control_on(mesh).interpolate(conditional(distance(mesh, centre) < 0.2, 1, 0))
        with set_working_tape():
            rf = taped(
                lambda w: assemble(((w - data) ** 2 + Constant(weight) * literal * w**2) * dx),
                control_on(mesh, 0.0),
            )
        stop = None if finished else lambda it: it.number == 3
        return optimise(rf, stop, gamma=1e-3, checkpoint=folder / "run.h5", resume=True, **options)

    first = job(weight=0.5, literal=0.5)
    stored = (folder / "run.h5").read_bytes()
    for changed, message in [
        ({"centre": 0.625}, "other parameters or data: j at its design was"),
        ({"literal": 0.4}, "other parameters or data"),
        ({"weight": 0.4}, r"other Constants in j: \[0.5\] is now \[0.4\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            job(**{"weight": 0.5, "literal": 0.5, **changed})
    assert (folder / "run.h5").read_bytes() == stored
    assert job(weight=0.5, literal=0.5).history[:3] == first.history[:3]


def others(change):
    """A functional with one thing changed. At the start each has the same value."""
    mesh = UnitSquareMesh(8, 8)
    x, w = SpatialCoordinate(mesh), control_on(mesh)
    V = w.function_space()
    u, v = Function(V), TestFunction(V)

    def functional(w):
        source = conditional(x[int(change == "axis")] > 0.7, 1, 0)
        a = (0.01 + w**3) * inner(grad(TrialFunction(V)), grad(v)) * dx
        solve(a == source * v * dx, u, DirichletBC(V, 0, (1, 3)))
        slope = grad(w)[int(change == "index")]
        heat = assemble((u + slope / 100) * dx)
        spread = assemble((w - 0.5) ** 2 * dx)
        return heat - spread if change == "sign" else heat + spread

    return taped(functional, w)


@pytest.mark.parametrize("change", ["axis", "index", "sign"])
def test_the_checkpoint_of_a_slightly_different_functional_is_refused(change, folder):
    options = {"gamma": 1e-3, "checkpoint": folder / "run.h5", "resume": True}
    first = optimise(others(None), lambda it: it.number == 6, **options)
    with pytest.raises(ValueError, match="other parameters or data"):
        optimise(others(change), **options)
    again = optimise(others(None), lambda _: True, **options)
    assert again.history[-1].forward_solves <= first.history[-1].forward_solves + 1
