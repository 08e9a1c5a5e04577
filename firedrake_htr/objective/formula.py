"""A constraint that takes no replay, as a function of the controls' array."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import ufl
from firedrake import Cofunction, Constant, Function, assemble, derivative
from pyadjoint.enlisting import Enlist

from ..algebra.parallel import Array, Ranks
from ..design.controls import Controls
from ..tape.control_array import some_unused


class Formula(Protocol):
    """Values that must be at least zero, or zero, and a row of derivatives for each."""

    def value(self, w: Array) -> Array: ...

    def jacobian(self, w: Array) -> Array: ...


class OwnClass:
    """It may be written on a list of Functions, or on the whole array that SciPy passes."""

    def __init__(self, constraint: Any, number: int, controls: Controls) -> None:
        self._constraint, self._number, self._controls = constraint, number, controls
        self._ranks = Ranks(controls.space.comm)

    def value(self, w: Array) -> Array:
        return self._value(w, self._on_arrays)

    def jacobian(self, w: Array) -> Array:
        return self._jacobian(w, self._on_arrays)

    @cached_property
    def _on_arrays(self) -> bool:
        """Nothing in pyadjoint's classes says which it is, so both are tried."""
        faults, w = [], self._controls.start()
        w[: self._controls.binary] = 0.5
        for on_arrays in (False, True):
            error = None
            try:
                values, rows = len(self._value(w, on_arrays)), len(self._jacobian(w, on_arrays))
                if values != rows:
                    raise ValueError(f"its function has {values} value(s), its jacobian {rows}")
            except Exception as caught:
                error = caught
            if not (error := self._ranks.first(error)):
                return on_arrays
            faults.append(f"{type(error).__name__}: {error}")
        raise TypeError(
            f"Constraint {self._number} works neither on a list of Functions ({faults[0]}) nor "
            f"on an array of all the controls' values ({faults[1]}). Its function must return "
            "numbers, and its jacobian the controls' Cofunctions or an array for each of them."
        ) from error

    @cached_property
    def _places(self) -> tuple[Any, int]:
        """Where this rank's values are in the whole array, and that array's length."""
        controls, comm = self._controls, self._ranks.comm
        places, length = np.empty(controls.size, np.intp), 0
        first = sum(comm.allgather(controls.space.dof_dset.size)[: comm.rank])
        for k, part in enumerate(controls.parts):
            scalar = k in controls.scalars
            places[part] = length + (0 if scalar else first + np.arange(len(places[part])))
            length += 1 if scalar else controls.space.dim()
        return places, length

    def _argument(self, w: Array, on_arrays: bool) -> Any:
        if not on_arrays:
            return self._controls.made(w)
        whole = np.empty(self._places[1])
        for places, values in self._ranks.comm.allgather((self._places[0], w)):
            whole[places] = values
        return whole

    def _value(self, w: Array, on_arrays: bool) -> Array:
        parts = _flattened(self._constraint.function(self._argument(w, on_arrays)))
        parts = [p.dat.data_ro if isinstance(p, Constant | Function) else p for p in parts]
        return np.concatenate([np.array(part, dtype=float).reshape(-1) for part in parts])

    def _jacobian(self, w: Array, on_arrays: bool) -> Array:
        found = self._constraint.jacobian(self._argument(w, on_arrays))
        parts, count = _flattened(found), len(self._controls)
        if all(isinstance(part, Cofunction) for part in parts):
            rows = [parts[k : k + count] for k in range(0, len(parts), count)]
            return np.array([self._controls.flat(row) for row in rows])
        if any(isinstance(part, Function) for part in parts):
            raise TypeError("its jacobian returns a Function, and not a Cofunction")
        whole = np.array(found.toarray() if scipy.sparse.issparse(found) else found, dtype=float)
        places, length = self._places
        if not whole.size or whole.size % length:
            raise ValueError(f"its jacobian has {whole.size} entries, for {length} values")
        return whole.reshape(-1, length)[:, places]


class Form:
    """One of Firedrake's UFL constraints. It follows every control that is in its form."""

    def __init__(self, constraint: Any, number: int, controls: Controls) -> None:
        held = set(constraint.form.coefficients())
        own = [
            f for f in controls.functions if f.function_space() == constraint.V and f not in held
        ]
        if not own:
            raise ValueError(f"Constraint {number} is on another control: pass it rf's Control.")
        if len(own) > 1:
            raise ValueError(
                f"Constraint {number} could be on any of {len(own)} controls, since Firedrake's "
                "UFL constraints do not keep theirs. While the tape records, write it as "
                "firedrake_htr.AtMost(ReducedFunctional(assemble(w * dx), controls), budget)."
            )
        self._controls, self.copies = controls, controls.made(controls.start())
        copies = dict(zip(controls.functions, self.copies, strict=True))
        self.form = ufl.replace(constraint.form, {**copies, constraint.u: copies[own[0]]})
        self._slopes = [
            derivative(self.form, f) if f in self.form.coefficients() else None for f in self.copies
        ]

    def value(self, w: Array) -> Array:
        self._assign(w)
        return np.array([assemble(self.form)], dtype=float)

    def jacobian(self, w: Array) -> Array:
        self._assign(w)
        slopes = [None if form is None else assemble(form) for form in self._slopes]
        return self._controls.flat(slopes)[None]

    def _assign(self, w: Array) -> None:
        for copy, part in zip(self.copies, self._controls.parts, strict=True):
            copy.dat.data_wo[:] = w[part]


class Assembled:
    """A limit whose functional solves nothing. Its own `blocks` run, and the tape is put back."""

    def __init__(self, limit: Any, blocks: list[Any], controls: Controls) -> None:
        self._limit, self._rf, self._blocks, self._controls = limit, limit.rf, blocks, controls

    def value(self, w: Array) -> Array:
        with self._at(w):
            value = self._rf.scale * self._rf.functional.block_variable.saved_output
        return np.array([self._limit.sign * (self._limit.limit - value)], dtype=float)

    def jacobian(self, w: Array) -> Array:
        with self._at(w), some_unused():
            return -self._limit.sign * self._controls.flat(Enlist(self._rf.derivative()))[None]

    @contextmanager
    def _at(self, w: Array) -> Iterator[None]:
        variables = [control.block_variable for control in self._rf.controls]
        variables += [variable for block in self._blocks for variable in block.get_outputs()]
        kept = [variable.checkpoint for variable in variables]
        try:
            for control, value in zip(self._rf.controls, self._controls.made(w), strict=True):
                control.update(value)
            with self._rf.marked_controls():
                for block in self._blocks:
                    block.recompute()
            yield
        finally:
            for variable, checkpoint in zip(variables, kept, strict=True):
                variable.checkpoint = checkpoint


def _flattened(nested: Any) -> list[Any]:
    if isinstance(nested, list | tuple):
        return [item for part in nested for item in _flattened(part)]
    return [nested]
