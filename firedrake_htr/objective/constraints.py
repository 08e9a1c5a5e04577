"""The user's constraints, sorted into the rows of a matrix and the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.adjoint.ufl_constraints import UFLConstraint
from pyadjoint import EqualityConstraint, InequalityConstraint, ReducedFunctional
from pyadjoint.optimization.constraints import MergedConstraints

from ..algebra.parallel import Array, Mask, Ranks
from ..design.controls import Controls
from ..limits import Limit
from ..tape.failures import SolveFailed, naming_failures
from ..tape.graph import blocks_of
from ..tape.objective import Objective
from ..tape.parameters import solves_nothing
from .formula import Assembled, Form, Formula, OwnClass


@dataclass(frozen=True, eq=False)
class Entry:
    """A constraint with `size` values. A `Limit` has no formula."""

    number: int
    constraint: Any
    formula: Formula | None
    size: int = 1
    #: A and b, if its values are Aw + b.
    affine: tuple[Array, Array] | None = None

    @property
    def equality(self) -> list[bool]:
        return [isinstance(self.constraint, EqualityConstraint)] * self.size


class ConstraintTable:
    """A row for each value of some constraints. Its excess is sign × (value − limit).

    Attributes:
        numbers: that of each one's constraint in the user's list.
        linear: whether it is, and so takes no solve.
    """

    def __init__(self, entries: list[Entry]) -> None:
        rows = [entry for entry in entries for _ in range(entry.size)]
        self.numbers = [entry.number for entry in rows]
        self.limits = np.array([0.0 if e.formula else e.constraint.limit for e in rows])
        self.signs = np.array([-1.0 if e.formula else e.constraint.sign for e in rows])
        self.equality = np.array([flag for entry in entries for flag in entry.equality], bool)
        self.linear = np.array([entry.affine is not None for entry in rows], bool)

    def missed(self, excess: Array) -> Array:
        """By how much each is."""
        return np.where(self.equality, np.abs(excess), np.maximum(excess, 0))

    def in_order(self, linear: Array, nonlinear: Array) -> Array:
        """A number for each row, from those of the two kinds."""
        found = np.empty(len(self.numbers))
        found[self.linear], found[~self.linear] = linear, nonlinear
        return found

    def fault(self, row: int | np.integer, value: float, where: str = "") -> str:
        side = "" if self.equality[row] else "at most " if self.signs[row] > 0 else "at least "
        found = f"constraint {self.numbers[row]} is {value:.6g}{where}"
        return f"{found} and should be {side}{self.limits[row]:.6g}"


def constraint_list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, MergedConstraints | list | tuple):
        return [item for part in constraints for item in constraint_list(part)]
    if not isinstance(constraints, EqualityConstraint | InequalityConstraint):
        raise TypeError(
            f"A constraint cannot be a {type(constraints).__name__}. Write it as "
            "UFLInequalityConstraint((0.4 - w) * dx, control), which means form ≥ 0, as a "
            "UFLEqualityConstraint, or as firedrake_htr.AtMost(rf, limit)."
        )
    return [constraints]


def entries_of(j: Objective, constraints: Any) -> list[Entry]:
    entries, controls = [], j.controls
    for number, constraint in enumerate(constraint_list(constraints), start=1):
        if isinstance(constraint, Limit):
            entries.append(_limit(number, constraint, controls))
            continue
        formula: Formula = OwnClass(constraint, number, controls)
        if type(constraint).function is UFLConstraint.function:
            formula = Form(constraint, number, controls)
            others = [c for c in formula.form.coefficients() if isinstance(c, Function)]
            if j.depends_on_control(*others, default=False):
                raise ValueError(
                    f"Constraint {number} contains a Function computed from the control, which a "
                    "UFL constraint does not follow. While the tape records, write "
                    "firedrake_htr.AtLeast(ReducedFunctional(assemble(form), control), 0)."
                )
        entries.append(_examined(Entry(number, constraint, formula), formula, controls))
    return entries


def linear_rows(entries: list[Entry], nodes: int) -> tuple[Array, Array, Mask]:
    """rows·w ≥ rhs, and which of them are equalities."""
    parts = [entry.affine for entry in entries if entry.affine]
    return (
        np.vstack([np.empty((0, nodes)), *(A for A, _ in parts)]),
        np.array([-offset for _, b in parts for offset in b]),
        np.array([flag for entry in entries if entry.affine for flag in entry.equality], bool),
    )


def _limit(number: int, limit: Limit, controls: Controls) -> Entry:
    """One that is linear, as a volume is, gets rows like any other."""
    entry, rf, name = Entry(number, limit, None), limit.rf, f"Constraint {number}, {limit!r},"
    if [id(control.control) for control in rf.controls] != list(map(id, controls.functions)):
        raise ValueError(f"{name} is on other controls than j: give its functional j's Controls.")
    if not isinstance(getattr(rf, "functional", 0.0), float):
        raise ValueError(f"{name} must be on one number, such as assemble(form) returns.")
    plain = type(rf) is ReducedFunctional and rf.tape._checkpoint_manager is None
    if not (plain and solves_nothing(blocks := blocks_of(rf))):
        return entry
    found = _examined(entry, Assembled(limit, blocks, controls), controls)
    return (
        found if found.affine and Ranks(controls.space.comm).count(found.affine[0] != 0) else entry
    )


def _examined(entry: Entry, formula: Formula, controls: Controls) -> Entry:
    """With its size, and with A and b if it is affine in the fields, and holds no scalar."""
    ranks, zero = Ranks(controls.space.comm), np.zeros(controls.binary)
    scalars = controls.start()[len(zero) :]
    centre = np.append(zero + 0.5, scalars)
    middle, rows = formula.value(centre), formula.jacobian(centre)
    entry, values = replace(entry, size=len(middle)), middle
    if rows[:, len(zero) :].any():
        return entry
    rows = rows[:, : len(zero)]
    scale = np.abs(middle) + ranks.add(np.abs(rows).sum(axis=1))
    # A grey design comes first, since a formula that solves a PDE may fail at the others.
    for w in (zero + 0.3, zero + 1, np.random.default_rng(0).random(len(zero)), zero):
        try:
            with naming_failures():
                values = formula.value(np.append(w, 1.1 * scalars + 0.1 * (scalars == 0)))
        except (SolveFailed, ArithmeticError):
            return entry
        miss = np.abs(values - middle - ranks.add(rows @ (w - 0.5)))
        if ranks.any(not (miss <= 1e-10 * scale).all()):
            return entry
    return replace(entry, affine=(rows, values))
