"""The terms of a shape's objective, with the contributors' example of a new one."""

from contextlib import closing

import numpy as np
import pytest
from cases import ball_problem, code_of, optimal_radius, optimise
from firedrake import FunctionSpace, UnitSquareMesh

from benchmarks.common import feasible_set
from firedrake_htr import C0
from firedrake_htr.algebra.matrices import LowRank
from firedrake_htr.design.shapes import Shapes
from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.objective import terms
from firedrake_htr.objective.lbfgs import Hessian
from firedrake_htr.objective.quadratic_model import QuadraticModel
from firedrake_htr.stages.shape import stage
from firedrake_htr.subproblems.petsc import solver

EXAMPLE = {"__name__": __name__}
exec(code_of("docs/contributing.md"), EXAMPLE)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_each_term_and_their_sum_have_their_derivatives(seed):
    space, rng = FunctionSpace(UnitSquareMesh(12, 12), "CG", 1), np.random.default_rng(seed)
    with closing(PhaseField.of(space)) as field, closing(Cells(field)) as cells:
        shapes, (w, dj, vector, d) = (
            Shapes.of(feasible_set(field), cells),
            rng.random((4, len(field.mass))),
        )
        hessian = Hessian(field.mass, 3.0, LowRank(vector[None] * field.mass, np.ones(1)))
        model = QuadraticModel(shapes, w, dj * field.mass, hessian)
        each = [terms.Perimeter(0.1), EXAMPLE["Volume"](0.7), model]
        phi = 0.31 - np.linalg.norm(cells.coordinates - 0.47, axis=1)
        for term in (*each, terms.Sum(each)):
            ahead, behind = (term.value(shapes.cut(phi + t * d)) for t in (1e-7, -1e-7))
            slope = field.ranks.dot(term.derivative(shapes.cut(phi)), d)
            assert (ahead - behind) / 2e-7 == pytest.approx(slope, rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_a_new_term_takes_one_line_and_moves_the_optimum_as_on_paper(monkeypatch):
    """A price on material shifts the density of `ball_problem`. The term has no `within`."""
    monkeypatch.setattr(solver, "DROPPED", 0)
    with_volume = lambda price: terms.Sum([terms.Perimeter(price), EXAMPLE["Volume"](0.08)])  # noqa: E731
    monkeypatch.setattr(stage, "Perimeter", with_volume)
    result = optimise(ball_problem(UnitSquareMesh(32, 32)), gamma=0.005 / C0)
    assert result.success and result.stationarity < 0.05
    radius = optimal_radius(0.35 - 0.08, 0.005)
    assert result.shape.perimeter == pytest.approx(2 * np.pi * radius, rel=0.01)
