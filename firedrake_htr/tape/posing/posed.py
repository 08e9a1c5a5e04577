"""Functionals on a mesh that moves, as functions of its coordinates and of the scalar controls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from firedrake import Function
from pyadjoint import Control, ReducedFunctional

from ...algebra.parallel import Array, Team
from ..control_array import ControlArray, some_unused
from ..failures import SolveFailed, naming_failures
from ..fast.replay import FastReplay
from ..internals.repairs import faithful
from ..recording import own_tape


class Posed:
    """`record` tapes some numbers. A solve that fails raises `SolveFailed` on every rank.

    An array of its controls has this rank's coordinates, and then the `scalars`.
    """

    def __init__(
        self,
        mesh: Any,
        scalars: list[Function],
        record: Callable[[], list[Any]],
        team: Team,
        fast: bool,
    ) -> None:
        self._team, self._fast = team, FastReplay(checks=False) if fast else None
        positions = mesh.coordinates.copy(deepcopy=True)
        with own_tape() as self.tape:
            controls = [Control(each) for each in (positions, *scalars)]
            mesh.coordinates.assign(positions)
            self._functionals = [ReducedFunctional(number, controls) for number in record()]
        ends = positions.dat.data_ro.size + np.arange(len(scalars) + 1)
        parts = [slice(ends[0]), *(slice(end, end + 1) for end in ends[:-1])]
        self._controls = ControlArray(controls, parts, ends[-1])

    def __len__(self) -> int:
        return len(self._functionals)

    def close(self) -> None:
        if self._fast:
            self._fast.close()
        self.tape.clear_tape()

    def replay(self, controls: Array) -> Array:
        """Their values there."""
        if self._functionals:
            with self._on_the_tape(forward=True):
                self._functionals[0](self._controls.made(controls))
        return self.values()

    def values(self) -> Array:
        """As they are on the tape."""
        found = [rf.functional.block_variable.saved_output for rf in self._functionals]
        return self._finite(np.array(found, float))

    def derivative(self, number: int) -> Array:
        """That of one of them, where they were last replayed."""
        with self._on_the_tape(forward=False), some_unused():
            slopes = self._functionals[number].derivative()
        return self._finite(self._controls.flat(slopes))

    def _finite(self, values: Array) -> Array:
        if self._team.any(not np.isfinite(values).all()):
            raise SolveFailed("a solve gave NaN or infinity")
        return values

    @contextmanager
    def _on_the_tape(self, forward: bool) -> Iterator[None]:
        fast = self._fast.of(self.tape, 0.0, forward) if self._fast else nullcontext()
        with self._team.together(), naming_failures(), fast, faithful(self.tape):
            yield
