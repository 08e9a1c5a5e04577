"""The subproblem solver that needs no licence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...algebra.free_system import FreeSystem, LinearSolveError
from ...algebra.matrices import Matrix
from ...algebra.parallel import Array, Mask, Ranks
from ..cuts import Lagrangian
from ..descent import descend
from ..interface import Step, Subproblem, SubproblemError, SubproblemSolver
from . import active_set, gradient, interior, truncated
from .face import FaceSolver

#: The faces tried before the interior-point method takes over, at about the same cost.
FACES = 30
#: The nodes that must drop out of a subproblem to pay for posing it anew.
DROPPED = 5000
#: The unknowns from which sweeps find a rough minimiser sooner than factors find the exact one.
ROUGH_FROM = 5000
#: The matrix entries from which factors are dear. Below that, exact steps cost next to nothing,
#: and let a run repeat itself in other units or after a restart.
TRUNCATED_FROM = 30_000


class PetscSolver(SubproblemSolver):
    """Active sets with an interior-point safeguard, and minimum cuts for non-convex steps."""

    name = "petsc"

    def __init__(
        self,
        K: Matrix,
        dim: int,
        solver_parameters: Mapping[str, Any] | None = None,
        gap: float = 0.01,
    ) -> None:
        self.system = FreeSystem(K, dim, solver_parameters)
        self.system.check_parameters()
        self._faces = FaceSolver(self.system)
        self._gap = gap
        self._remedy = (
            "Tighten or remove the option solver_parameters."
            if solver_parameters
            else "Check with taylor_test that j is smooth, and that its PDE is solved accurately."
        )
        self._whole: tuple[Any, Any] | None = None
        self._cut: Subproblem | None = None
        self._data: Array = np.empty(0)
        self._lagrangian: Lagrangian | None = None

    def gains_from(self, nodes: Mask, ranks: Ranks) -> bool:
        kept = ranks.count(nodes)
        return kept > 0 and ranks.count(~nodes) > max(DROPPED, kept / 2)

    def rough(
        self, problem: Subproblem, guess: Step | None, rtol: float, atol: float
    ) -> Step | None:
        region = problem.region
        if problem.K.mat.getSize()[0] < ROUGH_FROM or region.norm != "l2":
            return None
        multipliers = np.nan_to_num(guess.multipliers) if guess else np.zeros_like(region.rhs)
        with np.errstate(all="ignore"):
            step = gradient.solve(problem, multipliers, rtol, atol)
        return step if step and step.value <= atol else None

    def nearly_convex(self, problem: Subproblem, guess: Step) -> Step:
        if problem.K.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] < TRUNCATED_FROM:
            return self.convex(problem, guess)
        return truncated.solve(problem, guess.multipliers)

    def close(self) -> None:
        self._faces.forget()
        self.system.close()

    def _convex(self, problem: Subproblem, guess: Step | None) -> Step:
        region = problem.region
        self.system.use(problem.K)
        guess = guess or Step(np.zeros_like(problem.linear), 0.0, 0.0, np.zeros_like(region.rhs))
        return self._active_set(problem, guess, FACES) or self._interior(problem)

    def _active_set(self, problem: Subproblem, start: Step, limit: int) -> Step | None:
        try:
            with np.errstate(all="ignore"):
                return active_set.solve(problem, self._faces, start, limit)
        except (LinearSolveError, np.linalg.LinAlgError):  # A face can be singular.
            return None

    def _interior(self, problem: Subproblem) -> Step:
        """Follow the central path until it shows the active set, which then finishes exactly."""
        self._faces.forget()
        best, least, goal = None, 1e-7, 1e-8
        for step, error in interior.iterates(problem, self.system):
            if error < least:
                best, least = step, error
            if error < goal:
                if exact := self._active_set(problem, step, 3):
                    return exact
                self._faces.forget()
                goal = 1e-3 * error
            if error < 1e-13 or (best and error > 1e3 * least):
                break
        if best is not None:
            d = problem.region.tidy(best.d, 1e-9)
            if problem.region.contains(d):
                return replace(best, d=d, value=problem.convex_value(d))
        raise SubproblemError(
            f"A convex subproblem did not reach its tolerance on PETSc. {self._remedy}"
        )

    def _nonconvex(self, problem: Subproblem, start: Step) -> Step:
        region = problem.region
        candidates, bound = self._search(problem, start)

        def good_enough(step: Step) -> bool:
            return bound is not None and step.value - bound <= self._gap * abs(step.value) + 1e-9

        best, outside = start, []
        for d in candidates:
            if not region.contains(d):
                outside.append(d)
            elif (value := problem.value(d)) < best.value:
                best = replace(start, d=d, value=value)
        # The well's tangent at a labelling outside the region draws a feasible step towards it.
        for d in outside[:2]:
            if not good_enough(best):
                step = self._convex(problem.linearised_at(d), replace(start, d=d))
                if (value := problem.value(step.d)) < best.value:
                    best = replace(step, value=value)
        if not good_enough(best):
            best = descend(problem, self._convex, best, limit=5, rtol=0.1 * self._gap)
        return replace(best, bound=bound)

    def _search(self, problem: Subproblem, start: Step) -> tuple[Array, float | None]:
        """Search the multipliers on the first rank, and hand every rank its part."""
        region, ranks, last = problem.region, problem.region.ranks, self._cut
        self._whole = self._whole or (problem.K.gathered(), problem.M.gathered())
        K, M = self._whole
        data = np.vstack([problem.linear, region.lower, region.upper, region.mass, region.rows])
        if ranks.any(
            last is None
            or (last.stiffness, last.well) != (problem.stiffness, problem.well)
            or last.region.norm != region.norm
            or not np.array_equal(last.region.rhs, region.rhs)
            or not np.array_equal(data, self._data)
        ):
            whole = ranks.gather(data)
            self._lagrangian = ranks.on_root(
                lambda: Lagrangian(
                    problem.stiffness * K - problem.well * M,
                    whole[0],
                    whole[1],
                    whole[2],
                    whole[3],
                    region.norm,
                    whole[4:],
                    region.rhs,
                    region.equality,
                )
            )
            self._cut, self._data = problem, data
        lagrangian, guess = self._lagrangian, np.append(0.0, start.multipliers)
        found = ranks.on_root(
            lambda: lagrangian.search(region.radius, guess, self._gap) if lagrangian else None
        )
        candidates, bound = found or (None, None)
        return ranks.scatter(candidates, len(problem.linear)), ranks.comm.bcast(bound)
