"""The constraints that are not linear, as functions of the controls' array beside j."""

from __future__ import annotations

import functools
from collections.abc import Collection

import numpy as np

from ..algebra.parallel import Array
from ..design.controls import Controls
from ..tape.objective import Objective
from .constraints import ConstraintTable, Entry


class Nonlinear(ConstraintTable):
    """Each excess must be at most zero, or zero.

    A failed solve gives None, and j holds the reason.
    """

    def __init__(self, j: Objective, entries: list[Entry]) -> None:
        super().__init__(entries)
        self._j, self.entries = j, entries
        self._taped = {e.number: _follower(j, e) for e in entries if not e.formula}
        #: Whether any is a formula, which no tape vouches for.
        self.has_formulas = len(self._taped) < len(entries)
        self._known: tuple[tuple[int, bool], Array, Array] | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def excess(self, w: Array) -> Array | None:
        """Call it after j's value at w, whose replay serves the functionals on j's tape."""
        j, known = self._j, self._known
        key = j.epoch, j.cells is None
        if known and not j.team.any(known[0] != key or not np.array_equal(known[1], w)):
            return known[2]
        values = self._each("forward", w)
        if values is None:
            return None
        self._known = (
            (j.epoch, j.cells is None),
            w,
            self.signs * (np.concatenate([[], *values]) - self.limits),
        )
        return self._known[2]

    def gradients(self, w: Array, idle: Collection[int] = ()) -> Array | None:
        """Those of the excesses, as rows. The limits with the `idle` numbers get zeros."""
        rows = self._each("adjoint", w, idle)
        return None if rows is None else self.signs[:, None] * np.vstack(rows)

    def values(self, excess: Array) -> Array:
        return self.limits + self.signs * excess

    def _each(self, kind: str, w: Array, idle: Collection[int] = ()) -> list[Array] | None:
        j, found = self._j, []
        for entry in self.entries:
            if formula := entry.formula:
                call = formula.value if kind == "forward" else formula.jacobian
                part = j.team.agree(j.attempt(kind, functools.partial(call, w), counted=False))
            elif entry.number in idle:
                part = 0 * w
            else:
                own = self._taped[entry.number]
                part = own.value(w) if kind == "forward" else own.derivative(w)
            if part is None:
                j.failure = f"in constraint {entry.number}, {j.failure}"
                return None
            found.append(np.atleast_1d(part))
        return found


def _follower(j: Objective, entry: Entry) -> Objective:
    follower = Objective(
        entry.constraint.rf, Controls(entry.constraint.rf), j.team, 1.0, 1.0, leader=j
    )
    if not follower.depends_on_control():
        raise ValueError(
            f"Constraint {entry.number}, {entry.constraint!r}, does not depend on the control. "
            "Assemble it while the tape records, after Control(w), and do not call "
            "optimize_tape(), which drops it from a shared tape."
        )
    return follower
