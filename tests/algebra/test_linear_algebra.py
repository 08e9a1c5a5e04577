"""The linear solvers that large runs use, tried at sizes where a factorisation gives the truth."""

import itertools

import numpy as np
import pytest
from cases import conduction, deblurring, mismatch, optimise
from firedrake import *
from firedrake.adjoint import set_working_tape

from firedrake_htr.algebra import free_system
from firedrake_htr.algebra.matrices import LowRank
from firedrake_htr.levelset.phase_field import PhaseField


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters", [None, free_system.MUMPS, free_system.MULTIGRID, {"pc_type": "gamg"}]
)
def test_any_system_may_follow_any_other(parameters):
    """Multigrid keeps parts of its set-up while the free nodes stay the same."""
    field = PhaseField.of(FunctionSpace(UnitSquareMesh(20, 20), "CG", 1))
    rng, mass = np.random.default_rng(COMM_WORLD.rank), field.mass
    low_rank = LowRank(mass * rng.normal(size=(2, len(mass))), np.array([1e3, 1e2]))
    subsets = [np.ones(len(mass), bool), rng.random(len(mass)) < 0.9]
    cases = itertools.product(subsets, [low_rank, None], [1.0, 0.01])
    system = free_system.FreeSystem(field.K, 2, parameters)
    for free, extra, alpha in itertools.chain(*itertools.product(cases, repeat=2)):
        x = free * rng.normal(size=len(mass))
        b = alpha * (field.K @ x) + mass * x + (extra.times(x, field.ranks) if extra else 0)
        system.factorise(free, alpha, mass, extra)
        assert field.ranks.max(np.abs(system.solve(b[None, free])[0] - x[free])) < 1e-3
    system.close()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", ["image", "heat sink"])
def test_a_whole_run_on_multigrid_is_that_on_factorisations(case, monkeypatch):
    def run():
        with set_working_tape():
            if case == "image":
                return optimise(deblurring(UnitSquareMesh(24, 24)).rf, eps_factor=5)
            problem = conduction(UnitSquareMesh(12, 12))
            return optimise(problem.rf, constraints=problem.budget, gamma=0.05, eps_factor=5)

    direct = run()
    for limits in free_system.MULTIGRID_FROM.values():
        monkeypatch.setitem(limits, 2, 0)
    iterative = run()
    assert mismatch(iterative.design, direct.design) < 1e-6
    assert iterative.counts == direct.counts
