"""Three problems as bare forms, for a plain script and for a hand-written loop alike."""

from types import SimpleNamespace

import firedrake as fd
from firedrake import as_vector, conditional, div, dot, ds, dx, grad, inner, sym


def _posed(mesh, space, budget, parameters=None):
    w = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(budget)
    return SimpleNamespace(w=w, u=fd.Function(space), budget=budget, parameters=parameters, bcs=[])


def cantilever(n):
    mesh = fd.RectangleMesh(2 * n, n, 2, 1, quadrilateral=True)
    p = _posed(mesh, U := fd.VectorFunctionSpace(mesh, "CG", 1), 0.4)
    strain, v = sym(grad(fd.TrialFunction(U))), fd.TestFunction(U)
    stress = (1e-4 + p.w**3) / 0.91 * (0.7 * strain + 0.3 * fd.tr(strain) * fd.Identity(2))
    load = conditional(abs(fd.SpatialCoordinate(mesh)[1] - 0.5) < 0.1, -1, 0)
    p.a, p.L, p.j = inner(stress, grad(v)) * dx, load * v[1] * ds(2), load * p.u[1] * ds(2)
    p.bcs = [fd.DirichletBC(U, 0, 1)]
    return p


def bend(n):
    mesh = fd.UnitSquareMesh(n, n)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    p, (x, y) = _posed(mesh, Z, 0.25), fd.SpatialCoordinate(mesh)
    (u, pressure), (v, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)

    def friction(u, v):
        return 250 * (1 - p.w) / (p.w + 0.01) * dot(u, v) + inner(grad(u), grad(v))

    inlet, outlet = (fd.max_value(1 - (12 * (s - 0.75)) ** 2, 0) for s in (y, x))
    ports = as_vector([conditional(x < 0.5, inlet, 0), conditional(y < 0.5, -outlet, 0)])
    p.a = (friction(u, v) - pressure * div(v) - q * div(u) - 1e-8 * pressure * q) * dx(degree=4)
    p.L, p.bcs = fd.Constant(0) * q * dx, [fd.DirichletBC(Z.sub(0), ports, "on_boundary")]
    p.j = 0.5 * friction(*[fd.split(p.u)[0]] * 2) * dx(degree=4)
    return p


def heat_sink(n):
    mesh = fd.UnitCubeMesh(n, n, n)
    p = _posed(
        mesh, V := fd.FunctionSpace(mesh, "CG", 1), 0.1, {"ksp_type": "cg", "pc_type": "gamg"}
    )
    T, v, (x, y, _) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    sink = conditional(fd.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.125, 1e4, 0)
    p.a = (1e-2 + 0.99 * p.w**3) * inner(grad(T), grad(v)) * dx + sink * T * v * ds(5)
    p.L, p.j = v * dx, p.u * dx
    return p
