"""Scripts that pyadjoint alone replays as another problem. Each is repeated or refused.

The truth is the script itself, run again at a design that is not uniform.
"""

import subprocess
import sys

import numpy as np
import pytest
from cases import control_on, distance, optimise, taped
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *

from firedrake_htr import AtMost, ConvergenceWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOW = {"quadrature_degree": 1}


def parts(w):
    """The space, a new state, the test function, the operator and the clamp of a heat sink."""
    V = w.function_space()
    v = TestFunction(V)
    a = (0.1 + w**3) * inner(grad(TrialFunction(V)), grad(v)) * dx
    return V, Function(V), v, a, DirichletBC(V, 0, 1)


def heat(w):
    _, u, v, a, bc = parts(w)
    solve(a == v * dx, u, bc)
    return u


def solver_for(a, L, u, bcs, as_object, parameters=None, **keywords):
    if not as_object:
        keywords = {{"aP": "Jp"}.get(name, name): value for name, value in keywords.items()}
        return lambda: solve(a == L, u, bcs, solver_parameters=parameters or {}, **keywords)
    context = keywords.pop("appctx", None)
    problem = LinearVariationalProblem(a, L, u, bcs, **keywords)
    return LinearVariationalSolver(problem, solver_parameters=parameters, appctx=context).solve


def in_time(w, as_object, how):
    V, u, v, a, _ = parts(w)
    mesh, old, j = V.mesh(), Function(V), 0
    y, time, real = SpatialCoordinate(mesh)[1], Constant(0), Function(FunctionSpace(mesh, "R", 0))
    values = {"real": sin(real) * y, "bare real": real, "Constant": time * y, "state": old / 2}
    values["homogenised"] = 1
    bc = DirichletBC(V, values.get(how, 0), 1)
    step = solver_for(a + TrialFunction(V) * v * dx, (old + time) * v * dx, u, [bc], as_object)
    on_tape = how != "untaped"
    for n in get_working_tape().timestepper(iter(range(1, 4))):
        time.assign(0.7 * n if how in ("load", "Constant", "untaped") else 1.0, annotate=on_tape)
        real.assign(0.7 * n)
        if how == "set_value":
            bc.set_value(0.1 * n)
        elif how == "homogenised":
            bc.homogenize()
        elif how == "another Constant":
            time.assign(Constant(0.7 * n))
        step()
        old.assign(u)
        j = j + assemble(u**2 * dx)
    bc.restore()
    return j


def with_a_mean(w, as_object, how):
    V, second, v, a, bc = parts(w)
    u = heat(w)
    mean = assemble(u * dx)
    held = Constant(0).assign(mean) if how == "assigned" else Constant(mean)
    if how == "filling a Function":
        real = Function(FunctionSpace(V.mesh(), "R", 0)).assign(mean)
        return assemble((u - second.assign(mean)) * (w - Function(V).assign(real)) * dx)
    if how == "in an assignment":
        return assemble(second.assign(u / held) ** 2 * dx)
    value = {"boundary": mean, "boundary expression": held * distance(V.mesh())}.get(how, 0)
    solver_for(a, (u - held) ** 2 * v * dx, second, DirichletBC(V, value, 2), as_object)()
    return assemble((second - held) ** 2 * dx)


def with_keywords(w, as_object, how):
    V, u, v, a, bc = parts(w)
    L, parameters, mass = v * dx, None, w * TrialFunction(V) * v * dx
    keywords = {
        "restrict": {"restrict": True},
        "quadrature": {"form_compiler_parameters": dict(LOW)},
        "preconditioner": {"aP": a + mass},
    }.get(how, {})
    if how == "preconditioner":
        parameters = {"ksp_type": "gmres", "pc_type": "lu", "ksp_rtol": 1e-12}
    elif how == "lagged":
        parameters = {"snes_lag_jacobian": -2}
    elif how == "reused":
        parameters = {"ksp_type": "preonly", "pc_type": "lu", "ksp_reuse_preconditioner": True}
    elif how == "point load":
        L = L + assemble(w**2 * v * ds(2))
    elif how == "restrict":
        bc = DirichletBC(V, Function(V).interpolate(w**2), 1)
    elif how == "unknown in the load":
        L = (1 + u.assign(heat(w))) * v * dx
    solver_for(a, L, u, [bc], as_object, parameters, **keywords)()
    return assemble(u**2 * dx)


def elsewhere(w, _, how):
    V, u, v, a, bc = parts(w)
    mesh, cells = V.mesh(), FunctionSpace(V.mesh(), "DG", 0)
    if how == "project":
        u = project(w**4, cells, form_compiler_parameters=dict(LOW))
    elif how == "method project":
        u = Function(cells).project(w**4, form_compiler_parameters=dict(LOW))
    elif how == "project with conditions":
        u = project((w - 0.5) ** 2, V, bc)
    elif how == "Projector":
        Projector(w**2, u, solver_parameters={"ksp_rtol": 1e-12}).project()
    elif how == "assemble":
        return assemble(w**6 * dx, form_compiler_parameters=LOW)
    elif how == "subset":
        u.assign(0.5).assign(w, subset=bc.node_set)
    elif how == "subset of cells":
        with stop_annotating():
            left = Function(cells).interpolate(conditional(distance(mesh, 0) < 0.6, 1, 0))
            subset = op2.Subset(mesh.cell_set, np.flatnonzero(left.dat.data_ro_with_halos))
        u = Function(cells).interpolate(w).interpolate(2 * w**2, subset=subset)
    elif how == "renewed Jacobian":
        k, j = Function(V), 0
        problem = LinearVariationalProblem(
            replace(a, {w: k}), v * dx, u, bc, constant_jacobian=True
        )
        solver = LinearVariationalSolver(problem)
        for power in (w, 2 * w**2):
            k.interpolate(power)
            solver.invalidate_jacobian()
            solver.solve()
            j = j + assemble(u * dx)
        return j
    return assemble((u**2 + w) * dx)


def check(functional, fast=True):
    """A short run's j, and then the tape's j and derivative at a design, against the script's."""
    w = control_on(mesh := UnitSquareMesh(5, 4))
    rf = taped(functional, w)
    budget = UFLInequalityConstraint((0.5 - w) * dx, rf.controls[0])
    seen = []
    result = optimise(
        rf, lambda it: seen.append(it) or it.number == 3, None, budget, gamma=1e-5, fast_replay=fast
    )
    design = Function(w).interpolate(0.2 + distance(mesh, 0.3) / 2)
    direction = Function(w).interpolate(1e-4 * (1 + distance(mesh, 0.9)))
    value, slope = rf(design), assemble(rf.derivative()(direction))
    with set_working_tape():
        assert result.counts["failed"] == 0 and any(it.accepted for it in seen)
        for it in seen:
            assert it.j == pytest.approx(functional(it.design), rel=1e-7)
        assert value == pytest.approx(functional(design), rel=1e-7)
        ends = [functional(Function(w).assign(design + sign * direction)) for sign in (1, -1)]
    assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4)


TIMES = (
    "load",
    "untaped",
    "real",
    "bare real",
    "Constant",
    "state",
    "set_value",
    "homogenised",
    "another Constant",
)
MEANS = ("Constant", "assigned", "boundary", "boundary expression")
KEYWORDS = ("restrict", "quadrature", "preconditioner", "lagged", "reused", "point load")
OTHERS = (
    *("project", "method project", "project with conditions", "Projector", "assemble"),
    *("subset", "subset of cells", "renewed Jacobian"),
)
ON_TWO_RANKS = (
    "bare real",
    "boundary",
    "restrict",
    "subset",
    "subset of cells",
    "in an assignment",
    "filling a Function",
)
CASES = [
    *((in_time, as_object, how) for as_object in (False, True) for how in TIMES),
    *((with_a_mean, as_object, how) for as_object in (False, True) for how in MEANS),
    *((with_a_mean, False, how) for how in ("in an assignment", "filling a Function")),
    *((with_keywords, as_object, how) for as_object in (False, True) for how in KEYWORDS),
    (with_keywords, True, "unknown in the load"),
    *((elsewhere, False, how) for how in OTHERS),
]


@pytest.mark.parametrize(
    ("script", "as_object", "how"),
    [
        *CASES,
        *(
            pytest.param(*case, marks=pytest.mark.parallel(2))
            for case in CASES
            if case[2] in ON_TWO_RANKS
        ),
    ],
)
def test_a_replay_does_what_the_script_did(script, as_object, how):
    check(lambda w: script(w, as_object, how))


@pytest.mark.parametrize("how", ["load", "real", "state"])
def test_so_it_does_under_a_schedule(how):
    w, histories = control_on(UnitSquareMesh(5, 4)), []
    for schedule in (None, Revolve(3, 1)):
        with set_working_tape() as tape:
            if schedule:
                tape.enable_checkpointing(schedule)
            w = Function(w.function_space()).assign(0.5)
            rf = taped(lambda w: in_time(w, True, how), w)
        budget = UFLInequalityConstraint((0.5 - w) * dx, rf.controls[0])
        histories.append(optimise(rf, lambda it: it.number == 4, None, budget, gamma=1e-5).history)
    assert np.allclose(*([it.j for it in history] for history in histories), rtol=1e-8)


@pytest.mark.parametrize("how", ["lagged", "reused"])
def test_a_solver_object_starts_each_design_anew_without_the_fast_replay_too(how):
    check(lambda w: with_keywords(w, True, how), fast=False)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("own_tapes", [False, True])
def test_load_cases_that_share_a_constant_each_keep_their_load(own_tapes):
    w, place, limits = control_on(mesh := UnitSquareMesh(10, 10)), Constant(0), []

    def case(w, height):
        place.assign(height)
        _, u, v, a, bc = parts(w)
        source = exp(-((SpatialCoordinate(mesh)[1] - place) ** 2) / 0.02)
        solve(a == source * v * dx(degree=3), u, bc)
        return assemble(source * u * dx(degree=3))

    for height in (0.2, 0.8):
        with set_working_tape(Tape() if own_tapes else get_working_tape()):
            limits.append(AtMost(taped(lambda w, height=height: case(w, height), w), 0.06))
    result = optimise(taped(lambda w: assemble(w * dx), w), constraints=limits)
    true = [case(result.design, height) for height in (0.2, 0.8)]
    assert result.success and result.constraint_values == pytest.approx(true, rel=1e-8)


def test_one_of_several_cases_that_share_a_constant_is_refused():
    w, weight = control_on(UnitSquareMesh(4, 4)), Constant(1, name="weight")
    first, _ = (taped(lambda w, x=x: assemble(weight.assign(x) * w * dx), w) for x in (1.0, -1.0))
    with pytest.raises(ValueError, match="Constant weight was 1.0 .* taped as -1.0"):
        optimise(first)


class Probe(AssembledPC):
    seen = []

    def initialize(self, pc):
        self.seen.append(assemble(self.get_appctx(pc)["k"] * dx))
        super().initialize(pc)


def test_a_preconditioner_reads_the_present_design_from_appctx():
    def functional(w):
        _, u, v, a, bc = parts(w)
        parameters = {"mat_type": "matfree", "pc_type": "python", "pc_python_type": Probe}
        solver_for(a, v * dx, u, [bc], True, parameters, appctx={"k": 2 * w})()
        return assemble((u + 3 * w) * dx)

    result = optimise(taped(functional, control_on(UnitSquareMesh(5, 4))), lambda _: True)
    assert Probe.seen[-1] == pytest.approx(2 * assemble(result.design * dx)) != Probe.seen[0]


def past_the_tape(w, how):
    V, old, *_ = parts(w)
    u = heat(w)
    mean = assemble(u * dx)
    if how == "copied state":
        first = assemble(old * u * dx)
        old.dat.data[:] = u.dat.data_ro
        return first + assemble(old * u * dx)
    if how == "clipped state":
        u.dat.data[:] = np.minimum(u.dat.data_ro, 1)
    elif how == "component":
        load = Function(VectorFunctionSpace(V.mesh(), "CG", 1))
        load.sub(0).assign(u)
        return mean + assemble(load**2 * dx)
    elif how == "number":
        return assemble((u - mean) ** 2 * dx)
    elif how == "number that is zero":
        return assemble((u + assemble((w - 0.5) * dx)) * dx)
    elif how == "number in a list":
        return assemble(dot(Constant([mean, 0]), grad(u)) * dx)
    elif how == "root of a number":
        return mean + sqrt(assemble(u * u * dx))
    return assemble(u * dx)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("copied state", r"changed between two steps.*\.dat\.data"),
        ("clipped state", "changed between two steps"),
        ("component", "interpolate as_vector"),
        *(
            (how, r"write Constant\(number\)")
            for how in ("number", "number that is zero", "number in a list", "root of a number")
        ),
    ],
)
def test_what_went_past_the_tape_is_refused_even_after_a_replay(how, words):
    rf = taped(lambda w: past_the_tape(w, how), w := control_on(UnitSquareMesh(4, 4)))
    rf(Function(w).assign(0.3))
    with pytest.raises(ValueError, match=words):
        optimise(rf)


def test_numbers_that_are_only_printed_or_are_meant_to_stay_are_no_alarm():
    def functional(w):
        u = heat(w)
        assert sqrt(assemble(u * u * dx)) > 0
        return assemble((0.5 * u / float(assemble(w * dx)) + w) * dx)

    assert optimise(taped(functional, control_on(UnitSquareMesh(4, 4)))).success


@pytest.mark.parallel([1, 2])
def test_data_that_were_changed_since_an_earlier_experiment_are_the_new_ones():
    w = control_on(mesh := UnitSquareMesh(6, 6))
    slope = Function(w).assign(1)
    first = taped(lambda w: assemble(slope * w * dx), w)
    slope.interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.45, -1, 1))
    result = optimise(taped(lambda w: assemble(slope * w * dx), w))
    assert result.j == pytest.approx(assemble(slope * result.design * dx)) and result.j < -0.3
    assert first(w) == pytest.approx(0.5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("before", ["nothing", "a Taylor test", "a change on purpose"])
def test_a_stale_jacobian_that_the_script_used_is_refused(before):
    """An inner solver's loose tolerance does not hide it."""
    w, weight = control_on(UnitSquareMesh(4, 4), 0.1), Constant(1)
    _, u, v, a, bc = parts(w)
    inner_solver = {"ksp_type": "cg", "ksp_rtol": 0.1, "pc_type": "jacobi"}
    parameters = {"ksp_type": "fgmres", "pc_type": "ksp", "ksp": inner_solver}
    problem = LinearVariationalProblem(a, weight * v * dx, u, bc, constant_jacobian=True)
    solver = LinearVariationalSolver(problem, solver_parameters=parameters)
    solver.solve()
    rf = taped(lambda w: solver.solve() and assemble(u * dx), w.assign(0.8))
    if before == "a Taylor test":
        taylor_test(rf, Function(w).assign(0.5), Function(w).assign(0.1))
    elif before == "a change on purpose":
        weight.assign(2)
    with pytest.raises(ValueError, match="was taped, so it solves another problem"):
        optimise(rf)


@pytest.mark.parametrize("root", [sqrt, lambda w: w**0.5, lambda w: w ** Constant(0.5)])
def test_a_root_of_the_design_has_the_derivative_that_its_power_gives(root):
    found = []
    for square in (lambda w: root(w) ** 2, lambda w: w):
        w = control_on(mesh := UnitSquareMesh(6, 6))
        w.interpolate(conditional(distance(mesh) < 0.2, 1, 0))
        with set_working_tape():
            slope = distance(mesh) - 0.35
            rf = taped(lambda w: assemble(slope * square(w) * dx(degree=3)), w)  # noqa: B023
        found.append(optimise(rf, gamma=1e-3))
    assert found[0].success and found[0].shape.j == pytest.approx(found[1].shape.j, rel=1e-6)


def test_a_root_whose_slope_is_infinite_is_named():
    w = control_on(mesh := UnitSquareMesh(6, 6))
    rf = taped(lambda w: assemble((distance(mesh) - 0.35) * sqrt(w) * dx(degree=3)), w)
    with pytest.warns(ConvergenceWarning, match=r"sqrt\(w\)"):
        assert optimise(rf, gamma=1e-3).status == "solve_failed"


@pytest.mark.parametrize("projects", [False, True])
def test_a_tape_from_before_the_import_runs_if_it_holds_all_that_was_done(projects):
    script = f"""
from firedrake import *
from firedrake.adjoint import *
V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
w, u, v = Function(V).assign(0.5), Function(V), TestFunction(V)
continue_annotation()
solve((0.1 + w) * inner(grad(TrialFunction(V)), grad(v)) * dx == v * dx, u, DirichletBC(V, 0, 1))
rf = ReducedFunctional(assemble(({"project(u * u, V)" if projects else "u"} + w) * dx), Control(w))
pause_annotation()
import firedrake_htr
minimize(rf, method="HomotopyTR")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Import it first" in done.stderr if projects else "converged" in done.stdout
