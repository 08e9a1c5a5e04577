"""The user's problem, checked and in the form that a run works on."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from pyadjoint.optimization.optimization_problem import MaximizationProblem

from ..algebra.parallel import Array, Ranks, Team
from ..design.controls import Controls
from ..design.kept import Kept
from ..limits import Limit
from ..objective.constraints import ConstraintTable, Entry, constraint_list, entries_of, linear_rows
from ..objective.nonlinear import Nonlinear
from ..options import Options
from ..tape.objective import Objective, ensemble_of, unwrapped
from .bounds import bound_arrays


@dataclass(frozen=True, eq=False)
class Problem:
    """`start`, `lower` and `upper` are of the controls' array, and `entries` are the constraints.

    The start has the controls' values on the tape, before any constraint has replayed it.
    """

    j: Objective
    start: Array
    lower: Array
    upper: Array
    entries: list[Entry]
    nonlinear: Nonlinear
    given_bounds: Any
    exclusive: bool
    kept: Kept

    @property
    def controls(self) -> Controls:
        return self.j.controls

    def in_order(self, linear: Array, nonlinear: Array) -> list[float]:
        """A number for each constraint's value, from those of the two kinds."""
        return ConstraintTable(self.entries).in_order(linear, nonlinear).tolist()

    def values(self, controls: Array, excess: Array) -> list[float]:
        """The constraints' values at the controls' array, given the nonlinear ones' excesses."""
        add, linear = self.j.team.mesh.add, [np.zeros(0)]
        for entry in self.entries:
            if entry.affine:
                c, given = add(entry.affine[0] @ controls[: self.controls.binary]), entry.constraint
                c = c + entry.affine[1]
                linear.append(given.limit - given.sign * c if isinstance(given, Limit) else c)
        return self.in_order(np.concatenate(linear), self.nonlinear.values(excess))

    def warn_if_changed(self) -> None:
        """The bounds and the linear constraints are read once, so a callback cannot change them."""
        linear, size = [e.constraint for e in self.entries if e.affine], self.controls.binary
        then = [self.lower, self.upper, *linear_rows(self.entries, size)]
        try:
            now = [
                *self.kept.bounds(*bound_arrays(self.controls, self.given_bounds, self.exclusive)),
                *linear_rows(entries_of(self.j, linear), size),
            ]
            changed = not all(np.allclose(*pair, 1e-9, 0) for pair in zip(then, now, strict=True))
        except ValueError:
            changed = True
        if self.j.team.mesh.any(changed):
            warnings.warn(
                "The bounds or the constraints changed during the run, and the design is for those "
                "that it began with. Call minimize again: it starts from this design.",
                stacklevel=2,
            )


def checked_options(parameters: Any, callback: Any) -> Options:
    if callback is not None and not callable(callback):
        raise TypeError("The callback must be a function that takes one Iteration.")
    return Options.parse(parameters)


def controls_of(problem: Any) -> Controls:
    return Controls(unwrapped(problem.reduced_functional))


def team_of(problem: Any) -> Team:
    """The ranks of the mesh, and of the ensemble that j or a limit is spread over."""
    members = [found.ensemble_comm for rf in _functionals(problem) if (found := ensemble_of(rf))]
    return Team(controls_of(problem).space.comm, members[0] if members else MPI.COMM_SELF)


def _functionals(problem: Any) -> list[Any]:
    """j, and those of the limits."""
    limits = [item for item in constraint_list(problem.constraints) if isinstance(item, Limit)]
    return [unwrapped(problem.reduced_functional), *(limit.rf for limit in limits)]


def checked_problem(problem: Any, team: Team, scale: float, given: Options) -> Problem:
    rf, *limits = _functionals(problem)
    sense = -1.0 if isinstance(problem, MaximizationProblem) else 1.0
    j = Objective(rf, Controls(rf), team, scale, sense, limits=limits)
    controls = j.controls
    exclusive = given.exclusive and controls.count > 1
    start = _checked_start(team.mesh, controls.start(), controls.binary)
    kept = Kept.of(controls, given.solid or [], given.void or [], exclusive)
    bounds = kept.bounds(*bound_arrays(controls, problem.bounds, exclusive))
    start = kept.bounds(start, start)[0]
    entries = entries_of(j, problem.constraints)
    nonlinear = Nonlinear(j, [entry for entry in entries if not entry.affine])
    for k in range(len(controls)):
        if not j.uses(k) and not nonlinear.has_formulas:
            raise ValueError(
                f"j does not depend on {f'control {k + 1}' if len(controls) > 1 else 'the control'}"
                ". Call continue_annotation() before the PDE is solved, and make Control(w) of "
                "the Function in the PDE, with no assignment to w between the PDE and Control(w)."
            )
    return Problem(j, start, *bounds, entries, nonlinear, problem.bounds, exclusive, kept)


def _checked_start(ranks: Ranks, values: Array, binary: int) -> Array:
    remedy = "The start is the control's value on the tape: set it before taping, or call rf(w0)."
    if bad := ranks.count(~np.isfinite(values)):
        raise ValueError(f"The start has NaN or infinity at {bad} nodes. {remedy}")
    w = values[:binary]
    low, high = ranks.min(w), ranks.max(w, -np.inf)
    if low < -1e-10 or high > 1 + 1e-10:
        raise ValueError(
            f"The start ranges from {low:.6g} to {high:.6g}, outside [0, 1]. {remedy} "
            "Use interpolate, not project, which overshoots."
        )
    return np.append(np.clip(w, 0, 1), values[binary:])
