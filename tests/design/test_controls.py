"""Controls other than one CG1 Function: DG0, scalars, and several materials."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from cases import DATA, DRAFT, distance, mismatch, optimal_radius, optimise, taped
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import InequalityConstraint

from firedrake_htr import C0, AtMost, minimize_adaptive, plot, result_of

PRICE = 0.01


def values(w):
    return set(w.comm.allreduce(w.dat.data_ro.tolist()))


def cellwise_ball(mesh, radius=0.35):
    w = Function(FunctionSpace(mesh, "DG", 0)).assign(0.5)
    return taped(lambda w: assemble((distance(mesh) - radius) * w * dx(degree=3)), w)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_a_dg0_control_gives_a_round_disc_in_its_own_space(quadrilateral):
    rf, seen = cellwise_ball(UnitSquareMesh(32, 32, quadrilateral=quadrilateral)), []
    result, radius = optimise(rf, seen.append, gamma=PRICE / C0), optimal_radius(0.35, PRICE)
    design, space = result.design, rf.controls[0].function_space()
    assert result.success and values(design) == {0, 1} and result.j == pytest.approx(rf(design))
    assert design.function_space() == seen[0].design.function_space() == space
    assert result.perimeter == pytest.approx(2 * np.pi * radius, rel=0.01)
    assert result.volume == pytest.approx(np.pi * radius**2, rel=0.03)
    centres = Function(space).interpolate(distance(space.mesh())).dat.data_ro
    assert (np.abs(centres - radius)[design.dat.data_ro != (centres < radius)] < 0.2 / 32).all()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("finish", ["shape", "nodes"])
def test_a_dg0_control_keeps_its_bounds_and_its_budget(finish):
    rf = cellwise_ball(UnitSquareMesh(20, 20), 0.45)
    w = rf.controls[0].control
    x, y = SpatialCoordinate(w.function_space().mesh())
    skin = Function(w).interpolate(conditional(x < 0.05, 1, 0))
    room = Function(w).interpolate(conditional(abs(x - 0.5) + abs(y - 0.5) < 0.1, 0, 1))
    budget = UFLInequalityConstraint((0.3333 - w) * dx, rf.controls[0])
    result = optimise(rf, None, [(skin, room)], budget, finish=finish)
    design = result.design.dat.data_ro
    assert result.success and values(result.design) == {0, 1}
    assert (skin.dat.data_ro <= design).all() and (design <= room.dat.data_ro).all()
    assert 0 <= result.constraint_values[0] == pytest.approx(0.3333 - assemble(result.design * dx))
    assert result.constraint_values[0] < 1 / 800


def cellwise_rod(mesh):
    """The lightest rod of objective/test_limits.py, whose conductor ends at 0.6."""
    w, V = Function(FunctionSpace(mesh, "DG", 0)).assign(0.5), FunctionSpace(mesh, "CG", 1)
    T, v, control = Function(V), TestFunction(V), Control(w)
    a = (0.1 + 0.9 * w**3) * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=3)
    solve(a == v * dx, T, DirichletBC(V, 0, 1))
    volume, mean = (ReducedFunctional(assemble(f * dx), control) for f in (w, T))
    return MinimizationProblem(volume, constraints=AtMost(mean, (1 + 9 * 0.4**3) / 3))


@pytest.mark.parametrize("solver", ["petsc", "gurobi"])
def test_a_dg0_control_under_a_limit_from_coarse_to_fine(solver):
    options = {**DRAFT, "subproblem_solver": solver}
    result = result_of(minimize_adaptive(cellwise_rod, UnitIntervalMesh(40), 2, options))
    assert result.success and values(result.design) == {0, 1}
    assert result.j == pytest.approx(0.6, abs=0.015) == result.verified_j
    assert result.constraint_values[0] <= 1.001 * (1 + 9 * 0.4**3) / 3


def source(mesh, start, unit=1.0, family="CG", scalars=1):
    """A disc of strength 2 `unit`, seen blurred. A second scalar is a background of 0.5."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    u, v, image = Function(V), TestFunction(V), Function(V)
    a = (0.05**2 * inner(grad(TrialFunction(V)), grad(v)) + TrialFunction(V) * v) * dx
    w = Function(FunctionSpace(mesh, family, int(family == "CG"))).assign(0.5)
    strength, background = Function(R, val=start), Function(R, val=0.0)
    with stop_annotating():
        truth = conditional(distance(mesh) < 0.25, 2, 0) + 0.5 * Constant(scalars - 1)
        solve(a == truth * v * dx(degree=12), image)
    controls = [Control(f) for f in (w, strength, background)[: 1 + scalars]]
    solve(a == (strength / Constant(unit) * w + background) * v * dx, u)
    return ReducedFunctional(assemble((u - image) ** 2 * dx), controls)


def recorded(build, *arguments, **keywords):
    continue_annotation()
    try:
        return build(*arguments, **keywords)
    finally:
        pause_annotation()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("start", "unit"), [(0.4, 1), (1e10, 1e9)])
def test_a_strength_is_found_with_its_shape_in_any_units(start, unit):
    rf = recorded(source, UnitSquareMesh(24, 24), start, unit)
    w, strength = minimize(rf, method="HomotopyTR", options={**DRAFT, "gamma": 1e-4})
    result = result_of([w, strength])
    assert result.success and result.scalars == [float(strength)] and values(w) == {0, 1}
    assert float(strength) == pytest.approx(2 * unit, rel=0.05)
    assert result.shape.volume == pytest.approx(np.pi / 16, rel=0.05) and result.shape.pieces == 1
    assert result.j == pytest.approx(rf([w, strength]))


def test_two_scalars_beside_a_dg0_field():
    rf = recorded(source, UnitSquareMesh(24, 24), 1.0, family="DG", scalars=2)
    result = optimise(rf, gamma=1e-4)
    assert result.success and result.scalars == pytest.approx([2, 0.5], rel=0.08)


def test_a_scalar_keeps_its_bounds_and_its_constraints():
    rf = recorded(source, UnitSquareMesh(12, 12), 1.0)
    options = {**DRAFT, "gamma": 1e-4, "subproblem_solver": "gurobi"}
    _, strength = minimize(rf, method="HomotopyTR", bounds=[[0, 0], [1, 1.5]], options=options)
    assert float(strength) == 1.5

    class Weak(InequalityConstraint):
        def function(self, m):
            return [1.2 - m[-1]]

        def jacobian(self, m):
            return [-1.0 * (np.arange(len(m)) == len(m) - 1)]

    result = optimise(rf, constraints=Weak(), gamma=1e-4)
    assert result.success and result.scalars == pytest.approx([1.2], rel=2e-3)


def test_a_scalar_that_runs_away_is_named():
    mesh = UnitIntervalMesh(8)
    w = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5)
    gain = Function(FunctionSpace(mesh, "R", 0), val=1.0)
    rf = recorded(lambda: ReducedFunctional(assemble(-gain * w * dx), [Control(w), Control(gain)]))
    with pytest.raises(ValueError, match="scalar control number 1 grows. Give it bounds"):
        optimise(rf)


def rings(mesh, family="CG"):
    """Alone, the materials would fill discs of about 0.3 and 0.42. The first outbids the second
    within 0.18."""
    V, r = FunctionSpace(mesh, family, int(family == "CG")), distance(mesh)
    core, ring = (Function(V).assign(0.3) for _ in range(2))
    controls = [Control(core), Control(ring)]
    j = assemble((2 * (r - 0.3) * core + (r - 0.42) * ring) * dx(degree=3))
    volumes = [ReducedFunctional(assemble(w * dx), controls) for w in (core, ring)]
    return SimpleNamespace(rf=ReducedFunctional(j, controls), volumes=volumes)


def radii(result):
    areas = np.array([shape.volume for shape in result.shapes])
    return np.sqrt((areas.cumsum() if result.parameters["exclusive"] else areas) / np.pi)


@pytest.mark.parallel([1, 2])
def test_each_field_has_its_own_gamma():
    result = optimise(recorded(rings, UnitSquareMesh(24, 24)).rf, gamma=[0.02 / C0, 0.004 / C0])
    assert radii(result) == pytest.approx(
        [optimal_radius(0.3, 0.01), optimal_radius(0.42, 0.004)], 0.01
    )
    assert result.success and result.stationarity < 0.1
    dear = optimise(recorded(rings, UnitSquareMesh(24, 24)).rf, gamma=[0.01, 1])
    assert "Binary field 2 is empty" in dear.message


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family", ["CG", "DG"])
def test_exclusive_materials_share_the_known_boundary(family, folder):
    problem = recorded(rings, UnitSquareMesh(48, 48), family)
    overlaps = []
    result = optimise(
        problem.rf,
        lambda it: overlaps.append(sum(w.dat.data_ro for w in it.design).max()),
        gamma=0.001 / C0,
        exclusive=True,
    )
    assert result.success and max(overlaps) <= 1 + 1e-9
    assert radii(result) == pytest.approx(
        [optimal_radius(0.18, 0.002), optimal_radius(0.42, 0.001)], 0.015
    )
    assert values(Function(result.design[0]).assign(sum(result.design))) == {0, 1}
    assert sum(shape.level_set.dat.data_ro for shape in result.shapes).max() <= 1e-12
    for drawn in (result.shapes, result.design):
        plot.design(drawn, folder / "rings.png")
    plot.levels(result, folder / "levels.png")
    result.write_json(folder / "rings.json")


@pytest.mark.parametrize("solver", ["petsc", "gurobi"])
def test_a_budget_for_each_material_holds_at_every_iterate(solver):
    mesh = UnitSquareMesh(20, 20) if solver == "petsc" else UnitIntervalMesh(99)
    problem, seen = recorded(rings, mesh), []
    budgets = [
        AtMost(volume, most) for volume, most in zip(problem.volumes, (0.05, 0.3), strict=True)
    ]
    options = {"gamma": 1e-3, "exclusive": True, "subproblem_solver": solver}
    result = optimise(problem.rf, seen.append, constraints=budgets, **options)
    for it in seen:
        assert all(
            assemble(w * dx) <= c.limit + 1e-9 for w, c in zip(it.design, budgets, strict=True)
        )
    assert result.success and result.shape.constraint_values == pytest.approx([0.05, 0.3])
    assert result.counts["forward"] == get_working_tape().recompute_count


@pytest.mark.parallel([1, 2])
def test_materials_from_coarse_to_fine_are_verified():
    options = {**DRAFT, "gamma": 0.001 / C0, "exclusive": True}
    result = result_of(minimize_adaptive(lambda m: rings(m).rf, UnitSquareMesh(12, 12), 2, options))
    inner, outer = optimal_radius(0.18, 0.002), optimal_radius(0.42, 0.001)
    exact = 2 * np.pi * (inner**3 / 3 - 0.09 * inner**2 + outer**3 / 3 - 0.21 * outer**2)
    assert result.success and result.verified_j == pytest.approx(exact, rel=2e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("build", "options"),
    [
        # So few cells hardly fix the strength: a long run would creep on, and amplify rounding.
        (lambda mesh: source(mesh, 1.0, family="DG"), {"gamma": 1e-4, "tol": 0.5, "memory": 10}),
        (lambda mesh: rings(mesh).rf, {"gamma": [2e-3, 1e-3], "exclusive": True}),
    ],
)
def test_a_run_with_such_controls_resumes(folder, build, options):
    # One mesh: a new one may be partitioned anew, and so round differently.
    mesh = UnitSquareMesh(12, 12)

    def run(callback=None, build=build, **more):
        with set_working_tape():
            return optimise(recorded(build, mesh), callback, **options | more)

    saving = {"checkpoint": folder / "run.h5", "resume": True}
    assert run(lambda it: it.stage == "shape" and it.predicted > 0, **saving).status == "stopped"
    with pytest.raises(ValueError, match="other controls"):
        run(build=lambda mesh: source(mesh, 1.0), gamma=1e-4, **saving)
    resumed, whole = run(**saving), run()
    assert resumed.scalars == pytest.approx(whole.scalars) and resumed.j == pytest.approx(whole.j)
    assert mismatch(resumed.shapes[-1].level_set, whole.shapes[-1].level_set) < 1e-8


def all_at_once(callback=None, n=9, **options):
    """Two materials, a scalar that is best at 1 − the core's area, and a nonlinear limit."""

    def build(mesh):
        problem, gain = rings(mesh), Function(FunctionSpace(mesh, "R", 0), val=3.0)
        controls = [*problem.rf.controls, Control(gain)]
        core, ring = (volume.functional for volume in problem.volumes)
        j = problem.rf.functional + (assemble(gain * dx) - 1 + core) ** 2
        return ReducedFunctional(j, controls), AtMost(ReducedFunctional(ring**2, controls), 0.3**2)

    with set_working_tape():
        rf, limit = recorded(build, UnitSquareMesh(n, n))
        return optimise(rf, callback, constraints=limit, gamma=1e-3, exclusive=True, **options)


def test_every_kind_of_control_at_once_has_the_known_multiplier():
    result = all_at_once(n=24)
    outer = radii(result)[1]
    assert result.success and result.shapes[1].volume == pytest.approx(0.3, rel=1e-3)
    assert result.multipliers == pytest.approx([(0.42 - outer - 1e-3 * C0 / outer) / 0.6], rel=0.1)


@pytest.mark.parallel([1, 2])
def test_a_file_of_format_version_2_with_every_kind_of_control_opens(folder):
    """It was stopped after the second step of the shape stage."""
    if COMM_WORLD.rank == 0:
        shutil.copy(DATA / "checkpoint_v2_controls.h5", folder / "run.h5")
    COMM_WORLD.barrier()
    seen = []
    result = all_at_once(seen.append, checkpoint=folder / "run.h5", resume=True)
    assert result.success and seen[0].stage != "homotopy"
    assert 0.297 < result.shapes[1].volume < 0.3001
    assert result.scalars == pytest.approx([1 - result.shape.volume], rel=1e-4)


@pytest.mark.parallel([1, 2])
def test_what_is_refused_says_what_to_write():
    problem = recorded(rings, UnitSquareMesh(4, 4))
    first = problem.rf.controls[0]
    for keywords, message in [
        ({"bounds": (0, 1)}, r"\[\[lbs\], \[ubs\]\]"),
        ({"options": {"gamma": [1, 2, 3]}}, "one for each of 2"),
        ({"options": {"exclusive": True, "nonconvex": True}}, "leave out nonconvex"),
        ({"options": {"exclusive": True}, "bounds": [[1, 1], [1, 1]]}, "fix two exclusive"),
        ({"options": {"exclusive": True}, "bounds": [[0, 0], [0.9, 1]]}, "must be 0 or 1"),
        ({"constraints": UFLInequalityConstraint((0.3 - first.control) * dx, first)}, "AtMost"),
    ]:
        with pytest.raises(ValueError, match=message):
            minimize(problem.rf, method="HomotopyTR", **keywords)
    for controls, message in [([first, Control(AdjFloat(1))], '"R", 0'), ([first] * 2, "twice")]:
        with pytest.raises(ValueError, match=message):
            minimize(ReducedFunctional(problem.rf.functional, controls), method="HomotopyTR")
    assert get_working_tape().recompute_count == 0
