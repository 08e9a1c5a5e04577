"""A path of values of γ, and the choice among them."""

import json

import numpy as np
import pytest
from cases import (
    DRAFT,
    ball_problem,
    conduction,
    control_on,
    distance,
    mismatch,
    optimal_radius,
    optimise,
    taped,
)
from firedrake import *
from firedrake.adjoint import *

from benchmarks.problems.inverse import source
from firedrake_htr import (
    C0,
    AtMost,
    ConvergenceWarning,
    HomotopyTrustRegionSolver,
    minimize_adaptive,
    plot,
    result_of,
)
from firedrake_htr.gamma.search import LONGEST, GammaSearch, PathPoint


def gammas(result):
    return [each.parameters["gamma"] for each in result.path]


def solves(result):
    return result.counts["forward"] + result.counts["adjoint"]


@pytest.mark.parallel([1, 2])
def test_each_given_gamma_has_its_exact_disc():
    rf, prices = ball_problem(UnitSquareMesh(32, 32)), [0.004, 0.01, 0.02]
    options = {**DRAFT, "path": [price / C0 for price in prices]}
    design = minimize(rf, method="HomotopyTR", options=options)
    result = result_of(design)
    assert result.success and "no misfit" in result.message
    assert gammas(result) == options["path"][::-1] and result.path[-1].design is design
    for each, price in zip(result.path, prices[::-1], strict=True):
        exact = 2 * np.pi * optimal_radius(0.35, price)
        assert each.shape.perimeter == pytest.approx(exact, rel=0.01)
    assert mismatch(rf.controls[0].tape_value(), design) == 0
    assert result.counts["iterations"] == len(result.history) == len(result.path[0].history)


def test_a_designer_trades_performance_for_simplicity():
    problem = conduction(UnitSquareMesh(20, 20))
    result = optimise(problem.rf, constraints=problem.budget, path=True)
    shapes = [each.shape for each in result.path]
    assert len(shapes) == 4 and result.shape is shapes[-1]
    assert shapes[0].j > shapes[-1].j and shapes[0].perimeter < 0.8 * shapes[-1].perimeter
    assert [shape.volume for shape in shapes] == pytest.approx([0.4] * 4)


@pytest.mark.long
def test_the_chosen_gamma_is_near_the_best_and_the_error_falls_with_the_noise():
    errors = []
    for level in (0.3, 0.03):
        problem = source(level, seed=5, n=24)
        start = problem.rf.controls[0].tape_value().copy(deepcopy=True)
        result = optimise(problem.rf, path=True)
        errors.append(problem.error(result.shape))
        chosen = result.parameters["gamma"]
        assert result.success and max(gammas(result)) > chosen > min(gammas(result))
        problem.rf(start)
        assert solves(result) < 3 * solves(optimise(problem.rf, gamma=chosen))
        for factor in (0.03, 0.3, 3, 30):
            other = optimise(problem.rf, gamma=factor * chosen)
            assert errors[-1] < 1.3 * problem.error(other.shape)
    assert errors[1] < errors[0] / 2


@pytest.mark.parallel([1, 2])
def test_the_noise_level_chooses_and_the_path_can_be_shown(folder):
    problem = source(0.1, n=16)
    noise = 1.5 * problem.noise
    result = optimise(problem.rf, noise=noise, gamma=30 * problem.noise)
    within = [each for each in result.path if each.shape.j <= noise]
    assert "within the noise" in result.message and result.shape is within[0].shape
    assert len(within) < len(result.path) and "path" in repr(result)
    figure = plot.gamma_path(result, folder / "path.png")
    result.write_json(folder / "path.json")
    if COMM_WORLD.rank == 0:
        assert len(figure.axes) == 1 + len(result.path) and (folder / "path.png").exists()
        assert len(json.loads((folder / "path.json").read_text())["path"]) == len(result.path)


@pytest.mark.long
def test_the_path_ends_alike_from_far_too_large_or_too_small_a_gamma():
    found = []
    for factor in (1e3, 1e-2):
        problem = source(0.1, n=16)
        found.append(optimise(problem.rf, path=True, gamma=factor * problem.noise))
    assert not found[0].path[0].shape.pieces
    assert found[0].parameters["gamma"] == pytest.approx(found[1].parameters["gamma"])
    assert found[0].shape.volume == pytest.approx(found[1].shape.volume, rel=0.02)


@pytest.mark.parametrize("level", [0.3, 0.03])
def test_a_misfit_gets_the_paths_gamma_with_no_option(level):
    problem = source(level, n=24)
    plain, chosen = (optimise(source(level, n=24).rf, **each) for each in ({}, {"path": True}))
    assert plain.success and problem.error(plain.shape) < 1.2 * problem.error(chosen.shape)
    assert plain.path and not optimise(problem.rf, gamma=problem.noise).path


@pytest.mark.parametrize("priced", [False, True])
def test_a_structure_is_not_taken_for_a_misfit(priced):
    """Under a budget it is far better than the empty design; with a price, than the full one."""
    problem = conduction(UnitSquareMesh(16, 16), start=0.2)
    rf = taped(lambda w: problem.rf.functional + 3 * priced * assemble(w * dx), problem.w)
    budget = None if priced else UFLInequalityConstraint((0.2 - problem.w) * dx, rf.controls[0])
    result = optimise(rf, constraints=budget)
    assert result.success and not result.path


@pytest.mark.parallel([1, 2])
def test_a_misfit_resumes_and_starts_afresh_once_its_one_checkpoint_is_deleted(folder):
    def job(level, callback=None, **options):
        return optimise(source(level, n=12).rf, callback, checkpoint=folder / "run.h5", **options)

    whole, seen = job(0.1), []
    assert job(0.1, seen.append, resume=True).shape.j == whole.shape.j and not seen
    COMM_WORLD.barrier()
    if COMM_WORLD.rank == 0:
        (folder / "run.h5").unlink()
    COMM_WORLD.barrier()
    assert len(job(0.2).path) > 1


def test_a_shape_with_a_fault_neither_replaces_a_sound_one_nor_is_chosen():
    search = GammaSearch([1.0, 2.0], None, -1.0)
    assert search.note(PathPoint(1.0, -5, 1, sound=False)) and search.note(PathPoint(2.0, -2, 1))
    assert not search.note(PathPoint(2.0, -5, 1, sound=False))
    assert search.choice()[0] == 2.0 and search.next() is None
    assert search.note(PathPoint(1.0, -2, 1)) and search.choice()[0] == 1.0


def test_a_path_that_is_cut_short_says_so_and_keeps_what_it_has():
    problem = source(0.1, n=16)
    first = optimise(problem.rf, gamma=30 * problem.noise).counts["iterations"]
    options = {**DRAFT, "path": True, "gamma": 30 * problem.noise}

    def interrupt(iteration):
        if iteration.number > first:
            raise KeyboardInterrupt

    solver = HomotopyTrustRegionSolver(
        MinimizationProblem(source(0.1, n=16).rf), options, interrupt
    )
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    results = [solver.result]
    for last in (first, first + 1):
        results.append(optimise(source(0.1, n=16).rf, lambda it, n=last: it.number == n, **options))
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        results.append(optimise(source(0.1, n=16).rf, maxiter=first + 1, **options))
    assert [each.status for each in results] == ["interrupted", "stopped", "stopped", "maxiter"]
    assert all(len(each.path) == 1 and each.path[0].success for each in results)


@pytest.mark.parallel([1, 2])
def test_a_path_resumes_where_it_was_killed(folder):
    def job(callback=None, **options):
        return optimise(source(0.1, n=16).rf, callback, path=True, **options)

    whole, seen = job(), []
    moment = whole.counts["iterations"] - 8

    def kill(iteration):
        if iteration.number == moment:
            raise KeyboardInterrupt

    saving = {"checkpoint": folder / "run.h5", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        job(kill, **saving)
    resumed = job(seen.append, **saving)
    assert (folder / "run.1.h5").exists() and moment - 2 < seen[0].number <= moment + 1
    assert gammas(resumed) == pytest.approx(gammas(whole))
    for one, other in zip(resumed.path, whole.path, strict=True):
        assert one.shape.j == pytest.approx(other.shape.j, rel=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_the_search_ends_and_brackets_its_choice_on_any_l_curve(seed):
    rng = np.random.default_rng(seed)
    signal, noise = 10 ** rng.uniform(-9, 9) * np.array([1, 10 ** rng.uniform(-5, -1)])

    def solved(gamma):
        """The minimiser of j + γ C0 Per, for j = noise + signal (1 − Per)²."""
        perimeter = max(1 - gamma * C0 / (2 * signal), 0)
        return PathPoint(gamma, noise + signal * (1 - perimeter) ** 2, perimeter, not perimeter)

    search = GammaSearch(None, None, signal + noise)
    search.note(solved(signal * 10 ** rng.uniform(-5, 2)))
    for _ in range(LONGEST):
        if not (run := search.next()):
            break
        search.note(solved(run.gamma))
    chosen = search.choice()[0]
    assert not run and min(search.points) < chosen < max(search.points)
    assert 0.02 < chosen * C0 / np.sqrt(signal * noise) < 0.13


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"path": [1, -1]}, "path must be True, or a list"),
        ({"path": []}, "path must be True, or a list"),
        *(({"path": [1, 2], "gamma": gamma}, "leave out gamma") for gamma in (2, 3)),
        ({"path": True, "finish": "nodes"}, "from shape to shape"),
        ({"path": False, "noise": 1}, "leave out path=False"),
        ({"path": [1, 1e-300]}, "path = 1e-300 is not between"),
        ({"gamma": 1e-300}, "gamma = 1e-300 is not between"),
        ({"eps0": 1e12}, "times the domain's size"),
        ({"noise": 0}, "noise must be a finite number > 0"),
    ],
)
def test_bad_options_name_their_remedy(options, words):
    with pytest.raises(ValueError, match=words):
        optimise(ball_problem(UnitSquareMesh(4, 4)), **options)


def test_what_has_no_path_says_how_to_get_one():
    with pytest.raises(ValueError, match="has no path"):
        plot.gamma_path(optimise(ball_problem(UnitSquareMesh(8, 8))))


@pytest.mark.parametrize("family", [("CG", 1), ("DG", 0)])
def test_a_path_fits_a_scalar_beside_the_shape(family):
    mesh = UnitSquareMesh(24, 24)
    w = Function(FunctionSpace(mesh, *family)).assign(0.5)
    strength = Function(FunctionSpace(mesh, "R", 0), val=1.0)
    target = conditional(distance(mesh) < 0.3, 3, 0)
    continue_annotation()
    j = assemble((strength * w - target) ** 2 * dx(degree=6))
    rf = ReducedFunctional(j, [Control(w), Control(strength)])
    pause_annotation()
    result = optimise(rf, path=[1, 0.3, 0.1])
    assert result.success and rf.controls[1].tape_value().dat.data_ro[0] == result.scalars[0]
    for each in result.path:
        assert each.scalars[0] == pytest.approx(3, rel=0.06) and each.j == pytest.approx(
            rf(each.design)
        )
        assert each.shape.volume == pytest.approx(np.pi * 0.3**2, rel=0.06)


def test_every_shape_on_a_path_keeps_a_limit_on_the_state():
    problem = conduction(UnitSquareMesh(16, 16))
    continue_annotation()
    volume = ReducedFunctional(assemble(problem.w * dx), problem.rf.controls[0])
    pause_annotation()
    result = optimise(volume, constraints=AtMost(problem.rf, 2.0), path=[0.01, 0.03, 0.1])
    assert [each.status for each in result.path] == ["converged"] * 3
    assert all(each.shape.constraint_values[0] < 2.002 for each in result.path)
    assert result.path[0].shape.perimeter < result.path[-1].shape.perimeter


def test_the_tape_is_left_at_the_design_after_asking_whether_j_is_a_misfit():
    mesh = UnitSquareMesh(12, 12)
    rf = taped(lambda w: 1 + assemble((distance(mesh) - 0.35) * w * dx), w := control_on(mesh, 0.1))
    result = optimise(rf, constraints=UFLInequalityConstraint((0.2 - w) * dx, rf.controls[0]))
    assert not result.path and mismatch(rf.controls[0].tape_value(), result.design) == 0


def blurred_disc(mesh):
    """A misfit whose data are of a disc of radius 0.25, with a ripple that no design explains."""
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    v, w = TestFunction(V), Function(V).assign(0.5)

    def blurred(source):
        u = Function(V)
        solve((0.01 * inner(grad(u), grad(v)) + (u - source) * v) * dx(degree=6) == 0, u)
        return u

    data = blurred(conditional(distance(mesh) < 0.25, 1, 0)) + 0.01 * sin(40 * x) * sin(40 * y)
    return taped(lambda w: assemble((blurred(w) - data) ** 2 * dx(degree=4)), w)


@pytest.mark.parametrize("options", [{}, {"path": True}])
def test_a_misfits_gamma_is_chosen_on_a_coarse_mesh_and_its_shape_is_refined(options):
    result = result_of(minimize_adaptive(blurred_disc, UnitSquareMesh(12, 12), 2, DRAFT | options))
    assert result.success and result.parameters["gamma"] in gammas(result)[1:]
    assert result.history[-1].nodes > result.path[0].history[-1].nodes or not options
    assert result.shape.volume == pytest.approx(np.pi * 0.25**2, rel=0.03)
    assert result.verified_j == pytest.approx(result.shape.j, rel=0.3)


@pytest.mark.parallel([1, 2])
def test_a_path_with_refinements_resumes_on_its_finer_mesh(folder):
    def job(callback=None, **options):
        options |= DRAFT | {"path": [0.01 / C0, 0.02 / C0]}
        mesh = UnitSquareMesh(16, 16)
        return result_of(minimize_adaptive(ball_problem, mesh, 1, options, callback))

    def kill(iteration):
        if iteration.nodes > 17**2:
            seen.append(iteration)
            raise KeyboardInterrupt

    whole, seen, saving = job(), [], {"checkpoint": folder / "run.h5", "resume": True}
    exact = 2 * np.pi * optimal_radius(0.35, 0.01)
    assert whole.success and whole.shape.perimeter == pytest.approx(exact, rel=0.01)
    with pytest.raises(KeyboardInterrupt) as caught:
        job(kill, **saving)
    assert len(caught.value.result.path) == 2
    resumed = job(seen.append, **saving)
    assert seen[1].nodes == seen[0].nodes and seen[1].number >= seen[0].number
    assert gammas(resumed) == gammas(whole)
    assert resumed.shape.j == pytest.approx(whole.shape.j, rel=1e-3)


def test_the_chosen_shape_of_a_path_keeps_its_limit_as_built():
    def build(mesh):
        problem = conduction(mesh)
        volume = taped(lambda w: assemble(w * dx), problem.w)
        volume = ReducedFunctional(volume.functional, problem.rf.controls[0])
        return MinimizationProblem(volume, constraints=AtMost(problem.rf, 2.0))

    options = DRAFT | {"path": [0.03, 0.1], "finish": "part"}
    result = result_of(minimize_adaptive(build, UnitSquareMesh(16, 16), 0, options))
    assert result.success and len(result.path) == 2
    assert result.verified_constraint_values[0] == pytest.approx(2.0, rel=0.01)
