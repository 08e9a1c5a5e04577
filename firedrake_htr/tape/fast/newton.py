"""The user's nonlinear solver, kept from one design to the next."""

from __future__ import annotations

from typing import Any

from firedrake import (
    Function,
    LinearVariationalSolver,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
)

from .forms import Copies
from .settings import Settings
from .store import memory_of


class Newton:
    """It solves F = 0 for the input at the place `unknown`, with the Jacobian J."""

    def __init__(
        self,
        forms: tuple[Any, Any],
        inputs: list[Any],
        values: list[Any],
        unknown: int,
        bcs: list[Any],
        settings: Settings,
    ) -> None:
        self._copies = Copies(inputs, values)
        self._u, (F, J) = self._copies.items[unknown], map(self._copies.put_into, forms)
        self._boundary_values = [Function(bc.function_space()) for bc in bcs]
        own = [bc.reconstruct(g=g) for bc, g in zip(bcs, self._boundary_values, strict=True)]
        self._problem, self._settings = NonlinearVariationalProblem(F, self._u, own, J), settings
        self._solver = self._new_solver()
        self._atol, self._forced = (
            self._solver.snes.atol,
            "snes_force_iteration" in settings.options,
        )
        self.memory = 0.0

    def solve(self, values: list[Any], bcs: list[Any], taped_residual: float | None) -> Function:
        """A start other than the taped one leaves the tolerance relative to `taped_residual`."""
        self._copies.load(values)
        for own, bc in zip(self._boundary_values, bcs, strict=True):
            own.assign(bc.function_arg)
        snes = self._solver.snes
        snes.atol = max(self._atol, snes.rtol * (taped_residual or 0.0))
        snes.setForceIteration(self._forced or taped_residual is not None)
        self._solver.solve()
        if snes.getIterationNumber() and not self.memory:
            self.memory = memory_of(snes.ksp, self._u.function_space())
        if self._settings.gamg:  # It would keep this design's interpolation.
            self._solver = self._new_solver()
        return self._u.copy(deepcopy=True)

    def _new_solver(self) -> NonlinearVariationalSolver:
        kind = LinearVariationalSolver if self._settings.linear else NonlinearVariationalSolver
        return kind(self._problem, **self._settings.keywords())
