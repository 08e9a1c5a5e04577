"""The values of a functional's controls as one array."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array


class ControlArray:
    """It has `size` of this rank's values, and `parts` says where each control's are."""

    def __init__(self, controls: list[Any], parts: list[slice], size: int) -> None:
        self.controls, self.parts, self.size = controls, parts, size
        self.functions = [control.control for control in controls]

    def __len__(self) -> int:
        return len(self.controls)

    def flat(self, functions: Sequence[Any]) -> Array:
        """The values of a Function or a Cofunction for each control. None stands for zero."""
        values = np.zeros(self.size)
        for part, function in zip(self.parts, functions, strict=True):
            if function is not None:
                values[part] = function.dat.data_ro.ravel()
        return values

    def made(self, values: Array, name: str | None = None) -> list[Function]:
        """A new Function for each control."""
        functions = []
        for k, (part, like) in enumerate(zip(self.parts, self.functions, strict=True)):
            numbered = name and name + str(k) * (len(self) > 1)
            functions.append(Function(like.function_space(), name=numbered))
            functions[-1].dat.data_wo.reshape(-1)[:] = values[part]
        return functions

    def returned(self, values: Array, name: str | None = "design") -> Any:
        """As pyadjoint returns them: one Function, or a list of several."""
        functions = self.made(values, name)
        return functions if len(self) > 1 else functions[0]

    def start(self) -> Array:
        """Their values on the tape, where every pyadjoint optimiser starts."""
        return self.flat([control.tape_value() for control in self.controls])


@contextmanager
def some_unused() -> Iterator[None]:
    """pyadjoint logs each derivative in a control that a functional does not hold."""

    def keep(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("Adjoint value is None")

    logging.root.addFilter(keep)
    try:
        yield
    finally:
        logging.root.removeFilter(keep)
