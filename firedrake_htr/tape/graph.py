"""The blocks that a run's functionals are computed by, and how their values flow."""

from __future__ import annotations

import collections
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Constant
from firedrake.adjoint_utils.blocks import ConstantAssignBlock
from pyadjoint import Block

from .notes import FieldReading, note_of


def blocks_of(rf: Any) -> list[Block]:
    """The blocks that a functional is computed by, in order."""
    if getattr(rf, "tape", None) is None:
        return []
    controls = {control.block_variable for control in rf.controls}
    blocks, needed = [], {rf.functional.block_variable}
    for block in reversed(rf.tape.get_blocks()):
        if needed.intersection(block.get_outputs()):
            blocks.append(block)
            needed |= set(_inputs(block)) - controls
    return blocks[::-1]


def _inputs(block: Block) -> list[Any]:
    """Its dependencies, with those that only its note knows of until it is mended."""
    note = note_of(block)
    if note.mended:
        return block.get_dependencies()
    sources = [reading.source for reading in note.constants.values() if reading.source]
    return [*block.get_dependencies(), *note.fields, *sources]


class Graph:
    """That of j and of its limits together, since they may share Constants and data.

    Attributes:
        parts: the blocks of each functional.
        varying: the variables that depend on a control, on any of the `tapes`.
    """

    def __init__(self, functionals: list[Any]) -> None:
        taped = [rf for rf in functionals if getattr(rf, "tape", None) is not None]
        self.tapes = list({id(rf.tape): rf.tape for rf in taped}.values())
        self.parts = [blocks_of(rf) for rf in taped]
        self.tape_of = {b: rf.tape for rf, own in zip(taped, self.parts, strict=True) for b in own}
        self.all_blocks = [block for tape in self.tapes for block in tape.get_blocks()]
        self.blocks = [block for block in self.all_blocks if block in self.tape_of]
        self.controls = {control.block_variable for rf in taped for control in rf.controls}
        self.varying = set(self.controls)
        for block in self.all_blocks:
            if self.varying.intersection(_inputs(block)):
                self.varying.update(block.get_outputs())
        self._made = {variable for block in self.all_blocks for variable in block.get_outputs()}

    def is_a_step(self, variable: Any) -> bool:
        """Whether the script's own Function may not have the values that a replay gives it."""
        superseded = variable is not variable.output.block_variable
        return superseded or variable in self._made or variable in self.controls

    def is_made(self, variable: Any) -> bool:
        return variable in self._made

    def pass_on(self, block: Block, variable: Any) -> None:
        """Have a checkpoint schedule keep a new input of the tape until this block's time step."""
        for step in self.tape_of[block].timesteps:
            step.checkpointable_state.add(variable)
            if block in step:
                break

    @cached_property
    def readings(self) -> dict[Any, list[tuple[Block, FieldReading]]]:
        """For each variable of a Function, the blocks that read it and what they found."""
        found = collections.defaultdict(list)
        for block in self.blocks:
            note = note_of(block)
            for variable, reading in note.fields.items():
                if variable not in note.overwritten:
                    found[variable].append((block, reading))
        return dict(found)

    @cached_property
    def constants(self) -> dict[Constant, list[Any]]:
        """The values that each was read with."""
        found = collections.defaultdict(list)
        for block in self.blocks:
            for constant, reading in note_of(block).constants.items():
                found[constant].append(reading.values)
        return dict(found)

    @cached_property
    def reassigned(self) -> set[Constant]:
        """The Constants that the script changed while it computed the functionals."""
        found = {
            constant
            for constant, values in self.constants.items()
            if not all(np.array_equal(each, values[0]) for each in values)
        }
        for part in map(set, self.parts):
            read: dict[Constant, Any] = {}
            changed: set[Constant] = set()
            for block in self.all_blocks:
                if block in part:
                    found |= changed
                    read |= note_of(block).constants
                if isinstance(block, ConstantAssignBlock):
                    changed |= {block.get_outputs()[0].output} & read.keys()
        return found
