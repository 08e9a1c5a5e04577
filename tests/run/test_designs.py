"""Standard designs, judged as built: cut out of a finer grid, and solved again."""

import pytest
from cases import optimise

from benchmarks.common import solves
from benchmarks.judges.as_built import as_built
from benchmarks.problems.structures import PROBLEMS
from firedrake_htr import ConvergenceWarning


def designed(name, n, **options):
    taped = PROBLEMS[name].taped(n)
    return optimise(taped.rf, **taped.limits, **options)


@pytest.mark.long
def test_the_heat_sink_is_one_piece_and_knows_how_much_j_flatters_it():
    problem = PROBLEMS["Heat sink"]
    result = designed("Heat sink", 48, gamma=problem.gamma)
    shape, built = result.shape, as_built(problem, result.shape.level_set)
    assert shape.pieces == built["pieces"] == 1 and solves(result) <= 100
    assert built["objective"] < 2.8
    assert 0.5 < shape.j_error / (built["j"] - shape.j) < 2
    assert "finer mesh" in repr(result)


@pytest.mark.parametrize(
    ("name", "options", "least"),
    [("Inverter", {}, 1.0), ("Gripper", {"gamma": 3e-4}, 0.7), ("Inverter", {"gamma": 3e-3}, 1.0)],
)
@pytest.mark.long
def test_a_mechanism_moves_the_right_way(name, options, least):
    """With the largest γ the material vanishes at first, and the run begins again."""
    result = designed(name, 20, **options)
    assert result.success and result.shape.pieces == 1
    assert as_built(PROBLEMS[name], result.shape.level_set, 80)["j"] < -least


def test_a_mechanism_that_vanishes_is_not_converged():
    with pytest.warns(ConvergenceWarning, match="empty, and the derivative of j is zero"):
        result = designed("Inverter", 20, finish="nodes")
    assert result.status == "trivial" and result.shape.pieces == 0
