"""How near to its limits the built part ends, with and without the corrections."""

import warnings
from dataclasses import replace
from unittest import mock

import firedrake as fd
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import MinimizationProblem

from firedrake_htr import AtMost, minimize_adaptive, result_of
from firedrake_htr.refining import built_limits

from ..common import publish, solves
from ..problems.structures import BRACKET, PROBLEMS, pulled, stress_norm

#: For each case: the domain, γ, and each limited functional with its limit.
CASES = {
    "A conductor's mean temperature": (
        replace(PROBLEMS["Heat sink"], n=24),
        None,
        [(PROBLEMS["Heat sink"].j, 3.0)],
    ),
    "An MBB beam's compliance": (
        replace(PROBLEMS["MBB beam"], n=20, quadrilateral=False),
        None,
        [(PROBLEMS["MBB beam"].j, 1.8)],
    ),
    "A cantilever's two load cases": (
        replace(PROBLEMS["Cantilever"], n=20, quadrilateral=False),
        None,
        [(lambda w: pulled(w, 0), 0.22), (lambda w: pulled(w, 1), 3.6)],
    ),
    "The L-bracket's stress": (BRACKET, 0.025, [(stress_norm, 7.0)]),
}


def designed(problem, gamma, limits):
    def build(mesh):
        w = fd.Function(space := fd.FunctionSpace(mesh, "CG", 1)).assign(0.5)
        control, bounds = Control(w), problem.bounds(space)
        held = [AtMost(ReducedFunctional(j(w), control), limit) for j, limit in limits]
        return MinimizationProblem(ReducedFunctional(fd.assemble(w * dx), control), [bounds], held)

    options = {"gamma": gamma, "verbose": False, "subproblem_solver": "petsc"}
    result = result_of(minimize_adaptive(build, problem.mesh(problem.n), 1, options))
    pairs = zip(result.verified_constraint_values, limits, strict=True)
    shares = ", ".join(f"{value / limit:.3f}" for value, (_, limit) in pairs)
    return result, shares, solves(result) + result.counts["verification"]


def main(quick):
    warnings.filterwarnings("ignore", "With sharp materials")
    rows = []
    for name, case in list(CASES.items())[: 1 if quick else None]:
        result, shares, count = designed(*case)
        with mock.patch.object(built_limits, "MOST", 0):
            plain, plain_shares, plain_count = designed(*case)
        rows.append(
            {"The least volume under": name, "Status": result.status, "Built / limit": shares}
            | {
                "Uncorrected": plain_shares,
                "Volume / uncorrected": result.verified_j / plain.verified_j,
            }
            | {"Solves / uncorrected": count / plain_count}
        )
        print(rows[-1], flush=True)
    publish("built-limits", rows, quick)
