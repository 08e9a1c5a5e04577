"""Runs under the rules of a process, on meshes with no symmetry and no layers of their own.

Most have j = ∫ f w, whose best shape under a rule is known on paper.
"""

import dataclasses

import numpy as np
import pytest
from cases import DRAFT, conduction, control_on, mismatch, optimise, taped, unstructured_square
from firedrake import *
from firedrake.adjoint import *

from benchmarks.judges import inspection
from benchmarks.judges.inspection import photograph
from benchmarks.problems.suite import SUITE
from firedrake_htr import AtMost, ConvergenceWarning, minimize_adaptive, result_of

MIRROR, UP = [((0.5, 0.5), (1, 0))], (0, 1)
PIXEL = 1 / 160


def field_of(mesh, f):
    w = control_on(mesh)
    w.dat.data[:] = f(*mesh.coordinates.dat.data_ro.T)
    return w


def best(mesh, f, start=None, **options):
    """The run for the density f, which is a NumPy function of the coordinates."""
    density = field_of(mesh, f)
    rf = taped(lambda w: assemble(density * w * dx), start or control_on(mesh))
    return optimise(rf, **{"gamma": 1e-4, **options})


def disc(x, y):
    return (x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.35**2


def aside(x, y):
    """With its image in x = ½, its mean is negative in an ellipse with the foci 0.3 and 0.7."""
    return np.hypot(x - 0.3, y - 0.5) - 0.35


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("rule", [{"mirror": MIRROR}, {"rotation": (2, (0.5, 0.5))}], ids=str)
def test_a_symmetric_shape_for_a_load_that_is_not(rule):
    result = best(unstructured_square(20), aside, **rule)
    ellipse = np.pi * 0.35 * np.sqrt(0.35**2 - 0.2**2)
    assert result.success and result.shape.volume == pytest.approx(ellipse, rel=0.03)
    image = photograph(result.shape.level_set, PIXEL)
    assert inspection.difference(image, np.flip(image, 0 if "mirror" in rule else None)) < 0.01


def test_five_repeats_in_a_disc():
    turn = np.array([[np.cos(a := 2 * np.pi / 5), np.sin(a)], [-np.sin(a), np.cos(a)]])

    def petals(x, y):
        return np.hypot(x, y) - 0.6 - 0.15 * np.cos(5 * np.arctan2(y, x)) + 0.3 * x

    shape = best(UnitDiskMesh(4), petals, rotation=(5, (0, 0))).shape
    assert shape.volume == pytest.approx(np.pi * (0.6**2 + 0.15**2 / 2), rel=0.03)
    images = [photograph(shape.level_set, 0.02, move) for move in (np.array, turn.T.__rmatmul__)]
    assert inspection.difference(*images) < 0.02


def test_an_extruded_strip():
    shape = best(unstructured_square(20), disc, extrude=(0, -3)).shape
    assert shape.volume == pytest.approx(2 * np.sqrt(0.35**2 - 1 / 12), rel=0.05)
    assert inspection.off_the_middle_section(photograph(shape.level_set, PIXEL), 1) < 0.01


def test_an_extruded_and_mirrored_solid():
    def slanted(x, y, z):
        return np.hypot(x - 0.4, y - 0.5) - 0.2 - 0.3 * z

    rules = {"extrude": (0, 0, 1), "mirror": ((0.5, 0, 0), (1, 0, 0))}
    result = best(UnitCubeMesh(8, 8, 8), slanted, **rules)
    ellipse = np.pi * 0.35 * np.sqrt(0.35**2 - 0.1**2)
    assert result.success and result.shape.volume == pytest.approx(ellipse, rel=0.1)
    image = photograph(result.shape.level_set, 1 / 30)
    assert inspection.off_the_middle_section(image, 2) < 0.02
    assert inspection.difference(image, image[::-1]) < 0.02


@pytest.mark.parallel([1, 2])
def test_a_cast_shape_fills_the_columns_that_pay():
    def low(x, y):
        return disc(x, y + 0.1)

    x, y = np.meshgrid(*[np.arange(0.0005, 1, 0.001)] * 2, indexing="ij")
    least = np.minimum(np.cumsum(low(x, y), axis=1).min(axis=1), 0).sum() / 1e6
    result = best(unstructured_square(20), low, draw=UP)
    assert result.success and result.shape.j == pytest.approx(least, rel=0.1)
    assert inspection.undercut(photograph(result.shape.level_set, PIXEL), 1) < 0.005


def test_a_mould_of_two_halves_fills_a_hole_and_needs_no_floor():
    def ring(x, y):
        return np.abs(np.hypot(x - 0.5, y - 0.5) - 0.22) - 0.13

    shape = best(unstructured_square(20), ring, draw=[UP, (0, -1)]).shape
    assert shape.volume == pytest.approx(np.pi * 0.35**2, rel=0.05)
    assert inspection.trapped(photograph(shape.level_set, PIXEL), 1) < 0.005


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degrees", [30, 55])
def test_a_printed_shape_stands_on_the_floor(degrees):
    result = best(unstructured_square(20), disc, overhang=(UP, degrees))
    image = photograph(result.shape.level_set, PIXEL)
    assert result.success and image[:, 0].any() and image[80, 80] and result.shape.pieces == 1
    assert inspection.unsupported(image, 1, degrees + 5) < 0.001
    assert inspection.unsupported(image, 1, degrees - 20) > 0.001


def without(mesh, region):
    kept = Function(FunctionSpace(mesh, "DG", 0))
    kept.interpolate(conditional(region(*SpatialCoordinate(mesh)), 0, 1))
    return Submesh(RelabeledMesh(mesh, [kept], [7]), 2, 7)


@pytest.mark.long
def test_nothing_is_printed_on_a_wall_above_the_floor():
    """The domain is a Γ, and j would fill all of it."""
    mesh = without(UnitSquareMesh(20, 20), lambda x, y: And(x > 0.4, y < 0.5))
    result = best(mesh, lambda x, y: 0 * x - 1, overhang=(UP, 45))
    assert result.success and result.shape.volume == pytest.approx(0.4 + 0.5**2 / 2, rel=0.04)
    assert inspection.unsupported(photograph(result.shape.level_set, PIXEL), 1, 50) < 0.001


def test_a_fixed_region_gets_its_image_and_its_column():
    mesh = unstructured_square(20)
    pad = field_of(mesh, lambda x, y: (np.abs(x - 0.2) < 0.08) & (np.abs(y - 0.6) < 0.08))
    result = best(mesh, lambda x, y: 1 + 0 * x, bounds=[(pad, 1)], mirror=MIRROR, draw=UP)
    image = photograph(result.shape.level_set, PIXEL)
    assert result.success and image[[32, 128], :100].all() and not image[80].any()


def test_each_material_keeps_the_rule():
    mesh = unstructured_square(20)
    fields, density = [control_on(mesh, 0.3) for _ in range(2)], field_of(mesh, aside)
    other = field_of(mesh, lambda x, y: y - 0.3 * x)
    continue_annotation()
    j = assemble(density * fields[0] * dx) + assemble(other * fields[1] * dx)
    rf = ReducedFunctional(j, [Control(w) for w in fields])
    pause_annotation()
    shapes = optimise(rf, gamma=1e-4, mirror=MIRROR, exclusive=True).shapes
    assert [shape.volume for shape in shapes] == pytest.approx([0.316, 0.15], rel=0.05)


def test_with_cells_for_controls_and_gurobi():
    mesh = unstructured_square(12)
    w = Function(FunctionSpace(mesh, "DG", 0)).assign(0.5)
    result = best(mesh, aside, w, mirror=MIRROR, subproblem_solver="gurobi")
    image = photograph(result.shape.level_set, PIXEL)
    assert result.success and inspection.difference(image, image[::-1]) < 0.02
    assert image[[32, 128], 80].all() and not image[80, [20, 140]].any()


def test_a_printed_heat_sink_has_its_budget_and_its_width():
    problem = conduction(UnitSquareMesh(24, 24))
    rules = {"overhang": ((1, 0), 40), "mirror": ((0, 0.5), UP), "min_width": 0.12, "min_gap": 0.12}
    result = optimise(problem.rf, constraints=problem.budget, **rules)
    assert result.success and result.shape.volume == pytest.approx(0.4, rel=1e-6)
    image = photograph(result.shape.level_set, PIXEL)
    assert inspection.unsupported(image, 0, 45) < 0.001
    assert inspection.difference(image, image[:, ::-1]) < 0.02


@pytest.mark.parallel([1, 2])
def test_from_coarse_to_fine_under_a_limit():
    def build(mesh):
        problem = conduction(mesh)
        continue_annotation()
        volume = ReducedFunctional(assemble(problem.w * dx), problem.rf.controls[0])
        return MinimizationProblem(volume, constraints=AtMost(problem.rf, 1.5))

    options = {**DRAFT, "draw": (1, 0)}
    result = result_of(minimize_adaptive(build, UnitSquareMesh(12, 12), 1, options))
    assert result.success and result.verified_constraint_values == pytest.approx([1.5], rel=0.01)
    assert inspection.undercut(photograph(result.shape.level_set, PIXEL), 0) < 0.005


@pytest.mark.parametrize("stop", [4, 14])
def test_a_resumed_run_goes_on_as_an_unbroken_one(stop, folder):
    def run(last, **options):
        problem, rules = conduction(UnitSquareMesh(12, 12)), {"overhang": ((1, 0), 45), **options}
        return optimise(problem.rf, lambda it: it.number == last, None, problem.budget, **rules)

    saving = {"checkpoint": folder / "run.h5", "resume": True}
    run(stop, **saving)
    with pytest.raises(ValueError, match="overhang was"):
        run(stop + 3, overhang=((1, 0), 50), **saving)
    whole, resumed = run(stop + 3), run(stop + 3, **saving)
    assert [it.j for it in resumed.history] == pytest.approx([it.j for it in whole.history])
    assert mismatch(resumed.shape.level_set, whole.shape.level_set) < 1e-6


@pytest.mark.parametrize("n", [16, 20])
@pytest.mark.long
def test_a_mould_of_two_halves_with_a_least_size(n):
    posed = dataclasses.replace(SUITE["Cantilever"], n=n, quadrilateral=False).taped()
    result = optimise(posed.rf, **posed.limits, draw=[UP, (0, -1)], min_width=0.2, min_gap=0.2)
    assert result.success and result.shape.pieces == 1 and result.shape.min_width > 0.19


@pytest.mark.parametrize("degrees", [75, 89.999])
def test_an_overhang_that_is_all_but_level_allows_a_disc_on_a_post(degrees):
    result = best(UnitSquareMesh(16, 16), disc, overhang=(UP, degrees))
    assert result.success and 1 < result.shape.volume / (np.pi * 0.35**2) < 1.25


@pytest.mark.parametrize("rule", [{"overhang": (UP, 45)}, {"draw": UP}, {"extrude": UP}], ids=str)
def test_a_fixed_void_floor_that_leaves_nothing_to_design_is_refused(rule):
    mesh = UnitSquareMesh(16, 16)
    room = field_of(mesh, lambda x, y: y > 0.12)
    with pytest.raises(ValueError, match=f"{next(iter(rule))} leaves nothing to design"):
        best(mesh, disc, bounds=[(0, room)], **rule)


def test_a_rule_that_ends_broken_is_named_with_its_place():
    """The budget holds the fixed pad, and not its image."""
    mesh = unstructured_square(20)
    pad = field_of(mesh, lambda x, y: np.hypot(x - 0.2, y - 0.6) < 0.12)
    w = control_on(mesh, 0.05)
    rf = taped(lambda w: assemble(field_of(mesh, disc) * w * dx), w)
    budget = UFLInequalityConstraint((Constant(0.075) - w) * dx, rf.controls[0])
    with pytest.warns(
        ConvergenceWarning, match=r"mirror is broken: .* its image at \(0\.\d+, 0\.[4-7]"
    ):
        result = optimise(rf, bounds=[(pad, 1)], constraints=budget, mirror=MIRROR, gamma=1e-4)
    assert result.status == "infeasible"


@pytest.mark.parallel([1, 2])
def test_a_rule_that_cannot_hold_is_refused_by_name_before_any_solve():
    solves, mesh = [], UnitSquareMesh(12, 12)
    rf = conduction(mesh, eval_cb_pre=solves.append).rf
    lower = field_of(mesh, lambda x, y: (x < 0.3) & (y > 0.8))
    upper = field_of(mesh, lambda x, y: (y > 0.5) & (x < 0.7) | (y < 0.3))
    for options, message in [
        ({"draw": (0, 0)}, "draw must be a direction that is not zero"),
        ({"draw": [UP, (1, 0)]}, "draw must be .* two opposite ones"),
        ({"extrude": "z"}, "extrude must be a direction"),
        ({"extrude": (0, 0, 1)}, r"extrude has \(0, 0, 1\), but .* have 2"),
        ({"overhang": (UP, 90)}, "overhang must be .* between 0 and 90"),
        ({"overhang": UP}, "overhang must be"),
        ({"mirror": [((0, 0), (0, np.nan))]}, "mirror must be a list of planes"),
        ({"mirror": []}, "mirror must be"),
        ({"rotation": (2.5, (0, 0))}, "rotation must be"),
        ({"rotation": (2, (0.5, 0.5), (1, 0))}, r"rotation is \(n, point\) on a mesh in 2D"),
        ({"draw": UP, "finish": "nodes"}, 'draw can hold only .* leave out finish="nodes"'),
        ({"mirror": [((0.4, 0), (1, 0))]}, "mirror cannot hold, since the domain is not symmetric"),
        ({"rotation": (3, (0.5, 0.5))}, "rotation cannot hold, since the domain"),
        ({"extrude": (1, 1)}, "extrude cannot hold, since the domain's own cross-section"),
        *(
            (
                {name: value, "bounds": [(lower, upper)]},
                f"{name} cannot hold with the fixed regions",
            )
            for name, value in {
                "mirror": MIRROR,
                "extrude": UP,
                "draw": UP,
                "overhang": (UP, 45),
            }.items()
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            optimise(rf, **options)
    assert not solves
