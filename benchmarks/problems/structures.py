"""Standard problems of topology optimisation, each a function of its mesh's height in cells."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import firedrake as fd
from firedrake import And, conditional, dot, ds, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, UFLInequalityConstraint
from pyadjoint import MinimizationProblem, stop_annotating

from firedrake_htr.tape.recording import own_tape

FACTORS = "cholmod" if fd.COMM_WORLD.size == 1 else "mumps"
DIRECT = {"snes_type": "ksponly", "pc_type": "cholesky", "pc_factor_mat_solver_type": FACTORS}
DIRECT |= {"mat_mumps_icntl_14": 200} if FACTORS == "mumps" else {}


@dataclass(frozen=True)
class Problem:
    """j(w) on a rectangle, or with a `depth` in a box, and any budget for the mean of w.

    `solid` and `void` give the fixed regions. The `start` is by default the budget, or ½.
    """

    j: Callable
    width: float
    height: float
    n: int
    budget: float | None
    gamma: float
    quadrilateral: bool = True
    solid: Callable = lambda x, *_: x < -1
    void: Callable = lambda x, *_: x < -1
    start: Callable | None = None
    depth: float = 0
    periodic: bool = False

    def mesh(self, n, **keywords):
        columns, layers = (round(n * side / self.height) for side in (self.width, self.depth))
        if layers:
            sides = self.width, self.height, self.depth
            return fd.BoxMesh(columns, n, layers, *sides, hexahedral=self.quadrilateral)
        keywords = {"quadrilateral": self.quadrilateral, **keywords}
        rectangle = fd.PeriodicRectangleMesh if self.periodic else fd.RectangleMesh
        return rectangle(columns, n, self.width, self.height, **keywords)

    def bounds(self, space):
        x = fd.SpatialCoordinate(space.mesh())
        lower, upper = conditional(self.solid(*x), 1, 0), conditional(self.void(*x), 0, 1)
        return fd.Function(space).interpolate(lower), fd.Function(space).interpolate(upper)

    def taped(self, n=None):
        """The functional, and the keywords that `minimize` needs beside it."""
        with own_tape():
            return self._posed(self.mesh(n or self.n))

    def build(self, mesh):
        """What `minimize_adaptive` needs."""
        posed = self._posed(mesh)
        bounds, budget = posed.limits["bounds"], posed.limits["constraints"]
        return MinimizationProblem(posed.rf, [bounds], budget)

    def _posed(self, mesh):
        space = fd.FunctionSpace(mesh, "CG", 1)
        with stop_annotating():
            w, bounds = fd.Function(space).assign(self.budget or 0.5), self.bounds(space)
            if self.start:
                w.interpolate(self.start(*fd.SpatialCoordinate(mesh)))
        control = Control(w)
        rf = ReducedFunctional(self.j(w), control)
        budget = self.budget and UFLInequalityConstraint((self.budget - w) * dx, control)
        return SimpleNamespace(rf=rf, limits={"constraints": budget, "bounds": bounds})


def space_for(w, components=0):
    """Linear elements; but for a judge's part in DG0 quadratic ones, and in DG1 cubic ones."""
    mesh = w.function_space().mesh()
    is_sharp = w.ufl_element().family() == "Discontinuous Lagrange"
    degree = 2 + w.ufl_element().degree() if is_sharp else 1
    if components:
        return fd.VectorFunctionSpace(mesh, "CG", degree, dim=components)
    return fd.FunctionSpace(mesh, "CG", degree)


def heat_sink(w):
    mesh = w.function_space().mesh()
    V, x = space_for(w), fd.SpatialCoordinate(mesh)[0]
    T, v = fd.Function(V), fd.TestFunction(V)
    sink = conditional(abs(x - 0.5) < 0.125, 1e4, 0)
    F = (1e-3 + 0.999 * w**3) * inner(grad(T), grad(v)) * dx + sink * T * v * ds(3) - v * dx
    fd.solve(F == 0, T, solver_parameters=DIRECT)
    return fd.assemble(T * dx)


def _plane_stress(w, void):
    """The displacement, its test function, the elastic form and the coordinates."""
    mesh = w.function_space().mesh()
    U = space_for(w, 2)
    u, v = fd.Function(U), fd.TestFunction(U)
    strain = fd.sym(grad(u))
    stress = (
        (void + (1 - void) * w**3) / 0.91 * (0.7 * strain + 0.3 * fd.tr(strain) * fd.Identity(2))
    )
    return u, v, inner(stress, grad(v)) * dx, *fd.SpatialCoordinate(mesh)


def cantilever(w):
    u, v, F, _, y = _plane_stress(w, 1e-4)
    load, clamp = conditional(abs(y - 0.5) < 0.1, -1, 0), fd.DirichletBC(u.function_space(), 0, 1)
    fd.solve(F - load * v[1] * ds(2) == 0, u, clamp, solver_parameters=DIRECT)
    return fd.assemble(load * u[1] * ds(2))


def mbb_beam(w):
    """The right half, pressed down at the top left, on a stiff spring at the bottom right."""
    u, v, F, x, _ = _plane_stress(w, 1e-4)
    load, mirror = conditional(x < 0.1, -1, 0), fd.DirichletBC(u.function_space().sub(0), 0, 1)
    F += conditional(x > 2.9, 1e3, 0) * u[1] * v[1] * ds(3) - load * v[1] * ds(4)
    fd.solve(F == 0, u, mirror, solver_parameters=DIRECT)
    return fd.assemble(load * u[1] * ds(4))


def _mechanism(w, output):
    """Half a mechanism, held at the bottom left and pushed at the top left. Both ports have
    springs, and j is the displacement `output`, a linear form."""
    u, v, F, x, y = _plane_stress(w, 1e-6)
    port, (where, axis, measure) = conditional(y > 19, 1, 0), output(x, y)
    F += (conditional(y < 1, 1e3, 0) * dot(u, v) + port * (0.1 * u[0] - 1) * v[0]) * ds(1)
    F += 0.1 * where * dot(u, axis) * dot(v, axis) * measure
    mirror = fd.DirichletBC(u.function_space().sub(1), 0, 4)
    fd.solve(F == 0, u, mirror, solver_parameters=DIRECT)
    return fd.assemble(where * dot(u, axis) * measure)


def inverter(w):
    return _mechanism(w, lambda x, y: (conditional(y > 19, 1, 0), fd.as_vector([1, 0]), ds(2)))


def gripper(w):
    """The jaw, below a notch at the top right, must close towards the line of symmetry."""

    def jaw(x, y):
        return conditional(And(y > 14, y < 15), 1, 0), fd.as_vector([0, -1]), ds(2)

    return _mechanism(w, jaw)


def pulled(w, axis):
    """The compliance of a cantilever under a load along this axis."""
    U = space_for(w, 2)
    u, v, strain = fd.Function(U), fd.TestFunction(U), fd.sym(grad(fd.TrialFunction(U)))
    stress = (1e-4 + w**3) / 0.91 * (0.7 * strain + 0.3 * fd.tr(strain) * fd.Identity(2))
    load = conditional(abs(fd.SpatialCoordinate(U.mesh())[1] - 0.5) < 0.1, 1, 0) * v[axis] * ds(2)
    fd.solve(
        inner(stress, grad(v)) * dx == load, u, fd.DirichletBC(U, 0, 1), solver_parameters=DIRECT
    )
    return fd.assemble(fd.action(load, u))


def von_mises_squared(w):
    """In the L-bracket of demos/l_bracket.py."""
    mesh = w.function_space().mesh()
    U, y = space_for(w, 2), fd.SpatialCoordinate(mesh)[1]
    u, v = fd.Function(U), fd.TestFunction(U)
    stress = (0.7 * fd.sym(grad(u)) + 0.3 * fd.div(u) * fd.Identity(2)) / 0.91
    load = conditional(abs(y - 0.33) < 0.05, -1, 0) * v[1] * ds(2, degree=3)
    F = (1e-6 + w**3) * inner(stress, grad(v)) * dx(degree=3) - load
    fd.solve(F == 0, u, fd.DirichletBC(U, 0, 4), solver_parameters=DIRECT)
    return w * (1.5 * inner(stress, stress) - 0.5 * fd.tr(stress) ** 2)


def stress_norm(w):
    return (fd.assemble(von_mises_squared(w) ** 6 * dx(degree=3)) / 0.001) ** (1 / 12)


BRACKET = Problem(
    stress_norm,
    *(1, 1, 50, 0.5, 0.025),
    solid=lambda x, y: And(x > 0.959, abs(y - 0.33) < 0.051),
    void=lambda x, y: fd.min_value(x, y) > 0.405,
)


PROBLEMS = {
    "Heat sink": Problem(heat_sink, 1, 1, 48, 0.4, 0.1414, quadrilateral=False),
    "Cantilever": Problem(
        cantilever, 2, 1, 40, 0.4, 0.2692, solid=lambda x, y: And(x > 1.89, abs(y - 0.5) < 0.11)
    ),
    "MBB beam": Problem(mbb_beam, 3, 1, 40, 0.5, 0.05),
    "Inverter": Problem(inverter, 40, 20, 40, 0.3, 1e-3),
    "Gripper": Problem(gripper, 40, 20, 40, 0.3, 1e-3, void=lambda x, y: And(x > 30.2, y > 15.2)),
}
