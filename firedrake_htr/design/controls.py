"""The user's controls, checked: the binary fields and the scalars."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function
from pyop2 import op2

from ..algebra.parallel import Array
from ..tape.control_array import ControlArray

REMEDY = (
    'Make the control w = Function(FunctionSpace(mesh, "CG", 1)), or "DG", 0. If the PDE needs it '
    "in another space, interpolate it there after Control(w), while the tape is recording."
)
FOR_SCALARS = 'Write a scalar control as Function(FunctionSpace(mesh, "R", 0)).'


class Controls(ControlArray):
    """The array has this rank's values of the binary fields, interleaved, and then the scalars."""

    def __init__(self, rf: Any) -> None:
        if not getattr(rf, "scatter_control", True):
            raise ValueError("An ensemble's members must share the controls: scatter_control=True.")
        if not isinstance(getattr(rf, "functional", 0.0), float):
            raise ValueError("The functional must be one number, such as assemble(form) returns.")
        functions = [control.control for control in rf.controls]
        if len(set(map(id, functions))) < len(functions):
            raise ValueError("The list of controls has one Function twice. Name each once.")
        kinds = [_kind(function) for function in functions]
        fields = [k for k, kind in enumerate(kinds) if kind != "scalar"]
        if not fields:
            raise ValueError(f"Every control is in the Real space, and none is binary. {REMEDY}")
        #: That of the binary fields, and whether it has a value in each cell.
        self.space, self.cellwise = functions[fields[0]].function_space(), "cells" in kinds
        if any(functions[k].function_space() != self.space for k in fields):
            raise ValueError(
                "The binary controls are in different spaces. Make them all in one, and "
                "interpolate any that the PDE needs in another while the tape is recording."
            )
        #: The number of binary fields, and that of their values in the array.
        self.count, self.binary = len(fields), len(fields) * self.space.dof_dset.size
        #: The places of the scalars in the user's list.
        self.scalars = [k for k, kind in enumerate(kinds) if kind == "scalar"]
        parts = {k: slice(n, self.binary, self.count) for n, k in enumerate(fields)}
        parts |= {k: slice(n, n + 1) for n, k in enumerate(self.scalars, start=self.binary)}
        places = [parts[k] for k in range(len(kinds))]
        super().__init__(list(rf.controls), places, self.binary + len(self.scalars))

    def cells_above(self, values: Array, level: float) -> op2.Subset:
        """This rank's cells in which a binary field of this array exceeds the level."""
        highest = Function(self.space)
        highest.dat.data_wo[:] = values[: self.binary].reshape(-1, self.count).max(axis=1)
        corners = highest.dat.data_ro_with_halos[highest.cell_node_map().values]
        return op2.Subset(self.space.mesh().cell_set, np.flatnonzero((corners > level).any(axis=1)))


def _kind(control: Any) -> str:
    if not isinstance(control, Function):
        raise ValueError(f"A control is of type {type(control).__name__}. {FOR_SCALARS} {REMEDY}")
    space = control.function_space()
    element = space.ufl_element()
    if len(space) > 1 or space.value_shape:
        raise ValueError(
            f"A control is a {'mixed' if len(space) > 1 else 'vector'} Function. Give a list of "
            f"controls, with a scalar Function for each component. {REMEDY}"
        )
    if np.iscomplexobj(control.dat.data_ro):
        raise ValueError("HomotopyTR needs a Firedrake that was built for real numbers.")
    if element.family() == "Real":
        return "scalar"
    if space.finat_element.space_dimension() == 1 and element.family() != "Quadrature":
        return "cells"
    for dim, entities in space.finat_element.entity_dofs().items():
        if {len(on) for on in entities.values()} != {int(not np.sum(dim))}:
            found = f"{element.family()} of degree {element.degree()}"
            raise ValueError(f"A control is {found}, and neither CG1 nor DG0. {REMEDY}")
    return "nodes"
