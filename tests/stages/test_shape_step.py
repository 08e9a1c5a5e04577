"""One step of the shape stage, on a model that takes no PDE."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pytest
from firedrake import FunctionSpace, UnitSquareMesh

from benchmarks.common import feasible_set
from firedrake_htr.design.shapes import Shapes
from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.objective.terms import Curvature, Perimeter, Sum, Term
from firedrake_htr.stages.shape.step import minimise
from firedrake_htr.subproblems.petsc.solver import PetscSolver


@dataclass
class VolumeWithAJump(Term):
    """It rewards material, but one node must stay void."""

    node: np.ndarray

    def value(self, cut):
        ranks = cut.cells.ranks
        return ranks.count(cut.phi[self.node] > 0) - ranks.dot(cut.cells.field.mass, cut.fractions)

    def derivative(self, cut):
        return -cut.pull(cut.cells.field.mass)

    def curvature(self, cut):
        return Curvature()


@pytest.mark.parallel([1, 2])
def test_a_jump_at_one_node_does_not_hold_up_the_rest_of_the_boundary():
    with (
        closing(PhaseField.of(FunctionSpace(UnitSquareMesh(16, 16), "CG", 1))) as field,
        closing(Cells(field)) as cells,
        closing(PetscSolver(field.K, 2)) as solver,
    ):
        shapes, (x, y) = Shapes.of(feasible_set(field), cells), cells.coordinates.T
        node = np.hypot(x - 0.5, y - 0.5) < 1e-9
        model = Sum([VolumeWithAJump(node), Perimeter(0.01)])
        cut = shapes.cut(0.4999 - y - 0.3 * (x - 0.5))
        moved = minimise(model, shapes, solver, cut, 0.5, np.zeros(0), 1e-6)[0]
        assert not field.ranks.count(moved.phi[node] > 0)
        # Of the half cell that the radius allows.
        assert model.value(cut) - model.value(moved) > 0.1 * 0.5 / 16
