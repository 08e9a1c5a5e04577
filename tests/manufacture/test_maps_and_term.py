"""The derivatives of the rules' maps and of their term."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
from cases import unstructured_square
from firedrake import FunctionSpace, UnitCubeMesh

from benchmarks.common import feasible_set
from firedrake_htr.design.shapes import Shapes
from firedrake_htr.levelset.cells import Cells
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.manufacture.rules import sweep
from firedrake_htr.manufacture.rules.rules import Rules
from firedrake_htr.manufacture.rules.term import RuleTerm
from firedrake_htr.manufacture.rules.weights import broken
from firedrake_htr.options import Options

RULES = [
    {"mirror": [((0.5, 0.5), (1, 0)), ((0, 0), (1, -1))]},
    {"extrude": (1, 0)},
    {"draw": (1, 3)},
    {"draw": [(0, 1), (0, -1)]},
    {"overhang": ((0, 1), 35)},
    {"overhang": ((0, 0, 1), 50), "rotation": (4, (0.5, 0.5, 0), (0, 0, 1))},
]


@contextmanager
def ruled(options, mesh=None):
    mesh = mesh or (UnitCubeMesh(5, 5, 5) if "rotation" in options else unstructured_square(12))
    with (
        closing(PhaseField.of(FunctionSpace(mesh, "CG", 1))) as field,
        closing(Cells(field)) as cells,
    ):
        shapes = Shapes.of(feasible_set(field), cells)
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


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("draw", [(0, 1), [(0, 1), (0, -1)]])
def test_an_undercut_is_found_however_far_away_the_material_is(draw):
    with ruled({"draw": draw}, unstructured_square(40)) as (shapes, rules):
        (x, y), term = shapes.cells.coordinates.T, RuleTerm(shapes, rules, 1.0)
        for height in np.linspace(0.25, 0.95, 8):
            post = np.minimum(0.31 - x, height + 0.04 - y)
            shelf = np.minimum(0.04 - np.abs(y - height), 0.61 - x)
            cut = shapes.cut(np.max([0.11 - y, post, shelf], axis=0))
            assert term.value(cut) > 0 and broken(term.misses(cut), shapes.field.h), height


@pytest.mark.parallel([1, 2])
def test_a_convex_part_leaves_a_mould_of_two_halves_whatever_its_edges():
    with ruled({"draw": [(0, 0, 1), (0, 0, -1)]}, UnitCubeMesh(12, 12, 12)) as (shapes, rules):
        rng, x = np.random.default_rng(0), shapes.cells.coordinates - 0.5
        for _ in range(6):
            axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
            brick = shapes.cut(([0.2, 0.3, 0.55] - np.abs(x @ axes)).min(axis=1))
            assert not broken(RuleTerm(shapes, rules, 1.0).misses(brick), shapes.field.h)
