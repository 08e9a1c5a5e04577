"""A PDE that only a user's own Block solves gets the part's stage from `build`."""

import numpy as np
import pytest
from cases import QUIET, control_on, sharp_on
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import AdjFloat, Block, get_working_tape, stop_annotating

from firedrake_htr import C0, AtMost, minimize_adaptive, result_of


def heat(w, degree=1):
    """The mean temperature, and its derivative in w."""
    mesh = w.function_space().mesh()
    V, k = FunctionSpace(mesh, "CG", degree), 0.01 + 0.99 * w**3
    T, v = Function(V), TestFunction(V)
    sink = conditional(abs(SpatialCoordinate(mesh)[1] - 0.5) < 0.25, 1e4, 0)
    solve(k * inner(grad(T), grad(v)) * dx + sink * T * v * ds(1) - v * dx == 0, T)
    return assemble(T * dx), assemble(derivative(-k * inner(grad(T), grad(T)) * dx, w))


class Heat(Block):
    def __init__(self, w):
        super().__init__()
        self.add_dependency(w)
        get_working_tape().add_block(self)
        with stop_annotating():
            self.value = AdjFloat(heat(w)[0])
        self.add_output(self.value.create_block_variable())

    def recompute_component(self, inputs, *_):
        value, self.slope = heat(inputs[0])
        return AdjFloat(value)

    def evaluate_adj_component(self, inputs, seeds, *_):
        return self.slope.copy(deepcopy=True).assign(float(seeds[0]) * self.slope)


def coolest(mesh):
    control = Control(w := control_on(mesh, 0.3))
    budget = UFLInequalityConstraint((0.3 - w) * dx, control)
    return MinimizationProblem(ReducedFunctional(Heat(w).value, control), constraints=budget)


def lightest(mesh):
    control = Control(w := control_on(mesh))
    limit = AtMost(ReducedFunctional(Heat(w).value, control), 2.0)
    return MinimizationProblem(ReducedFunctional(assemble(w * dx), control), constraints=limit)


def run(build, **options):
    return result_of(minimize_adaptive(build, UnitSquareMesh(16, 16), 0, QUIET | options))


def judged(shape):
    return heat(sharp_on(shape), degree=2)[0]


def test_the_part_has_its_true_j_and_is_better_than_the_shape():
    shape, part = (run(coolest, finish=finish, gamma=0.05) for finish in ("shape", "part"))
    for result in (shape, part):
        assert result.success and result.shape.as_built
        assert result.shape.j == pytest.approx(judged(result.shape), rel=0.02)
        assert result.shape.volume == pytest.approx(0.3)
    before, after = (judged(x.shape) + 0.05 * C0 * x.shape.perimeter for x in (shape, part))
    assert after < 0.97 * before
    assert np.any([it.accepted and it.actual for it in part.history if it.stage == "part"])


@pytest.mark.parallel([1, 2])
def test_a_limit_holds_as_built():
    result = run(lightest)
    assert result.success and 1.97 < result.shape.constraint_values[0] < 2.002
    assert judged(result.shape) == pytest.approx(2, rel=0.02)
    assert "those of your mesh" not in result.message
