"""What the fast replay keeps from one design to the next, within its bounds on memory."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import numpy as np
from petsc4py import PETSc

from ...algebra.parallel import Ranks
from .forms import LeftToPyadjoint

#: A further solver is kept only while those before it hold less than this on each rank, in bytes.
MEMORY = 2**30
#: Each counts as at least this share, since MPI has only so many communicators for them.
LEAST_SHARE = 1 / 64
#: The most forms of different structure that are kept. The steps of a time loop share theirs.
MOST_FORMS = 256
#: For the estimate: the bytes for each entry of a factor, and for all else of each unknown.
ENTRY_BYTES, UNKNOWN_BYTES = 12, 2048


class Solver(Protocol):
    #: What `memory_of` gives, once it has solved.
    memory: float


T = TypeVar("T")
S = TypeVar("S", bound=Solver)


class Store:
    """`replay` numbers the evaluations: a solver that was last used in an earlier one is free."""

    def __init__(self) -> None:
        self.replay = 0
        #: Whether one of the user's solvers has claimed to converge, and had not.
        self.unsound = False
        #: The subset of cells that linear solves keep to, if any, and whether one could not.
        self.cells: Any = None
        self.needed_all_cells = False
        self._forms: dict[Hashable, Any] = {}
        #: For each solver, its key and the replay of its last use. The latest comes last.
        self._solvers: dict[Any, tuple[Hashable, int]] = {}

    def form(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._forms:
            if len(self._forms) >= MOST_FORMS:
                raise LeftToPyadjoint
            self._forms[key] = make()
        return self._forms[key]

    def solver(
        self,
        key: Hashable,
        make: Callable[[], S],
        fits: Callable[[S], bool] | None = None,
        ranks: Ranks | None = None,
    ) -> S:
        """One of this key that `fits` on all `ranks`, or else a free one, a new one or the oldest.

        Without `fits`, the key has one solver.
        """
        alike = [solver for solver, (own, _) in self._solvers.items() if own == key]
        fitting = alike
        if fits and ranks and alike:
            misfits = ranks.add(np.array([float(not fits(solver)) for solver in alike]))
            fitting = [solver for solver, count in zip(alike, misfits, strict=True) if not count]
        choices = fitting or [solver for solver in alike if self._solvers[solver][1] < self.replay]
        if not choices:
            choices = [make()] if self._has_room() else alike
        if not choices:
            raise LeftToPyadjoint
        self._solvers.pop(choices[0], None)
        self._solvers[choices[0]] = key, self.replay
        return choices[0]

    def drop_solvers(self) -> None:
        self._solvers.clear()

    def _has_room(self) -> bool:
        return sum(max(solver.memory / MEMORY, LEAST_SHARE) for solver in self._solvers) < 1


def memory_of(ksp: PETSc.KSP, space: Any) -> float:
    """An estimate of the bytes that a solver holds on each rank. It is the same on all."""
    entries = 0.0
    if ksp.pc.getType() in ("lu", "cholesky"):
        with suppress(PETSc.Error):  # Some packages do not say.
            entries = ksp.pc.getFactorMatrix().getInfo()["nz_used"]
    entries = Ranks(space.comm).max(np.array(entries))
    return (ENTRY_BYTES * entries + UNKNOWN_BYTES * space.dim()) / space.comm.size
