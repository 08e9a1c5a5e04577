"""The user's functional as a function of the controls' array."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Cofunction
from firedrake.adjoint import EnsembleReducedFunctional
from pyadjoint import ReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from ..algebra.parallel import Array, Team
from .control_array import some_unused
from .failures import SolveFailed, naming_failures
from .fast.replay import FastReplay
from .internals.repairs import faithful, renew_solvers, serve_several
from .mending import mend
from .parameters import JointParameters, Parameters, solves_nothing

#: The largest derivative that counts as finite, over the size of j.
STEEPEST = 1e25


def unwrapped(rf: Any) -> Any:
    """The functional inside pyadjoint's NumPy wrapper, which would gather every vector."""
    while isinstance(rf, ReducedFunctionalNumPy):
        rf = rf.rf
    return rf


def unread_scale(rf: Any) -> float:
    """The scale of `minimize` or `maximize`, where it landed on an attribute that nothing reads."""
    while isinstance(rf, ReducedFunctionalNumPy):
        if "scale" in vars(rf):
            return float(rf.scale)
        rf = rf.rf
    return 1.0 if isinstance(rf, ReducedFunctional) else float(rf.scale)


def ensemble_of(rf: Any) -> Any:
    return rf.ensemble if isinstance(rf, EnsembleReducedFunctional) else None


def local_part(rf: Any) -> Any:
    """This member's part of an ensemble's functional, and else the functional itself."""
    return getattr(rf, "local_reduced_functional", rf)


class Objective:
    """sense × scale × rf, to be minimised. A failed solve gives None, and leaves no trace.

    The functional of a constraint has j as its `leader`, which keeps the books for both.
    """

    def __init__(
        self,
        rf: Any,
        controls: Any,
        team: Team,
        scale: float,
        sense: float,
        leader: Objective | None = None,
        limits: Sequence[Any] = (),
    ) -> None:
        """`controls` is a `ControlArray` of rf's. `limits` are the functionals of the
        constraints, whose tapes are mended with j's."""
        self.rf, self.team, self.factor, self.sense = rf, team, sense * scale, sense
        self._local = local_part(rf)
        self.controls = controls
        if not leader:
            with team.together():
                mend([local_part(each) for each in (rf, *limits)], team.mesh)
        self._tape = getattr(self._local, "tape", None)
        self.own = Parameters(self._local, team)
        self._leader = leader or self
        #: Itself, and its followers.
        self.functionals = [self]
        #: Its own and its followers'.
        self.parameters = JointParameters([self.own])
        #: The share of j that the solvers' settings leave open.
        self.tolerance = team.members.max(np.array(self.own.tolerance))
        #: Where the tape was last evaluated, j there, and the tape's count of replays then.
        self._at: Array | None = None
        self._j, self._replay = 0.0, 0
        #: The subset of cells that linear solves now keep to, and whether there was one then.
        self.cells: Any = None
        self._was_partial = False
        #: The leader's serves all. Without one, pyadjoint replays every block.
        self.fast: FastReplay | None = None
        #: It rises whenever values that were had at a design may no longer hold.
        self.epoch = 0
        #: Why the latest failed solve failed.
        self.failure = ""
        self.counts = {"forward": 0, "adjoint": 0, "failed": 0}
        self.times = {"forward": 0.0, "adjoint": 0.0}
        if leader:
            if any(other._tape is self._tape for other in leader.functionals):
                serve_several(self._tape)
            leader.functionals.append(self)
            leader.parameters.members.append(self.own)
            leader.tolerance = max(leader.tolerance, self.tolerance)

    @cached_property
    def is_explicit(self) -> bool:
        """Whether it takes no PDE solve, as a volume does not."""
        return self._tape is not None and solves_nothing(self.own.blocks)

    @property
    def blocks(self) -> list[Any]:
        """Its own and its followers', each in an order in which they can be computed."""
        return [block for each in self.functionals for block in each.own.blocks]

    def depends_on_control(self, *variables: Any, default: bool = True) -> bool:
        """Whether the tape leads from a control to any of these, or by `default` to j."""
        return self._depends(self.controls.controls, variables, default)

    def uses(self, k: int) -> bool:
        """Whether j depends on control k. Of several controls, a limit's functional may instead."""
        users = self.functionals if len(self.controls) > 1 else [self]
        return any([each._depends([each.controls.controls[k]], (), True) for each in users])

    def _depends(self, controls: list[Any], variables: Any, default: bool) -> bool:
        if self._tape is None:
            return default and not variables
        with self._tape.marked_control_dependents(controls):
            targets = variables or [self._local.functional] * default
            return self.team.any(any(v.block_variable.is_control_dependent for v in targets))

    def value(self, w: Array) -> float | None:
        if self._is_at(w):
            return self._j
        self._at = None
        if any(other._serves(self) and other._is_at(w) for other in self._leader.functionals):
            j = self.attempt("forward", self._read, counted=False)
        else:
            j = self.attempt("forward", lambda: self._evaluate(w), self._counts("forward"))
        if (j := self.team.agree(j)) is not None:
            self._at, self._j, self._replay = w, j, self._replays()
            self._was_partial = self._leader.cells is not None
        return j

    def derivative(self, w: Array) -> Array | None:
        # pyadjoint differentiates at the last point evaluated, which may be a rejected one.
        if self.value(w) is None:
            return None
        return self.team.agree(self.attempt("adjoint", self._derivative, self._counts("adjoint")))

    @contextmanager
    def solving_on(self, cells: Any) -> Iterator[None]:
        """Within it, linear solves keep to this subset, if any. Each design must have its own."""
        self.cells = cells
        try:
            yield
        finally:
            self.cells = None

    def changed_by(self, action: Callable[[], object]) -> bool:
        """Run the user's code, and tell whether it changed j. That takes no solve."""
        replays = [each._replays() for each in self.functionals]
        self.parameters.watch()
        action()
        changed = self.parameters.changed()
        if changed or self.team.any([each._replays() for each in self.functionals] != replays):
            self.forget()
        return changed

    def check_again(self) -> None:
        """Have pyadjoint's own replay give the next value, and compare the fast one with it."""
        if self.fast:
            self.fast.check_again()
            self.forget()

    @property
    def failed_checks(self) -> int:
        """How many blocks' fast replays have proved wrong, on any rank."""
        return int(self.team.members.add(self.fast.given_back)) if self.fast else 0

    @property
    def has_an_unsound_solver(self) -> bool:
        return self.team.any(self.fast and self.fast.store.unsound)

    def forget(self) -> None:
        """Hold no value of any functional for known."""
        self._leader.epoch += 1
        for each in self._leader.functionals:
            each._at = None

    def _replays(self) -> int:
        return self._tape.recompute_count if self._tape else 0

    def _is_at(self, w: Array) -> bool:
        """Whether the tape holds this functional at w. Others may have replayed it since."""
        here = self._at is not None and np.array_equal(self._at, w)
        here = here and self._was_partial == (self._leader.cells is not None)
        if here and self._tape and self._replays() != self._replay:
            # Under a checkpoint schedule, a replay prepares the adjoint of one functional.
            scheduled = self._tape._checkpoint_manager is not None
            here = not scheduled and np.array_equal(self.controls.start(), w)
        return not self.team.any(not here)

    def _serves(self, other: Objective) -> bool:
        """Whether a replay for this functional evaluates the other too."""
        return (
            other is not self
            and type(other.rf) is ReducedFunctional
            and self._tape is other._tape
            and other.rf.tape._checkpoint_manager is None
            and self.own.controls == other.own.controls
        )

    def _counts(self, kind: str) -> bool:
        """Among several functionals, only those that solve something count as solves."""
        if len(self._leader.functionals) == 1 or not self.is_explicit:
            return True
        if kind == "forward" and self is self._leader:
            every = self.functionals
            return any(map(self._serves, every)) or all(each.is_explicit for each in every)
        return False

    def _evaluate(self, w: Array) -> float:
        return self.factor * float(self.rf(self.controls.returned(w, None)))

    def _read(self) -> float:
        value = self.rf.scale * self.rf.functional.block_variable.saved_output
        controls = self.rf.controls
        self.rf.eval_cb_post(value, controls.delist([each.tape_value() for each in controls]))
        return self.factor * float(value)

    def _derivative(self) -> Array:
        with some_unused():
            dj = self.rf.derivative()
        slopes = dj if isinstance(dj, list | tuple) else [dj]
        if other := [type(slope) for slope in slopes if not isinstance(slope, Cofunction)]:
            raise TypeError(
                f"rf.derivative() returned a {other[0].__name__}, and HomotopyTR needs the "
                "assembled derivative, a Cofunction. Remove any Riesz map from derivative_cb_post."
            )
        return self.factor * self.controls.flat(slopes)

    def attempt(self, kind: str, replay: Callable[[], Any], counted: bool) -> Any:
        """What a "forward" or "adjoint" computation on the tape gives, or None if it fails."""
        books, began = self._leader, time.perf_counter()
        books.counts[kind] += counted
        try:
            with self.team.together(), naming_failures(), self._on_own_tape(kind):
                result = replay()
            # A root's slope at zero is made finite, but stays beyond any that j could have.
            most = STEEPEST * abs(self._j) if replay == self._derivative and self._j else np.inf
            if not self.team.any(not (np.abs(result) < most).all()):
                return result
            books.failure = f"the {kind} solve gave NaN or infinity"
            if kind == "adjoint":
                books.failure += (
                    ", as the slope of sqrt(w) is at w = 0 unless a power makes up for the root"
                )
        except SolveFailed as error:
            if not self.team.intact:
                raise
            books.failure = f"the {kind} solve raised {error}"
        finally:
            books.times[kind] += time.perf_counter() - began
        books.counts["failed"] += 1
        self.forget()
        renew_solvers(self._tape)
        return None

    def _replaying_fast(self, kind: str) -> AbstractContextManager[None]:
        fast, tolerance = self._leader.fast, self.own.tolerance
        return (
            fast.of(self._tape, tolerance, kind == "forward", self._leader.cells)
            if fast
            else nullcontext()
        )

    @contextmanager
    def _on_own_tape(self, kind: str) -> Iterator[None]:
        kept = [function.dat.data_ro.copy() for function in self.controls.functions]
        if self._local is not self.rf:
            self.rf.local_reduced_functional = _Member(self._local, self.team)
        try:
            with self._replaying_fast(kind), faithful(self._tape):
                yield
        finally:
            # An adjoint solver whose operator holds the control writes into the caller's Function.
            for function, values in zip(self.controls.functions, kept, strict=True):
                function.dat.data_wo[:] = values
            if self._local is not self.rf:
                self.rf.local_reduced_functional = self._local


class _Member:
    """One load case, which shares a failure before the ensemble waits for its value."""

    def __init__(self, rf: Any, team: Team) -> None:
        self._rf, self._team = rf, team

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rf, name)

    def __call__(self, values: Any) -> Any:
        with self._team.together(), naming_failures():
            return self._rf(values)

    def derivative(self, **keywords: Any) -> Any:
        with self._team.together(), naming_failures():
            return self._rf.derivative(**keywords)
