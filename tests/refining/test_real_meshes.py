"""`minimize_adaptive` on meshes as users have them: of every origin and every geometry."""

import meshio
import numpy as np
import pytest
from cases import QUIET, distance
from firedrake import *
from firedrake.adjoint import *
from firedrake.mg.utils import get_level

from firedrake_htr import ConvergenceWarning, minimize_adaptive, result_of
from firedrake_htr.meshing.refinement import Refinement


def mapped(mesh, change, degree=1):
    image = change(*SpatialCoordinate(mesh))
    space = VectorFunctionSpace(mesh, "CG", degree, dim=len(image))
    return Mesh(Function(space).interpolate(as_vector(image)))


def oriented(mesh):
    mesh.init_cell_orientations(Constant([0, 0, 1]))
    return mesh


def square(**keywords):
    return UnitSquareMesh(6, 6, **keywords)


#: Each with its area, and the integral of y over it.
GEOMETRIES = {
    "straight": (square, 1, 1 / 2),
    "curved": (lambda: mapped(square(), lambda x, y: (x, y + x * x / 2), 2), 1, 2 / 3),
    "curved quadrilaterals": (
        lambda: mapped(square(quadrilateral=True), lambda x, y: (x, y + x * x / 2), 2),
        1,
        2 / 3,
    ),
    "periodic": (lambda: PeriodicUnitSquareMesh(6, 6, direction="x"), 1, 1 / 2),
    "immersed": (lambda: oriented(mapped(square(), lambda x, y: (x, y, 0.75 * x))), 1.25, 0.625),
    "extruded": (lambda: ExtrudedMesh(UnitIntervalMesh(6), 6), 1, 1 / 2),
}


def loaded(mesh, folder):
    mesh.name = "users"
    with CheckpointFile(str(folder / "mesh.h5"), "w") as file:
        file.save_mesh(mesh)
    with CheckpointFile(str(folder / "mesh.h5"), "r") as file:
        return file.load_mesh("users")


def from_coordinates(mesh, _):
    """Its DMPlex is a hundredth of its size."""
    copy = Mesh(mesh.coordinates.copy(deepcopy=True))
    x = mesh.topology_dm.getCoordinatesLocal()
    mesh.topology_dm.setCoordinatesLocal(x * 0.01)
    return oriented(copy) if mesh.geometric_dimension == 3 else copy


class Probe:
    """A `build` for a disc, which measures every mesh that it is given."""

    def __init__(self):
        self.seen = []

    def __call__(self, mesh):
        x, inner_facets = SpatialCoordinate(mesh), dS_v if mesh.extruded else dS
        up = CellNormal(mesh)[2] / 0.8 if len(x) == 3 else 1
        with stop_annotating():
            u = Function(FunctionSpace(mesh, "DG", 1)).interpolate(1 + x[1])
            self.seen.append(
                [
                    assemble(up * dx(mesh, degree=6)),
                    assemble(x[1] * dx(degree=6)),
                    assemble(jump(u) ** 2 * inner_facets(degree=2)) * mesh.ufl_cell().is_simplex,
                ]
            )
        w, r = Function(FunctionSpace(mesh, "CG", 1)).assign(0.5), x - Constant([0.5] * len(x))
        slope = sqrt(r[0] ** 2 + r[1] ** 2) - 0.3
        return ReducedFunctional(assemble(slope * w * dx(degree=3)), Control(w))


def adapt(build, mesh, refinements=2, callback=None, uniform=False, **options):
    options = {**QUIET, "gamma": 1e-3, "finish": "draft", **options}
    return result_of(minimize_adaptive(build, mesh, refinements, options, callback, uniform))


def sizes(result):
    return list(dict.fromkeys(it.nodes for it in result.history))


@pytest.mark.parametrize(
    "origin",
    [
        "built",
        "from coordinates",
        # What is read from a file can lose its halo.
        *(pytest.param(origin, marks=pytest.mark.parallel(2)) for origin in ("loaded", "resumed")),
    ],
)
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_every_mesh_of_a_run_is_of_the_users_domain(geometry, origin, folder):
    make, area, moment = GEOMETRIES[geometry]
    change = {"loaded": loaded, "from coordinates": from_coordinates}.get(origin, lambda m, _: m)
    probe, refinements, options = Probe(), 2 * (geometry != "extruded"), {}
    if origin == "resumed":
        options = {"checkpoint": folder / "run.h5", "resume": True}
        last = 49 * bool(refinements)
        stopped = adapt(probe, make(), refinements, lambda it: it.nodes > last, **options)
        assert stopped.status == "stopped"
    result = adapt(probe, change(make(), folder), refinements, **options)
    assert result.success and len(sizes(result)) == 1 + refinements
    assert np.all(np.diff(np.log2(sizes(result))) > 1)
    areas, moments, jumps = np.transpose(probe.seen)
    assert areas == pytest.approx(area, rel=1e-9) and moments == pytest.approx(moment, rel=1e-9)
    assert jumps.max() < (1e-4 if "curved" in geometry else 1e-20)
    exact = -area * np.pi * 0.3**3 / 3
    assert result.verified_j == pytest.approx(exact, rel=0.01 if refinements else 0.1)


@pytest.mark.parallel(2)
def test_a_mesh_can_be_saved_after_a_run_whose_ranks_collected_their_garbage_apart(folder):
    """A tape copies `data` only on the rank that has let go of the tape before."""
    data = Function(FunctionSpace(square(), "CG", 1))

    def build(mesh):
        with set_working_tape() as tape:
            assemble(data * dx)
            kept.extend([tape] * COMM_WORLD.rank)
        return Probe()(mesh)

    kept = []
    adapt(build, square(), 1)
    assert len(set(COMM_WORLD.allgather(Function(data).name()))) == 1
    assert assemble(1 * dx(loaded(GEOMETRIES["curved"][0](), folder))) == pytest.approx(1)


def from_gmsh(folder, periodic=False, lift=0.0):
    """A unit square with its cells marked 7 and 8, its bottom 11, and a line across it 12."""
    n, path = 6, str(folder / "square.msh")
    x, y = (c.ravel() for c in np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2))
    first = np.flatnonzero((x < 1) & (y < 1))[:, None]
    cells = np.vstack([first + [0, 1, n + 2], first + [0, n + 2, n + 1]])
    lines = np.vstack([np.arange(n)[:, None] + [0, 1] + row * (n + 1) for row in (0, n // 2)])
    tags = [np.repeat([11, 12], n), 7 + (y[cells].mean(axis=1) > 0.5)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    points, blocks = np.column_stack([x, y, lift * x]), [("line", lines), ("triangle", cells)]
    if COMM_WORLD.rank == 0:
        meshio.write(path, meshio.Mesh(points, blocks, cell_data=data), "gmsh22", binary=False)
        pairs = "".join(f"{k + n + 1} {k + 1}\n" for k in np.flatnonzero(x == 0))
        with open(path, "a") as file:
            file.write(f"$Periodic\n1\n1 2 1\n{n + 1}\n{pairs}$EndPeriodic\n" * periodic)
    COMM_WORLD.barrier()
    return oriented(Mesh(path, dim=3)) if lift else Mesh(path)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("keywords", [{}, {"periodic": True}, {"lift": 0.75}])
@pytest.mark.parametrize("finish", ["draft", "part"])
def test_a_mesh_from_gmsh_keeps_its_markers(keywords, finish, folder):
    probe, parts, stretch = Probe(), [], np.hypot(1, keywords.get("lift", 0))

    def build(mesh):
        with stop_annotating():
            parts.append([assemble(1 * part(domain=mesh)) for part in (dx(7), ds(11), dS(12))])
        return probe(mesh)

    result = adapt(build, from_gmsh(folder, **keywords), finish=finish)
    assert result.verified_j == pytest.approx(-stretch * np.pi * 0.3**3 / 3, rel=0.01)
    assert len(parts) == 4 - result.shape.as_built
    assert np.array(parts) / stretch == pytest.approx(np.tile([0.5, 1, 1], (len(parts), 1)))
    assert assemble(1 * dS(12, domain=result.shape.mesh())) == pytest.approx(stretch)


def test_a_run_may_begin_on_the_last_mesh_of_another():
    first = adapt(Probe(), square(), 1)
    second = adapt(Probe(), first.design.function_space().mesh(), 1)
    assert sizes(second)[1] > 1.5 * sizes(second)[0]


@pytest.mark.parallel([1, 2])
def test_a_refinement_that_changes_the_domain_ends_the_run_on_the_mesh_before(monkeypatch):
    refine = Refinement.everywhere

    def faulty(refinement):
        refine(refinement)
        refinement.mesh.coordinates.dat.data[:] *= 1.01

    monkeypatch.setattr(Refinement, "everywhere", faulty)
    with pytest.warns(ConvergenceWarning, match="not of your domain: the volume is 1.0201"):
        result = adapt(Probe(), square(), uniform=True)
    assert result.status == "refinement_failed" and sizes(result) == [49]


class Multigrid:
    def __init__(self):
        self.levels, self.iterations = [], []

    def __call__(self, mesh):
        V = FunctionSpace(mesh, "CG", 1)
        w, u, v = Function(V).assign(0.5), Function(V), TestFunction(V)
        a = inner(grad(TrialFunction(V)), grad(v)) * dx
        problem = LinearVariationalProblem(a, v * dx, u, DirichletBC(V, 0, 3))
        if get_level(mesh)[0]:
            parameters = {"ksp_type": "cg", "pc_type": "mg", "ksp_rtol": 1e-9}
            solver = LinearVariationalSolver(problem, solver_parameters=parameters)
            solver.solve(annotate=False)
            self.levels.append(solver.snes.ksp.pc.getMGLevels())
            self.iterations.append(solver.snes.ksp.getIterationNumber())
        return ReducedFunctional(assemble((distance(mesh) - 0.3) * w * dx(degree=3)), Control(w))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("uniform", [True, False])
def test_multigrid_keeps_its_levels_and_the_users_hierarchy_stays_as_it_was(uniform, folder):
    hierarchy, build = MeshHierarchy(UnitSquareMesh(4, 4), 2), Multigrid()
    adapt(build, hierarchy[1], uniform=uniform)
    assert build.levels[:2] == [2, 3] and len(build.levels) == 3 and build.levels[2] >= 4
    assert max(build.iterations) <= 2 * build.iterations[0]
    assert [get_level(mesh) for mesh in hierarchy] == [(hierarchy, k) for k in range(3)]

    options = {"checkpoint": folder / "run.h5", "resume": True, "uniform": uniform}
    adapt(build, hierarchy[1], 2, lambda it: it.nodes > 81, **options)
    build = Multigrid()
    if uniform:
        assert adapt(build, hierarchy[1], **options).success and build.levels == [3, 4]
    else:
        with pytest.warns(UserWarning, match="multigrid has one level"):
            assert adapt(build, hierarchy[1], **options).success


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family", [("CG", 1), ("DG", 0)])
def test_a_control_on_a_submesh(family, folder):
    """The submesh cuts the disc in half."""

    def build(mesh):
        part = Submesh(mesh, 2, 7)
        w = Function(FunctionSpace(part, *family)).assign(0.5)
        return ReducedFunctional(assemble((distance(part) - 0.3) * w * dx(degree=3)), Control(w))

    options = {"checkpoint": folder / "run.h5", "resume": True}
    assert (
        adapt(build, from_gmsh(folder), 2, lambda it: it.nodes > 28, **options).status == "stopped"
    )
    result = adapt(build, from_gmsh(folder), **options)
    assert result.success and len(sizes(result)) == 3
    assert result.shape.volume == pytest.approx(np.pi * 0.3**2 / 2, rel=0.03)
    assert result.verified_j == pytest.approx(-np.pi * 0.3**3 / 6, rel=0.02)


def test_a_control_on_a_face_of_the_mesh():
    def build(mesh):
        face = Submesh(mesh, 2, 5)
        w, r = Function(FunctionSpace(face, "CG", 1)).assign(0.5), SpatialCoordinate(face)
        slope = sqrt((r[0] - 0.5) ** 2 + (r[1] - 0.5) ** 2) - 0.3
        return ReducedFunctional(assemble(slope * w * dx(degree=3)), Control(w))

    result = adapt(build, UnitCubeMesh(6, 6, 2))
    assert result.success and sizes(result)[-1] > 4 * sizes(result)[0]
    assert result.verified_j == pytest.approx(-np.pi * 0.3**3 / 3, rel=0.02)


@pytest.mark.parallel([1, 2])
def test_what_cannot_be_refined_is_refused_before_any_build():
    for mesh, refinements, words in (
        (UnitSquareMesh(16, 16, quadrilateral=True), 12, "refinements=12 is too many"),
        (UnitCubeMesh(2, 2, 2), 14, "refinements=14 is too many"),
        (square(), 10**9, "too many"),
    ):
        with pytest.raises(ValueError, match=words):
            adapt(pytest.fail, mesh, refinements)


def test_one_cell_across_a_periodic_direction_is_refused():
    with pytest.raises(ValueError, match="periodic direction"):
        adapt(pytest.fail, PeriodicUnitIntervalMesh(1))


def test_a_control_on_a_mesh_that_build_has_extruded_is_named():
    with pytest.raises(ValueError, match="extrusion"):
        adapt(lambda mesh: Probe()(ExtrudedMesh(mesh, 4)), UnitIntervalMesh(4))
