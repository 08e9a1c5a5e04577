"""The derivatives of the rules' maps and of their term."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
from cases import unstructured_square
from firedrake import FunctionSpace, UnitCubeMesh

from benchmarks.common import feasible_set
from firedrake_htr.design.shapes import Shapes
from firedrake_htr.geometry.cells import Cells
from firedrake_htr.geometry.phase_field import PhaseField
from firedrake_htr.options import Options
from firedrake_htr.rules import sweep
from firedrake_htr.rules.rules import Rules
from firedrake_htr.rules.term import RuleTerm

RULES = [
    {"mirror": [((0.5, 0.5), (1, 0)), ((0, 0), (1, -1))]},
    {"extrude": (1, 0)},
    {"draw": (1, 3)},
    {"draw": [(0, 1), (0, -1)]},
    {"overhang": ((0, 1), 35)},
    {"overhang": ((0, 0, 1), 50), "rotation": (4, (0.5, 0.5, 0), (0, 0, 1))},
]


@contextmanager
def ruled(options):
    mesh = UnitCubeMesh(5, 5, 5) if "rotation" in options else unstructured_square(12)
    with closing(PhaseField(FunctionSpace(mesh, "CG", 1))) as field, closing(Cells(field)) as cells:
        shapes = Shapes(feasible_set(field), cells)
        yield shapes, Rules(Options.parse(options), shapes)


@pytest.mark.parallel([1, 2])
def test_the_term_has_its_derivative():
    for seed, options in enumerate(RULES):
        with ruled(options) as (shapes, rules):
            x, term = shapes.cells.coordinates, RuleTerm(shapes, rules, 2.0)
            centre, rng = np.array([0.43, 0.56, 0.61])[: x.shape[1]], np.random.default_rng(seed)
            phi = 0.13 - np.abs(np.linalg.norm(x - centre, axis=1) - 0.24)
            d = rng.random(len(phi))
            ahead, behind = (term.value(shapes.cut(phi + t * d)) for t in (1e-8, -1e-8))
            slope = shapes.field.ranks.dot(term.derivative(shapes.cut(phi)), d)
            assert ahead > 0 and (ahead - behind) / 2e-8 == pytest.approx(slope, rel=1e-4), options


@pytest.mark.parallel([1, 2])
def test_a_map_keeps_a_uniform_design_and_has_its_derivative_away_from_ties(monkeypatch):
    monkeypatch.setattr(sweep, "TIE", 1e-9)
    for seed, options in enumerate(RULES):
        with ruled(options) as (shapes, rules):
            x, d, row = np.random.default_rng(seed).random((3, len(shapes.span)))
            assert rules.imposed(0 * x + 0.3)[0] == pytest.approx(0.3)
            ahead, behind = (rules.imposed(x + t * d)[0] for t in (1e-7, -1e-7))
            dot, pull = shapes.field.ranks.dot, rules.imposed(x)[1]
            assert dot(row, ahead - behind) / 2e-7 == pytest.approx(
                dot(pull(row[None])[0], d), 1e-2
            )
