"""All that j depends on beside the control: the tape's Constants, its data and its forms."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Constant, DirichletBC
from firedrake.adjoint_utils.blocks import AssembleBlock, FunctionAssignBlock
from pyadjoint import Block
from pyadjoint.placeholder import Placeholder

from ..algebra.parallel import Team
from .digest import digest, is_small
from .graph import blocks_of
from .internals.forms import SYMBOLIC
from .notes import FIELDS, checksum, note_of, terminals
from .solver_settings import ROUNDING, accuracy_of


class Parameters:
    """Those of one member's functional. One without a tape has none that can be seen."""

    def __init__(self, rf: Any, team: Team) -> None:
        self.rf, self._team = rf, team
        self.tape: Any = getattr(rf, "tape", None)
        self.controls = {control.block_variable for control in rf.controls}
        self.blocks = blocks_of(rf)
        self._made = {variable for block in self.blocks for variable in block.get_outputs()}
        self._watched: tuple[list[Any], list[Any]] = ([], [])

    @cached_property
    def constants(self) -> list[Constant]:
        """In the order in which the script made them."""
        found = {c.count(): c for block in self.blocks for c in _constants_of(block)}
        return [found[count] for count in sorted(found)]

    @cached_property
    def data(self) -> list[Any]:
        """The variables, other than the control, that the tape takes as given."""
        found = dict.fromkeys(v for block in self.blocks for v in block.get_dependencies())
        given = [v for v in found if v not in self._made and v not in self.controls]
        return [v for v in given if isinstance(v.output, FIELDS | Constant | float)]

    @cached_property
    def boundary_data(self) -> list[Any]:
        """The variables of the Functions in Dirichlet values, which a replay may read live."""
        notes = [note_of(block) for block in self.blocks]
        held = {
            id(f) for n in notes for value in n.boundary_values for f in terminals(value, FIELDS)
        }
        found = dict.fromkeys(v for note in notes for v in note.fields if id(v.output) in held)
        return [v for v in found if v not in self._made and v not in self.controls]

    @cached_property
    def tolerance(self) -> float:
        """The relative change from one solve to the next that the solvers' settings allow."""
        return max(map(accuracy_of, self.blocks), default=ROUNDING)

    def watch(self) -> None:
        """Take note of the present values, for `changed`."""
        self._watched = [checksum(v.output) for v in self.data], self._on_tape()

    def changed(self) -> bool:
        """Whether j has changed since `watch`, by the values alone and with no solve.

        The tape has its own copy of each Function. A change of the user's is carried over to it.
        """
        live, taped = self._watched
        touched = [checksum(v.output) != then for v, then in zip(self.data, live, strict=True)]
        for variable, count in zip(self.data, self._team.mesh.add(np.array(touched)), strict=True):
            if count and variable is variable.output.block_variable:
                variable.save_output()
        return self._team.any(self._on_tape() != taped)

    def scalars(self) -> list[list[float]]:
        """The values of the Constants, and of the Functions in the Real space."""
        return [item.dat.data_ro.ravel().tolist() for item in self._small()]

    def restore(self, scalars: list[list[float]]) -> None:
        """Undo the differences from an earlier answer of `scalars`."""
        self.watch()
        for item, values in zip(self._small(), scalars, strict=True):
            item.dat.data[:] = np.reshape(values, item.dat.data_ro.shape)
        self.changed()

    def digest(self) -> list[float] | None:
        """Numbers that do not depend on the partition, and differ if the data or the forms do."""
        controls = [control.block_variable for control in self.rf.controls]
        data = list(dict.fromkeys([*self.data, *self.boundary_data]))
        return digest(self.blocks, controls, data, self.constants)

    def _small(self) -> list[Any]:
        return [*self.constants, *(v.output for v in self.data if is_small(v.output))]

    def _on_tape(self) -> list[Any]:
        # A checkpoint on disk is not read: it can only be replaced.
        held = (v.saved_output if isinstance(v, Placeholder) else v.checkpoint for v in self.data)
        live = (variable.output for variable in self.boundary_data)
        return [getattr(self.rf, "scale", 1.0), *map(checksum, [*self.constants, *held, *live])]


class JointParameters:
    """Those of j and of its constraints' functionals, as one."""

    def __init__(self, members: list[Parameters]) -> None:
        self.members = members

    def watch(self) -> None:
        for member in self.members:
            member.watch()

    def changed(self) -> bool:
        return any([member.changed() for member in self.members])

    def scalars(self) -> list[list[float]]:
        return [values for member in self.members for values in member.scalars()]

    def restore(self, scalars: list[list[float]]) -> None:
        for member in self.members:
            count = len(member.scalars())
            member.restore(scalars[:count])
            scalars = scalars[count:]

    def digest(self) -> list[float] | None:
        parts = [member.digest() for member in self.members]
        return None if None in parts else [x for part in parts for x in part or ()]


def solves_nothing(blocks: list[Block]) -> bool:
    return all(
        isinstance(block, AssembleBlock | FunctionAssignBlock)
        or type(block).__module__ == "pyadjoint.adjfloat"
        for block in blocks
    )


def _constants_of(block: Block) -> list[Constant]:
    """Those in its forms, which a replay reads as they are now, and not as they were taped."""
    inputs = [variable.output for variable in block.get_dependencies()]
    conditions = [v for v in block.get_dependencies() if isinstance(v.output, DirichletBC)]
    taped = [*inputs, *(v.checkpoint.output for v in conditions if v.checkpoint is not None)]
    items = [value for value in vars(block).values() if isinstance(value, SYMBOLIC)]
    items += [variable.output._original_arg for variable in conditions]
    found = (constant for item in items for constant in terminals(item, Constant))
    return [c for c in found if not any(c is other for other in taped)]
