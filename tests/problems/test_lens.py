"""The wave problem, in both builds."""

import math

import numpy as np
import pytest
from cases import mismatch, optimise
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import taylor_test

from firedrake_htr.problems import acoustic_lens

CHANGED = {
    "u0": lambda x, y: 0.01 * sin(x * y),
    "u1": lambda x, y: 0.1 * x,
    "sources": [(0.13, 0.2), (-1, 2)],
    "wavelet": math.cos,
    "observed": lambda x, y: x > 0,
    "target": lambda x, y, t: 0.01 * t * y,
    "c2": 3.0,
    "contrast": -0.5,
    "b": 0.1,
    "sigma": 0.3,
    "final_time": 2.0,
}


def design_for(problem):
    V = problem.rf.controls[0].function_space()
    x, y = SpatialCoordinate(V.mesh())
    return Function(V).interpolate(0.5 + 0.3 * sin(3 * x + y))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("n", "steps", "j"), [(48, 128, 0.034239682), (96, 256, 0.036626592)])
def test_reference_values(n, steps, j):
    assert float(acoustic_lens(n, steps).rf.functional) == pytest.approx(j, abs=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("keywords", [{}, CHANGED])
def test_the_block_matches_the_plain_tape(keywords):
    found = []
    for fast in (True, False):
        problem = acoustic_lens(8, 37, fast=fast, **keywords)
        found.append((problem.rf(design_for(problem)), problem.rf.derivative()))
        assert (len(problem.rf.tape.get_blocks()) == 1) == fast
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-8)
    assert mismatch(found[0][1], found[1][1]) < 1e-8 * np.abs(found[1][1].dat.data_ro).max()


def test_taylor_rate():
    problem = acoustic_lens(8, 37, **CHANGED)
    w = design_for(problem)
    assert taylor_test(problem.rf, w, Function(w).interpolate(0.1 * w**2)) > 1.95


def test_the_derivative_survives_a_look_at_another_designs_pressure():
    problem = acoustic_lens(8, 37)
    problem.rf(design_for(problem))
    before = problem.rf.derivative().dat.data_ro.copy()
    problem.pressure(problem.w_exact)
    assert problem.rf.derivative().dat.data_ro == pytest.approx(before, rel=1e-12)


def test_second_order_against_a_manufactured_solution():
    """u = φ(x, y) g(t) for an eigenfunction φ of −Δ, so that f = φ (g'' + λ(ag + bg'))."""
    eigenvalue, a, b = np.pi**2 * (1 + 1 / 9), 1.5, 0.2

    def mode(x, y):
        return cos(pi * (x + 1)) * cos(pi * (y + 1) / 3)

    def amplitude(t):
        return (eigenvalue * a - 4) * math.cos(2 * t + 1) - 2 * eigenvalue * b * math.sin(2 * t + 1)

    errors = []
    for n in (16, 32, 64):
        problem = acoustic_lens(
            n,
            n,
            sources=mode,
            wavelet=amplitude,
            u0=lambda x, y: math.cos(1) * mode(x, y),
            u1=lambda x, y: -2 * math.sin(1) * mode(x, y),
            c2=1.0,
            b=b,
            final_time=1.0,
        )
        u = problem.pressure(problem.rf.controls[0].tape_value())[-1]
        errors.append(norm(u - math.cos(3) * mode(*SpatialCoordinate(u.function_space().mesh()))))
    assert np.log2(errors[0] / errors[1]) > 1.85 and np.log2(errors[1] / errors[2]) > 1.95


def test_the_same_iterates_under_a_checkpoint_schedule():
    histories = []
    for keywords in ({}, {"fast": False, "schedule": Revolve(20, 3)}):
        problem = acoustic_lens(6, 20, wavelet=math.cos, **keywords)
        histories.append(optimise(problem.rf, lambda it: it.number == 7, **problem.options).history)
    outcomes = [it.outcome for it in histories[0]]
    assert "rejected accepted" in " ".join(outcomes)
    assert [it.outcome for it in histories[1]] == outcomes
    assert np.allclose(*([it.j for it in history] for history in histories), rtol=1e-7, atol=0)


def test_the_lens_is_found():
    problem = acoustic_lens(24, 64)
    result = optimise(problem.rf, gamma=7.5e-6)
    assert result.greyness == 0 and norm(result.design - problem.w_exact) < 0.15


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"steps": 1}, "Too few time steps"),
        (
            {"wavelet": lambda t: math.exp(-((100 * t - 6) ** 2))},
            "Too few time steps.*miss the wavelet",
        ),
        ({"sigma": 0.0}, "Too few time steps.*unstable"),
        ({"sources": [(0, 0), (1.01, 0)]}, r"\(1.01, 0\) is outside the mesh"),
        ({"observed": lambda x, y: y > 2}, "observed region is empty"),
        ({"contrast": -1}, "contrast must be"),
        ({"schedule": Revolve(40, 3)}, "fast=False"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        acoustic_lens(**{"n": 8, "steps": 40, **keywords})
