"""The suite: small problems from many fields. Each j takes a control on any mesh of its domain."""

import functools
from dataclasses import replace

import firedrake as fd
from firedrake import And, Constant, Or, as_vector, conditional, div, dot, ds, dx, grad, inner, sym
from pyadjoint import stop_annotating

from . import inverse as inverse_problems
from . import structures as design_problems
from .structures import DIRECT, Problem, space_for

LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack"}


def _solved(a, L, bcs=None, parameters=DIRECT):
    u = fd.Function(a.arguments()[0].function_space())
    problem = fd.LinearVariationalProblem(a, L, u, bcs)
    fd.LinearVariationalSolver(problem, solver_parameters=parameters).solve()
    return u


def _cells(space):
    """A measure that is exact for the stiffness of a judge's cubic elements too."""
    return dx(degree=max(3, space.ufl_element().degree() + 1))


def _stress(strain):
    """For a unit modulus and a Poisson's ratio of 0.3; in 2D, plane stress."""
    dim = strain.ufl_shape[0]
    return strain / 1.3 + (0.3 / 0.91 if dim == 2 else 0.3 / 0.52) * fd.tr(strain) * fd.Identity(
        dim
    )


def _ramp(w):
    """A stiffness with a slope at 0, so that thin grey can carry its own weight."""
    return 1e-4 + w / (1 + 8 * (1 - w))


def _dissipation(w, ports, viscosity, density):
    """That of a flow through the fluid w = 1, with the velocity `ports` on the boundary."""
    V = fd.FunctionSpace(w.function_space().mesh(), "CG", 1)
    Z = fd.VectorFunctionSpace(V.mesh(), "CG", 2) * V
    state, dV = fd.Function(Z), dx(degree=4)
    (u, p), (v, q) = fd.split(state), fd.TestFunctions(Z)
    drag = 250 * (1 - w) / (w + 0.01)

    def friction(v):
        return viscosity * (drag * dot(u, v) + inner(grad(u), grad(v)))

    # A trace of compressibility fixes the pressure's constant.
    F = friction(v) + density * dot(grad(u) * u, v) - p * div(v) - q * div(u) - 1e-8 * p * q
    walls = fd.DirichletBC(Z.sub(0), ports(*fd.SpatialCoordinate(V.mesh())), "on_boundary")
    problem = fd.NonlinearVariationalProblem(F * dV, state, walls)
    newton = {"snes_rtol": 1e-6} if density else {"snes_type": "ksponly"}
    fd.NonlinearVariationalSolver(problem, solver_parameters=LU | newton).solve()
    return fd.assemble(0.5 * friction(u) * dV)


def _parabola(s, centre, width):
    return fd.max_value(1 - (2 * (s - centre) / width) ** 2, 0)


def double_pipe(w):
    """Borrvall and Petersson's: two inlets on the left, and two outlets on the right."""

    def ports(x, y):
        return as_vector([_parabola(y, 0.25, 1 / 6) + _parabola(y, 0.75, 1 / 6), 0])

    return _dissipation(w, ports, 1, 0)


def bend(w):
    """From the upper left to the lower right, at a Reynolds number of 50."""

    def ports(x, y):
        inlet, outlet = _parabola(y, 0.75, 1 / 6), _parabola(x, 0.75, 1 / 6)
        return as_vector([conditional(x < 0.5, inlet, 0), conditional(y < 0.5, -outlet, 0)])

    return 300 * _dissipation(w, ports, 1 / 300, 1)


def silencer(w):
    """The mean power that passes a chamber beside a duct, at three frequencies. w = 1 is wall."""
    V, air = space_for(w, 2), 1 - 0.999 * w
    p, q, duct = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[1] < 0.25
    port, powers = conditional(duct, 1, 0), []
    for k in map(Constant, (2.0, 3.5, 5.0)):
        a = air * (inner(grad(p), grad(q)) - k**2 * dot(p, q)) * dx(degree=3)
        a += port * k * (p[0] * q[1] - p[1] * q[0]) * ds((1, 2), degree=2)
        wave = _solved(a, 2 * port * k * q[1] * ds(1, degree=2), parameters=LU)
        powers.append(fd.assemble(port / 0.25 * dot(wave, wave) * ds(2, degree=2)))
    return sum(powers) / len(powers)


def _moduli(w):
    """C₁₁ + C₂₂ and C₁₂ of a periodic cell."""
    U, dV, modulus = space_for(w, 2), dx(degree=3), 1e-4 + w**3
    u, v, strains = fd.TrialFunction(U), fd.TestFunction(U), []
    a = (modulus * inner(_stress(sym(grad(u))), grad(v)) + 1e-6 * dot(u, v)) * dV
    for mean in (Constant([[1, 0], [0, 0]]), Constant([[0, 0], [0, 1]])):
        strains.append(mean + sym(grad(_solved(a, -modulus * inner(_stress(mean), grad(v)) * dV))))
    along = sum(inner(_stress(strain), strain) for strain in strains)
    across = inner(_stress(strains[0]), strains[1])
    return fd.assemble(modulus * along * dV), fd.assemble(modulus * across * dV)


def auxetic_cell(w):
    along, across = _moduli(w)
    return across - 0.05 * along


def stiff_cell(w):
    """Minus the bulk modulus."""
    along, across = _moduli(w)
    return -(along + 2 * across) / 4


def _holed(x, y):
    """A uniform cell is a stationary point, so the start has a soft spot."""
    return conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.1, 0.25, 0.6)


def arch(w):
    """The right half, under its own weight and a deck's load, on a foot at the lower right."""
    U, dV = space_for(w, 2), dx(degree=4)
    u, v = fd.TrialFunction(U), fd.TestFunction(U)
    foot = conditional(fd.SpatialCoordinate(U.mesh())[0] > 2.25, 1e3, 0)

    def load(v):
        return -0.1 * v[1] * ds(4) - w * v[1] * dV

    a = _ramp(w) * inner(_stress(sym(grad(u))), grad(v)) * dV + foot * dot(u, v) * ds(3)
    return fd.assemble(load(_solved(a, load(v), fd.DirichletBC(U.sub(0), 0, 1))))


def lowest_frequency(w):
    """Minus the least eigenvalue of a cantilever with a mass at its tip, by inverse iteration."""
    U, dV = space_for(w, 2), dx(degree=3)
    u, v, y = fd.TrialFunction(U), fd.TestFunction(U), fd.SpatialCoordinate(U.mesh())[1]

    def mass(u, v):
        return w * dot(u, v) * dV + conditional(abs(y - 0.5) < 0.1, 1, 0) * dot(u, v) * ds(2)

    a, mode = _ramp(w) * inner(_stress(sym(grad(u))), grad(v)) * dV, Constant([0, 1])
    for _ in range(2):
        last, mode = mode, _solved(a, mass(mode, v), fd.DirichletBC(U, 0, 1))
    return -fd.assemble(mass(last, mode)) / fd.assemble(mass(mode, mode))


def _coil(x, y):
    return And(abs(x - 0.25) < 0.051, y < 0.151)


def _air_gap(x, y):
    return And(abs(x - 0.7) < 0.101, y < 0.101)


def magnet(w):
    """Half a yoke of iron, which leads a coil's flux through an air gap. j is minus that flux."""
    V = space_for(w)
    A, v, x = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    a = inner(grad(A), grad(v)) / (1 + 199 * w**3) * dx(degree=3)
    current = conditional(_coil(*x), 100, 0) * v * dx(degree=3)
    potential = _solved(a, current, fd.DirichletBC(V, 0, (1, 2, 4)))
    return fd.assemble(conditional(_air_gap(*x), 50, 0) * potential.dx(0) * dx(degree=3))


def cantilever_3d(w):
    """Clamped at x = 0, and pulled down on a square of side ¼ in the opposite face."""
    U = space_for(w, 3)
    u, v, (_, y, z) = fd.TrialFunction(U), fd.TestFunction(U), fd.SpatialCoordinate(U.mesh())
    load = conditional(And(abs(y - 0.5) < 0.125, abs(z - 0.5) < 0.125), -1, 0)
    a = (1e-4 + (1 - 1e-4) * w**3) * inner(_stress(sym(grad(u))), grad(v)) * _cells(U)
    u = _solved(a, load * v[2] * ds(2, degree=3), fd.DirichletBC(U, 0, 1))
    return fd.assemble(load * u[2] * ds(2, degree=3))


def heat_sink_3d(w):
    V = space_for(w)
    T, v, (x, y, _) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    sink = conditional(And(abs(x - 0.5) < 0.125, abs(y - 0.5) < 0.125), 1e4, 0)
    a = (1e-2 + 0.99 * w**3) * inner(grad(T), grad(v)) * _cells(V) + sink * T * v * ds(5)
    return fd.assemble(_solved(a, v * dx) * dx)


def _blurred(w):
    u, v = fd.TrialFunction(space_for(w)), fd.TestFunction(space_for(w))
    return _solved((inner(grad(u), grad(v)) / 50 + u * v) * dx, w * v * dx)


def _probed(w):
    V = space_for(w, 4)
    u, v, (x, y) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    angle = fd.atan2(y - 0.5, x - 0.5)
    currents = as_vector([m * f(m * angle) for m in (1, 2) for f in (fd.cos, fd.sin)])
    a = inverse_problems.resistivity(w) * inner(grad(u), grad(v)) * dx(degree=2)
    return _solved(a + 0.1 * inner(u, v) * ds, inner(currents, v) * ds(degree=4))


@functools.cache
def _measured(state):
    cells = fd.FunctionSpace(fd.UnitSquareMesh(96, 96), "DG", 0)
    inside = inverse_problems.objects(0, [(0.34, 0.62), (0.72, 0.28)], 0.18)
    truth = conditional(inside(fd.SpatialCoordinate(cells.mesh())), 1, 0)
    return state(fd.Function(cells).interpolate(truth))


def _misfit(state, measure, w):
    u = state(w)
    with stop_annotating():
        data = fd.Function(u.function_space()).interpolate(_measured(state))
    return fd.assemble(inner(u - data, u - data) * measure)


def hidden_source(w):
    return _misfit(_blurred, dx, w)


def hidden_conductor(w):
    return _misfit(_probed, ds, w)


_STANDARD = design_problems.PROBLEMS
_CELL = {"start": _holed, "periodic": True}

SUITE = {
    "Heat sink": _STANDARD["Heat sink"],
    "Cantilever": replace(_STANDARD["Cantilever"], n=30),
    "MBB beam": replace(_STANDARD["MBB beam"], n=30),
    "Inverter": replace(_STANDARD["Inverter"], n=20),
    "Gripper": replace(_STANDARD["Gripper"], n=20, gamma=3e-4),
    "Arch": Problem(arch, 2.5, 1, 24, 0.35, 0.85, solid=lambda x, y: y > 0.91),
    "Lowest frequency": replace(_STANDARD["Cantilever"], j=lowest_frequency, n=20, gamma=1e-3),
    "Auxetic cell": Problem(auxetic_cell, 1, 1, 32, 0.5, 1e-3, **_CELL),
    "Stiff cell": Problem(stiff_cell, 1, 1, 32, 0.5, 3e-3, **_CELL),
    "Double pipe": Problem(double_pipe, 1.5, 1, 24, 1 / 3, 1.0, quadrilateral=False),
    "Bend with inertia": Problem(bend, 1, 1, 24, 0.25, 0.5, quadrilateral=False),
    "Silencer": Problem(silencer, 2, 1, 24, None, 3e-3, void=lambda x, y: y < 0.26),
    "Magnet": Problem(
        magnet, 1, 1, 40, 0.25, 0.1, void=lambda x, y: Or(_coil(x, y), _air_gap(x, y))
    ),
    "Cantilever in 3D": Problem(cantilever_3d, 2, 1, 8, 0.25, 0.05, depth=1),
    "Heat sink in 3D": Problem(heat_sink_3d, 1, 1, 16, 0.2, 0.05, quadrilateral=False, depth=1),
    "Hidden source": Problem(hidden_source, 1, 1, 32, None, 1e-5, quadrilateral=False),
    "Hidden conductor": Problem(hidden_conductor, 1, 1, 32, None, 1e-3, quadrilateral=False),
}
