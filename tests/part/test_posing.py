"""A tape that is posed on a part's mesh gives what the script gives there, and its derivative."""

from contextlib import ExitStack

import numpy as np
import pytest
from cases import control_on, distance, gated, optimise, taped
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import AdjFloat, Block, get_working_tape, stop_annotating

from benchmarks.problems.structures import space_for
from firedrake_htr import ConvergenceWarning
from firedrake_htr.options import Options
from firedrake_htr.part import posed as posed_module
from firedrake_htr.part.background import Background
from firedrake_htr.part.posed import PosedProblem
from firedrake_htr.part.problem import Problem
from firedrake_htr.run.setup import Setup
from firedrake_htr.stages.part.meshes import Meshes


def parts_of(w, components=0):
    V = space_for(w, components)
    return V, Function(V), TestFunction(V), *SpatialCoordinate(V.mesh())


def solver_object_in_time(w):
    V, u, v, x, _ = parts_of(w)
    old, heat, total = Function(V), Constant(0), 0
    F = ((u - old) * v + (0.1 + w) * inner(grad(u), grad(v)) - heat * x * v) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, DirichletBC(V, 0, 1)))
    for step in (1.0, 3.0):
        heat.assign(step)
        solver.solve()
        old.assign(u)
        total += assemble(u**2 * dx)
    return total**0.5


def with_a_null_space(w):
    V, u, v, x, y = parts_of(w)
    a, constants = (
        (1 + w) * inner(grad(TrialFunction(V)), grad(v)) * dx,
        VectorSpaceBasis(constant=True, comm=V.comm),
    )
    settings = {"ksp_type": "cg", "ksp_rtol": 1e-12, "pc_type": "jacobi"}
    solve(a == v * ds(1) - v * ds(2), u, solver_parameters=settings, nullspace=constants)
    return assemble(inner(grad(u), grad(u)) * dx)


def mixed_with_a_profile(w):
    mesh = w.function_space().mesh()
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, (v, q), y = Function(Z), TestFunctions(Z), SpatialCoordinate(mesh)[1]
    u, p = split(z)
    F = (inner(grad(u), grad(v)) + 30 * w * dot(u, v) - p * div(v) - q * div(u)) * dx
    bcs = [DirichletBC(Z.sub(0), as_vector([y * (1 - y), 0]), 1), DirichletBC(Z.sub(0), 0, (3, 4))]
    solve(F == 0, z, bcs)
    return assemble(z.subfunctions[1] * ds(1))


def with_an_assembled_load_on_a_patch(w):
    V, u, v, x, y = parts_of(w)
    load = assemble(conditional(abs(y - 0.47) < 0.11, 1, 0) * v * ds(2))
    solve((0.1 + w) * inner(grad(TrialFunction(V)), grad(v)) * dx == load, u, DirichletBC(V, 0, 1))
    return assemble(u * dx)


def with_a_projected_flux(w):
    V, u, v, x, _ = parts_of(w)
    k = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(0.1 + w**3)
    solve(k * inner(grad(u), grad(v)) * dx - v * dx == 0, u, DirichletBC(V, 0, 1))
    flux = project(k * u.dx(0), V)
    return assemble(flux**2 * dx)


def with_data(w):
    V, u, v, x, y = parts_of(w)
    with stop_annotating():
        data = Function(V).interpolate(x + 2 * y)
    solve((inner(grad(u), grad(v)) + u * v - w * data * v) * dx == 0, u)
    return assemble((u - data) ** 2 * dx)


SCRIPTS = [
    solver_object_in_time,
    with_a_null_space,
    mixed_with_a_profile,
    with_an_assembled_load_on_a_patch,
    with_a_projected_flux,
    with_data,
]


def posed_on_a_disc(script, mesh, resources):
    return posed_on(script, control_on(mesh).interpolate(0.3 - distance(mesh)), resources)


def posed_on(script, level_set, resources, smooth=True):
    """The problem on a mesh that fits a shape, and that mesh's motion."""
    rf = taped(script, control_on(level_set.function_space().mesh()))
    setup = Setup(MinimizationProblem(rf), Options.parse({"verbose": False}), resources)
    background = Background(setup.shapes, setup.merit.control_map, setup.problem.kept)
    problem = Problem(setup.problem.j, [])
    problem.check(setup.start, setup.problem.nonlinear.excess)
    meshes = Meshes(background, problem)
    body = meshes.first(level_set.dat.data_ro, smooth)
    return PosedProblem(problem, body, background.sharp(body), np.zeros(0)), meshes.motion(body)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("script", SCRIPTS)
def test_a_posed_tape_gives_the_scripts_value_and_its_own_slope(script):
    with ExitStack() as resources, stop_annotating():
        posed, motion = posed_on_a_disc(
            script, UnitSquareMesh(10, 10, quadrilateral=True), resources
        )
        points, none = motion.body.points, np.zeros(0)
        j = posed.values(points, none)[0]
        push = 1 + np.sin(9 * points[motion.nodes, 0])
        slope = motion.pulled(posed.derivative(0)[0]) @ push
        assert j == pytest.approx(script(posed._whole.function(1.0 * motion.body.has(0))), rel=1e-7)
        ahead, behind = (posed.values(motion.points(t * push), none)[0] for t in (1e-5, -1e-5))
        assert (ahead - behind) / 2e-5 == pytest.approx(slope, rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_a_part_that_leaves_out_the_void_cannot_draw_back_from_under_its_load(monkeypatch):
    """The part covers all of the loaded patch but a speck, which hardly changes j."""

    def compliance(w):
        space = space_for(w)
        u, v, y = Function(space), TestFunction(space), SpatialCoordinate(space.mesh())[1]
        load = conditional(abs(y - 0.5) < 0.2, 1, 0)
        F = (1e-4 + w**3) * inner(grad(u), grad(v)) * dx - load * v * ds(2)
        solve(F == 0, u, DirichletBC(space, 0, 1))
        return assemble(load * u * ds(2))

    found, mesh = [], UnitSquareMesh(16, 16)
    bar = control_on(mesh).interpolate(0.19999 - abs(SpatialCoordinate(mesh)[1] - 0.5))
    for large in (1, np.inf):
        monkeypatch.setattr(posed_module, "LARGE_VOID", large)
        with ExitStack() as resources, stop_annotating():
            posed, motion = posed_on(compliance, bar, resources, smooth=False)
            thinner = motion.points(np.full(len(motion), -0.004))
            found.append(posed.values(thinner, np.zeros(0))[0])
            assert not posed._problem.feels_the_void
    assert found[0] == pytest.approx(found[1], rel=0.05)


@pytest.mark.parallel([1, 2])
def test_a_wall_that_only_the_void_touches_keeps_the_void_in_the_solves(monkeypatch):
    def heated_from_the_wall(w):
        _, u, v, *_ = parts_of(w)
        solve((1 + w) * inner(grad(u), grad(v)) * dx + u * v * dx + (u - 1) * v * ds(1) == 0, u)
        return assemble(u * dx)

    monkeypatch.setattr(posed_module, "LARGE_VOID", 1)
    with ExitStack() as resources, stop_annotating():
        posed, motion = posed_on_a_disc(heated_from_the_wall, UnitSquareMesh(10, 10), resources)
        exact = heated_from_the_wall(posed._whole.function(1.0 * motion.body.has(0)))
        assert posed.values(motion.body.points, np.zeros(0))[0] == pytest.approx(exact, rel=1e-7)


def test_a_load_in_a_condition_has_its_exact_total_on_the_part():
    def total(w):
        x, y = SpatialCoordinate(w.function_space().mesh())
        patch = conditional(max_value(abs(x - 0.513), abs(y - 0.49)) < 0.117, 1, 0)
        return assemble(conditional(abs(y - 0.47) < 0.11, 1, 0) * ds(2) + (patch + 1e-9 * w) * dx)

    with ExitStack() as resources, stop_annotating():
        posed, motion = posed_on_a_disc(total, UnitSquareMesh(7, 7), resources)
        moved = motion.points(np.full(len(motion), 0.02))
        assert posed.values(moved, np.zeros(0))[0] == pytest.approx(0.22 + 0.234**2, rel=1e-6)


def test_a_term_in_the_designs_gradient_becomes_one_on_the_parts_boundary():
    def length_and_swelling(w):
        x, square = SpatialCoordinate(w.function_space().mesh()), inner(grad(w), grad(w))
        return assemble((square / sqrt(square + 1) - 5 * dot(grad(w), x)) * dx(degree=2))

    with ExitStack() as resources, stop_annotating():
        posed, motion = posed_on_a_disc(length_and_swelling, UnitSquareMesh(16, 16), resources)
        body = motion.body
        expected = body.perimeter(0) + 10 * body.volume(0)
        assert posed.values(body.points, np.zeros(0))[0] == pytest.approx(expected, rel=1e-5)


def test_a_block_of_ones_own_runs_and_the_result_says_whose_numbers_it_has():
    problem = gated(lambda w: 0.0)
    result = optimise(problem.rf, constraints=problem.budget, finish="part")
    assert result.success and not result.shape.as_built and result.verified_j is None
    assert "those of your mesh" in result.message and "Gate, which has no method" in result.message


class Doubled(Block):
    def __init__(self, number):
        super().__init__()
        self.add_dependency(number)
        get_working_tape().add_block(self)
        self.value = AdjFloat(2 * float(number))
        self.add_output(self.value.create_block_variable())

    def recompute_component(self, inputs, *_):
        return AdjFloat(2 * float(inputs[0]))

    def evaluate_adj_component(self, inputs, seeds, *_):
        return 2 * seeds[0]

    def posed_on(self, mesh, inputs):
        return Doubled(*inputs).value


class Tripled(Doubled):
    def posed_on(self, mesh, inputs):
        return 3 * inputs[0]


class Boastful(Doubled):
    def evaluate_adj_component(self, inputs, seeds, *_):
        return 2e4 * seeds[0]


class BoastsOnThePart(Doubled):
    def posed_on(self, mesh, inputs):
        return Boastful(*inputs).value


def ball(kind):
    mesh = UnitSquareMesh(12, 12)
    rf = taped(
        lambda w: kind(assemble((distance(mesh) - 0.35) * w * dx(degree=3))).value, control_on(mesh)
    )
    return optimise(rf, finish="part")


def test_a_block_with_posed_on_gets_its_part():
    shape = ball(Doubled).shape
    assert shape.as_built and shape.j == pytest.approx(-2 * np.pi * 0.35**3 / 3, rel=2e-3)


def test_a_pose_that_gives_another_j_is_not_believed():
    result = ball(Tripled)
    assert not result.shape.as_built and "a copy of its tape gives" in result.message


def test_a_part_whose_derivative_predicts_nothing_is_not_converged():
    with pytest.warns(ConvergenceWarning, match="does not predict j"):
        result = ball(BoastsOnThePart)
    assert result.status == "part_failed"
    assert result.shape.j == pytest.approx(-2 * np.pi * 0.35**3 / 3, rel=0.02)


def test_if_the_stage_fails_the_shape_comes_back_and_the_status_says_so():
    def few_iterations(w):
        V, u, v, *_ = parts_of(w)
        settings = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 40, "ksp_rtol": 1e-8}
        a = (inner(grad(TrialFunction(V)), grad(v)) + TrialFunction(V) * v) * dx
        solve(a == w * v * dx, u, solver_parameters=settings)
        return assemble((u + 50 * (distance(V.mesh()) - 0.35) * w) * dx(degree=3))

    rf = taped(few_iterations, control_on(UnitSquareMesh(5, 5)))
    with pytest.warns(ConvergenceWarning, match="could not be solved for with sharp materials"):
        result = optimise(rf, finish="part")
    assert result.status == "part_failed" and not result.shape.as_built
    assert result.shape.pieces == 1 and result.j == pytest.approx(rf(result.design))
