"""The solver that stands in for a direct one gives what that gives, whatever the matrix."""

import pytest
from firedrake import *

from firedrake_htr.tape.posing import two_level


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("wind", "wave", "steps", "method"),
    [(0, 0, 100, "mg"), (0, 0, 0, "cholesky"), (30, 0, 100, "lu"), (0, 300, 100, "cholesky")],
)
def test_it_agrees_with_the_factors(wind, wave, steps, method, monkeypatch):
    monkeypatch.setattr(two_level, "STEPS_OF_FACTORS", steps)
    monkeypatch.setattr(two_level, "FEW", 100)
    mesh = UnitCubeMesh(4, 4, 4)
    V, x = VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    u, v, found, exact = TrialFunction(V), TestFunction(V), Function(V), Function(V)
    modulus = conditional(x[1] < 0.5, 1, 1e-6)
    a = inner(sym(grad(u)), grad(v)) + dot(Constant(wind) * u.dx(0) - Constant(wave) * u, v)
    a, load, bc = modulus * a * dx(degree=4), modulus * v[2] * dx(degree=2), DirichletBC(V, 0, 1)
    solve(a == load, exact, bc)
    keywords = two_level.for_quadratic_elements({}, V)
    solver = LinearVariationalSolver(LinearVariationalProblem(a, load, found, bc), **keywords)
    for _ in range(2):  # The second has its matrix assembled anew.
        found.zero()
        solver.solve()
    assert errornorm(exact, found) < 1e-5 * norm(exact)
    assert solver.snes.ksp.pc.getPythonContext()._ksp.pc.getType() == method


@pytest.mark.parametrize(("method", "kept"), [("cg", False), ("gmres", True)])
def test_a_solver_that_iterates_is_left_alone_unless_it_is_for_definite_matrices(method, kept):
    V, keywords = FunctionSpace(UnitCubeMesh(15, 15, 15), "CG", 2), {}
    assert two_level.for_quadratic_elements(keywords, V) != keywords
    keywords = {"solver_parameters": {"ksp_type": method, "pc_type": "gamg"}}
    assert (two_level.for_quadratic_elements(keywords, V) == keywords) == kept


@pytest.mark.parallel([1, 2])
def test_its_own_solver_is_freed_with_it(monkeypatch):
    monkeypatch.setattr(two_level, "FEW", 100)
    V = FunctionSpace(UnitCubeMesh(3, 3, 3), "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    problem = LinearVariationalProblem(u * v * dx, v * dx, Function(V))
    solver = LinearVariationalSolver(problem, **two_level.for_quadratic_elements({}, V))
    solver.solve()
    own = solver.snes.ksp.pc.getPythonContext()._ksp
    solver.snes.destroy()
    assert not own
