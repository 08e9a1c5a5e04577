"""Small problems, written as a user would, most with an answer known on paper."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.spatial
from firedrake import *
from firedrake.adjoint import *
from firedrake.mesh import plex_from_cell_list
from pyadjoint import AdjFloat, Block

from firedrake_htr import HomotopyTrustRegionSolver

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
QUIET = {"verbose": False, "subproblem_solver": "petsc"}
DRAFT = {**QUIET, "finish": "draft"}


def optimise(rf, callback=None, bounds=None, constraints=None, **options):
    """Unless a test names its `finish`, it is of the stages before the part, and stops there."""
    if not any(options.get(name) for name in ("eps_min", "stop_when_idle", "nonconvex")):
        options.setdefault("finish", None if options.get("model") == "linear" else "draft")
    problem = MinimizationProblem(rf, bounds=bounds, constraints=constraints)
    solver = HomotopyTrustRegionSolver(problem, {**QUIET, **options}, callback)
    solver.solve()
    return solver.result


def taped(functional, w, **keywords):
    """Record functional(w) on the working tape."""
    continue_annotation()
    rf = ReducedFunctional(functional(w), Control(w), **keywords)
    pause_annotation()
    return rf


def control_on(mesh, start=0.5):
    return Function(FunctionSpace(mesh, "CG", 1)).assign(start)


def distance(mesh, centre=0.5):
    offset = SpatialCoordinate(mesh) - Constant([centre] * mesh.geometric_dimension)
    return sqrt(dot(offset, offset))


def ball_problem(mesh, radius=0.35, **keywords):
    """j = ∫ (r − radius) w. In d dimensions the optimal R has R − radius + γC0 (d − 1)/R = 0."""
    w = control_on(mesh)
    return taped(lambda w: assemble((distance(mesh) - radius) * w * dx(degree=3)), w, **keywords)


def optimal_radius(radius, price, dim=2):
    """That of `ball_problem`, where `price` is γC0."""
    return radius / 2 + np.sqrt(radius**2 / 4 - price * (dim - 1))


def unstructured_square(n, seed=0):
    """A Delaunay mesh of jittered points, with many obtuse cells."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), -1).reshape(-1, 2)
    jitter = np.random.default_rng(seed).uniform(-0.4, 0.4, grid.shape) / n
    points = grid + jitter * ((grid > 0) & (grid < 1))
    cells = scipy.spatial.Delaunay(points).simplices
    return Mesh(plex_from_cell_list(2, cells, points, COMM_WORLD))


def deblurring(mesh, size=1.0, weight=1.0, blur=0.04, start=0.5, noise=0.0, **keywords):
    """Recover a disc and a bar from their blurred image. The solver has a constant Jacobian."""
    w = control_on(mesh, start)
    V = w.function_space()
    x, y = SpatialCoordinate(mesh) / size
    disc, bar = (
        (x - 0.3) ** 2 + (y - 0.62) ** 2 < 0.04,
        And(abs(x - 0.72) < 0.11, abs(y - 0.4) < 0.27),
    )
    truth = Function(V).interpolate(conditional(Or(disc, bar), 1, 0))
    u, v, trial = Function(V), TestFunction(V), TrialFunction(V)
    a = (Constant(blur * size) ** 2 * inner(grad(trial), grad(v)) + trial * v) * dx
    image = Function(V)
    solve(a == truth * v * dx, image)
    image.dat.data[:] += noise * np.random.default_rng(0).normal(size=image.dat.data.shape)
    solver = LinearVariationalSolver(
        LinearVariationalProblem(a, w * v * dx, u, constant_jacobian=True)
    )

    def misfit(_):
        solver.solve()
        return weight * assemble((u - image) ** 2 * dx)

    return SimpleNamespace(rf=taped(misfit, w, **keywords), w=w, truth=truth)


def conduction(mesh, start=0.4, **keywords):
    """A heat sink. The control is in the operator of a solver object with a constant Jacobian."""
    w = control_on(mesh, start)
    V = w.function_space()
    T, v = Function(V), TestFunction(V)
    a = (0.01 + 0.99 * w**3) * inner(grad(TrialFunction(V)), grad(v)) * dx
    bc = DirichletBC(V, 0, 1)
    solver = LinearVariationalSolver(
        LinearVariationalProblem(a, v * dx, T, bc, constant_jacobian=True)
    )

    def compliance(_):
        solver.solve()
        return assemble(T * dx)

    def fresh(design):
        """j without the tape."""
        state = Function(V)
        solve(replace(a, {w: design}) == v * dx, state, bc)
        return assemble(state * dx)

    rf = taped(compliance, w, **keywords)
    budget = UFLInequalityConstraint((0.4 - w) * dx, rf.controls[0])
    return SimpleNamespace(rf=rf, w=w, fresh=fresh, budget=budget)


class Gate(Block):
    """Adds to j what `rule(w)` returns; the rule may raise, as a solver does."""

    def __init__(self, w, rule):
        super().__init__()
        self.rule, self.value = rule, AdjFloat(0.0)
        self.add_dependency(w)
        get_working_tape().add_block(self)
        self.add_output(self.value.create_block_variable())

    def recompute_component(self, inputs, *_):
        return AdjFloat(self.rule(inputs[0]) or 0.0)

    def evaluate_adj_component(self, *_):
        return None


def gated(rule, mesh=None):
    """The heat sink, behind a gate that comes before its solver on the tape."""
    problem = conduction(mesh or UnitSquareMesh(12, 12))
    continue_annotation()
    gate = Gate(problem.w, rule)
    j = problem.rf.functional + gate.value
    pause_annotation()
    tape = get_working_tape()
    tape._blocks = type(tape._blocks)([gate, *(b for b in tape.get_blocks() if b is not gate)])
    problem.rf = ReducedFunctional(j, problem.rf.controls[0])
    return problem


def diverge():
    raise ConvergenceError("DIVERGED_MAX_IT")


def mismatch(a, b):
    """The largest nodal difference of two Functions on like meshes, however they are spread."""
    tables = []
    for f in (a, b):
        x = f.function_space().mesh().coordinates.dat.data_ro.reshape(len(f.dat.data_ro), -1)
        table = np.vstack(
            f.function_space().comm.allgather(np.column_stack([x.round(9), f.dat.data_ro]))
        )
        tables.append(table[np.lexsort(table[:, :-1].T), -1])
    return np.abs(tables[0] - tables[1]).max()


def code_of(page):
    """The Python blocks of a page of the manual, as one script."""
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def sharp_on(shape, refinements=1):
    """The shape's indicator in DG0, on its own mesh with the cells halved."""
    mesh = MeshHierarchy(shape.mesh(), refinements)[-1] if refinements else shape.mesh()
    solid = Function(FunctionSpace(mesh, "DG", 0))
    return solid.interpolate(Constant(1), subset=mesh.cell_subset(1))
