"""Rewrites a tape's blocks from their notes, so that a replay does what the script did.

The changes stay, so the user's own calls of the functional gain from them too.
"""

from __future__ import annotations

import collections
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, FunctionSpace
from firedrake.adjoint_utils import blocks
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ..algebra.parallel import Ranks
from .digest import is_small
from .graph import Graph
from .internals.editing import Condition, ConstantAssignment, Insertions, with_value
from .internals.forms import SYMBOLIC, expressions_of, is_firedrakes, rewrite, with_quadrature
from .internals.solve_block import SOLVES, Solve, become_a_solve, posed_by
from .notes import FIELDS, ConstantReading, FieldReading, Note, as_read, note_of, see, terminals
from .refusals import catch_up, refuse_what_cannot_be_replayed
from .roots import has_roots, with_finite_slopes
from .solver_settings import carries_over, options_of


def mend(functionals: list[Any], ranks: Ranks) -> None:
    """Make the tapes of a run's functionals faithful, or raise a ValueError."""
    catch_up(Graph(functionals))
    graph = Graph(functionals)
    refuse_what_cannot_be_replayed(graph, ranks)
    _renew_stale_data(graph, ranks)
    mender = _Mender(graph)
    objects = collections.defaultdict(list)
    for block in graph.blocks:
        if type(block) is blocks.NonlinearVariationalSolveBlock:
            objects[id(getattr(block, "_ad_solvers", block))].append(block)
    # A solver object's own block keeps its solver, and so stays wherever it is right.
    right = {b for steps in objects.values() if all(map(mender.is_right, steps)) for b in steps}
    for block in graph.blocks:
        if is_firedrakes(block) and block not in right:
            mender.mend(block)
    for block in graph.all_blocks:
        if type(block) is blocks.ConstantAssignBlock:
            block.__class__ = ConstantAssignment
    for insertions in mender.insertions.values():
        insertions.apply()


def _renew_stale_data(graph: Graph, ranks: Ranks) -> None:
    """The tape copies a Function at its first use, which an earlier experiment may have made."""
    readings = {v: found for v, found in graph.readings.items() if v not in graph.varying}
    flags = [float(found[0][1].values is not None) for found in readings.values()]
    for (old, found), stale in zip(readings.items(), ranks.add(np.array(flags)), strict=True):
        if not stale:
            continue
        new, (_, reading) = BlockVariable(old.output), found[0]
        new.checkpoint = as_read(old.saved_output, reading)
        see(new, new.checkpoint).checkpoint = new.checkpoint
        if old.output.block_variable is old:
            old.output.block_variable = new
        for block, _ in found:
            note = note_of(block)
            note.fields[new] = FieldReading(note.fields.pop(old).checksum, None)
            block._dependencies = [new if v is old else v for v in block.get_dependencies()]
            graph.pass_on(block, new)


class _Mender:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.insertions = {id(tape): Insertions(tape) for tape in graph.tapes}
        #: For the conditions whose value the script set anew between two solves.
        values = collections.defaultdict(set)
        for block in graph.blocks:
            for bc, value in _conditions(block):
                values[id(bc)].add(id(value))
        self._reset = {key for key, met in values.items() if len(met) > 1}

    def is_right(self, block: Any) -> bool:
        """Whether Firedrake replays this solve of a solver object as the script did it."""
        note, posed = note_of(block), posed_by(block)
        extras, context = posed.extras, posed.extras["appctx"] or {}
        return not (
            any(extras[name] for name in ("Jp", "objective", "form_compiler_parameters"))
            or note.call.get("renews_jacobian")
            or any(u is posed.u for u in terminals(posed.rhs, Function))
            or any(isinstance(item, SYMBOLIC) for item in context.values())
            or carries_over(options_of(block.forward_kwargs))
            or any(map(self._stands_in, note.constants.items()))
            or any(self._moves(note, bc, value) for bc, value in _conditions(block))
            or self._has_roots(block)
        )

    def mend(self, block: Any) -> None:
        note, conditions = note_of(block), _conditions(block)
        if type(block) in SOLVES:
            become_a_solve(block)
        elif type(block) is blocks.DirichletBCBlock:
            block.__class__ = Condition
            return
        elif not isinstance(block, blocks.AssembleBlock | blocks.FunctionAssignBlock):
            return
        stand_ins, variables = self._stand_ins(block)
        if isinstance(block, Solve):
            for bc, value in conditions:
                self._mend_condition(block, bc, value, stand_ins, variables)
        if stand_ins:
            self._put_in(block, stand_ins, variables)
        if note.mended:
            return
        note.mended = True
        if isinstance(block, blocks.AssembleBlock):
            block.form = with_quadrature(block.form, note.call.get("form_compiler_parameters"))
        if isinstance(block, blocks.FunctionAssignBlock) and block.expr is None:
            self._spread_a_number(block)
        if self._has_roots(block):
            rewrite(block, with_finite_slopes)
        if (subset := note.call.get("subset")) is not None:
            before = note.variable_of(note.call["target"])
            self._insertions(block).keep_the_rest(block, before, subset)

    def _spread_a_number(self, block: Any) -> None:
        """Firedrake sums the derivative in a number that fills a Function on each rank alone."""
        (given,), result = block.get_dependencies(), block.get_outputs()[0].output
        if given not in self._graph.varying or is_small(result) or result.ufl_shape:
            return
        if isinstance(given.output, float):
            real = Function(FunctionSpace(_mesh_of(block), "R", 0))
            given = self._insertions(block).number_as_function(block, given, real)
        if is_small(given.output):
            block.expr, block._dependencies = given.output, [given]
            block.get_outputs()[0].checkpoint = None

    def _stands_in(self, read: tuple[Constant, ConstantReading]) -> bool:
        """Whether a replay must not read this Constant as it is now."""
        return read[0] in self._graph.reassigned or read[1].source in self._graph.varying

    def _stand_ins(self, block: Block) -> tuple[dict[Constant, Any], list[Any]]:
        """For each such Constant one of the block's own, or a Function that follows the tape.

        The list has the variables of those Functions.
        """
        note, stand_ins, variables = note_of(block), {}, []
        for constant, reading in filter(self._stands_in, list(note.constants.items())):
            del note.constants[constant]
            if reading.source in self._graph.varying:
                real = stand_ins[constant] = Function(FunctionSpace(_mesh_of(block), "R", 0))
                insertions = self._insertions(block)
                variables.append(insertions.number_as_function(block, reading.source, real))
            else:
                stand_ins[constant] = Constant(reading.values.reshape(constant.ufl_shape))
        return stand_ins, variables

    def _put_in(self, block: Any, stand_ins: dict[Constant, Any], variables: list[Any]) -> None:
        if isinstance(block, blocks.FunctionAssignBlock) and block.expr is None:
            block.expr = block.get_dependencies()[0].output
        rewrite(block, lambda item: ufl.replace(item, stand_ins))
        forms = (*expressions_of(block), *getattr(block, "context", {}).values())
        used = {id(function) for form in forms for function in terminals(form, Function)}
        replaced = set(map(id, stand_ins))
        block._dependencies = [v for v in block.get_dependencies() if id(v.output) not in replaced]
        block._dependencies += [variable for variable in variables if id(variable.output) in used]

    def _moves(self, note: Note, bc: DirichletBC, value: Any) -> bool:
        """Whether a condition's value differs from step to step, or from design to design."""
        variables = [note.variable_of(function) for function in terminals(value, FIELDS)]
        reset = id(bc) in self._reset or id(bc) in note.overridden
        return reset or any(map(self._graph.is_a_step, variables))

    def _mend_condition(
        self, block: Any, bc: Any, value: Any, stand_ins: dict[Any, Any], variables: list[Any]
    ) -> None:
        note = note_of(block)
        (old,) = {v for v in block.get_dependencies() if v.output is bc}
        replaced = any(constant in stand_ins for constant in terminals(value, Constant))
        listed = old.checkpoint is not None and old.checkpoint.output is value
        if listed and not replaced:
            _follow_a_constant(old.checkpoint)
            return
        if not (replaced or old.checkpoint is not None or self._moves(note, bc, value)):
            return
        value = ufl.replace(value, stand_ins) if replaced else value
        known = {id(variable.output): variable for variable in (*note.fields, *variables)}
        if inputs := list({id(f): known[id(f)] for f in terminals(value, FIELDS)}.values()):
            new = self._insertions(block).condition(block, bc, value, inputs)
        else:
            new = with_value(bc, value).create_block_variable()
        block._dependencies = [new if v is old else v for v in block.get_dependencies()]
        note.boundary_values[[each is bc for each in block.bcs].index(True)] = (
            new.output._original_arg
        )
        block.bcs = [new.output if each is bc else each for each in block.bcs]

    def _has_roots(self, block: Block) -> bool:
        varies = self._graph.varying.intersection(block.get_outputs())
        return bool(varies) and any(map(has_roots, expressions_of(block)))

    def _insertions(self, block: Block) -> Insertions:
        return self.insertions[id(self._graph.tape_of[block])]


def _conditions(block: Any) -> list[tuple[DirichletBC, Any]]:
    """Those of a solve, each with the value that it had."""
    if type(block) not in SOLVES:
        return []
    bcs = block.bcs if isinstance(block, Solve) else posed_by(block).bcs
    bcs = [bc for bc in bcs if isinstance(bc, DirichletBC)]
    return list(zip(bcs, note_of(block).boundary_values, strict=True))


def _follow_a_constant(variable: Any) -> None:
    """As a Dirichlet value the tape has a copy of it, which would miss a change on purpose."""
    if isinstance(variable.output, Constant) and variable.creation_timestep < 0:
        variable.save_output()


def _mesh_of(block: Any) -> Any:
    if isinstance(result := block.get_outputs()[0].output, FIELDS):
        return result.function_space().mesh().unique()
    return block.form.ufl_domains()[0]
