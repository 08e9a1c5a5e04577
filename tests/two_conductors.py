"""A heated body of two conductors, whose best design and whose j are known on paper.

To keep it warm, the poor conductor belongs where the flux is largest, along the cooled wall. In a
disc it is a ring around a disc of the good one, and in a box with one cooled side it is a slab.
"""

import firedrake as fd
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, UFLInequalityConstraint
from pyadjoint.optimization.optimization_problem import MaximizationProblem


def two_conductors(poor, share, wall):
    """A `build` that maximises ∫T. This share may conduct `poor`, and the rest conducts 1."""

    def build(mesh):
        V = fd.FunctionSpace(mesh, "CG", 1)
        w, T, v = fd.Function(V).assign(share), fd.Function(V), fd.TestFunction(V)
        k = 1 + (fd.Constant(poor) - 1) * w
        a = k * inner(grad(fd.TrialFunction(V)), grad(v)) * dx
        fd.solve(a == v * dx, T, fd.DirichletBC(V, 0, wall))
        rf = ReducedFunctional(fd.assemble(T * dx), Control(w))
        budget = UFLInequalityConstraint((fd.Constant(share) - w) * dx, rf.controls[0])
        return MaximizationProblem(rf, constraints=budget)

    return build


def in_a_disc(poor, share):
    """The flux is r/2, and j is the integral of its square over k."""
    return fd.pi / 8 * (1 / poor + (1 - 1 / poor) * (1 - share) ** 2)


def in_a_box(poor, share):
    return (1 / poor + (1 - 1 / poor) * (1 - share) ** 3) / 3
