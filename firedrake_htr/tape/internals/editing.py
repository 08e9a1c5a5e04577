"""New blocks in the middle of a tape, made without recording anything."""

from __future__ import annotations

import copy
from typing import Any

from firedrake import Constant, DirichletBC, Function, interpolate
from firedrake.adjoint_utils import blocks
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable

from ..notes import Note


class Insertions:
    """The blocks that will stand before, or after, one of the tape's. `apply` puts them there."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._before: dict[Block, list[Block]] = {}
        self._after: dict[Block, list[Block]] = {}

    def number_as_function(self, before: Block, number: Any, real: Function) -> Any:
        """The variable of a Function in the Real space, which holds this variable's number."""
        block = _made(blocks.FunctionAssignBlock, [number], real, other=None, expr=None)
        return self._put(before, block)

    def condition(self, before: Block, bc: DirichletBC, value: Any, inputs: list[Any]) -> Any:
        """The variable of a like condition whose value is an expression in these variables."""
        space = bc.function_space()
        values = Function(space)
        form = interpolate(value, space)
        given = self._put(before, _made(blocks.AssembleBlock, inputs, values, form=form))
        bc = with_value(bc, values)
        bc.block = Condition(space)
        bc.block._dependencies, bc.block._outputs = [given], [bc.create_block_variable()]
        bc.block.script_note = Note(mended=True)
        bc.block.get_outputs()[0].save_output()
        return self._put(before, bc.block)

    def keep_the_rest(self, block: Block, before: Any, subset: Any) -> None:
        """Let a block write to a subset only, and keep the variable `before` elsewhere."""
        (result,) = block.get_outputs()
        block._outputs, result.checkpoint = [BlockVariable(result.output)], None
        merge = _made(OnSubset, [*block.get_outputs(), before], result.output, subset=subset)
        merge._outputs = [result]
        self._after[block] = [merge]

    def apply(self) -> None:
        if not (self._before or self._after):
            return
        steps = self._tape.timesteps
        for number, step in enumerate(steps):
            old = list(step)
            step[:] = [
                b for x in old for b in (*self._before.get(x, ()), x, *self._after.get(x, ()))
            ]
            for block in {*step} - {*old}:
                for variable in (*block.get_dependencies(), *block.get_outputs()):
                    step.adjoint_dependencies.add(variable)
                for variable in block.get_outputs():
                    variable.creation_timestep = number
        list.__init__(self._tape._blocks, [block for step in steps for block in step])

    def _put(self, before: Block, block: Block) -> Any:
        self._before.setdefault(before, []).append(block)
        return block.get_outputs()[0]


class Condition(blocks.DirichletBCBlock):
    """It renews the link to its value, which a checkpoint schedule clears with all results."""

    def recompute(self, markings: bool = False) -> None:
        for value in self.get_dependencies():
            self.get_outputs()[0].checkpoint = value


class ConstantAssignment(blocks.ConstantAssignBlock):
    """Firedrake's own cannot replay the assignment of one Constant to another."""

    def recompute_component(self, inputs: Any, variable: Any, idx: int, prepared: Any) -> Any:
        if not self.assigned_list and isinstance(inputs[0], Constant):
            return inputs[0]._ad_copy()
        return super().recompute_component(inputs, variable, idx, prepared)


class OnSubset(Block):
    """Its first input on a subset of the nodes or of the cells, and its second elsewhere."""

    subset: Any

    def recompute_component(self, inputs: Any, variable: Any, idx: int, prepared: Any) -> Any:
        result = inputs[1].copy(deepcopy=True)
        for part, new, inside in zip(result.dat, inputs[0].dat, self._inside(), strict=True):
            part.data[inside] = new.data_ro[inside]
        return maybe_disk_checkpoint(result)

    def evaluate_adj_component(
        self, inputs: Any, seeds: Any, variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        result = seeds[0].copy(deepcopy=True)
        for part, inside in zip(result.dat, self._inside(), strict=True):
            part.data[inside == bool(idx)] = 0
        return result

    def _inside(self) -> list[Any]:
        marks = Function(self.get_outputs()[0].output.function_space())
        if self.subset.superset is marks.function_space().mesh().cell_set:
            ones = Function(marks.function_space()).assign(1)
            marks.interpolate(ones, subset=self.subset)
        else:
            marks.assign(1, subset=self.subset)
        return [part.data_ro != 0 for part in marks.dat]


def with_value(bc: DirichletBC, value: Any) -> DirichletBC:
    """A like condition, of the same class, that the script cannot change."""
    bc = copy.copy(bc)
    bc.clear_block_variable()
    bc.set_value(value)
    return bc


def _made(kind: Any, inputs: list[Any], result: Any, **attributes: Any) -> Block:
    """Its constructor would take its inputs' latest variables, and not these."""
    block = kind.__new__(kind)
    Block.__init__(block)
    block._dependencies, block._outputs = list(inputs), [BlockVariable(result)]
    vars(block).update(attributes, script_note=Note(mended=True))
    return block
