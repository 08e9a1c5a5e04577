"""Takes notes while any tape records. Importing the package sets these hooks.

The user's script has bound `assemble` and `project` by then, so their keywords can only be read
from the frame that adds the block. Two things that Firedrake leaves off the tape are put on it:
the result of a restricted solver, and a `Projector`'s.
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import firedrake
import ufl
from firedrake import Constant, DirichletBC, Function
from firedrake.adjoint_utils import blocks
from firedrake.projection import BasicProjector
from pyadjoint import AdjFloat, Block, Tape, annotate_tape, get_working_tape, stop_annotating

from ..notes import FIELDS, Note, first_sight, note_of, see, storage
from .forms import expressions_of
from .solve_block import become_a_solve, posed_by, unlisted_forms


def install() -> None:
    if hasattr(Tape.add_block, "__wrapped__"):  # A notebook may reload the package.
        return
    _wrap(Tape, "add_block", _add_block)
    _wrap(Block, "add_output", _add_output)
    _wrap(firedrake.NonlinearVariationalProblem, "__init__", _pose)
    _wrap(firedrake.LinearVariationalProblem, "__init__", _pose)
    _wrap(BasicProjector, "project", _project)
    _wrap(ufl.classes.FloatValue, "__new__", _make_a_literal)
    _wrap(Constant, "__init__", _fill_a_constant)
    _wrap(Constant, "assign", _fill_a_constant)
    value = DirichletBC.function_arg
    DirichletBC.function_arg = value.setter(functools.partial(_set_a_boundary_value, value.fset))


def take_note(block: Block, call: dict[str, Any]) -> None:
    """`call` has the arguments of the script's call that made the block."""
    note = vars(block)["script_note"] = Note(call)
    listed = [variable.output for variable in block.get_dependencies()]
    for variable in block.get_dependencies():
        if isinstance(variable.output, FIELDS):
            note.read_field(variable, variable.output)
    for item in (*expressions_of(block), *(x for x in listed if isinstance(x, Constant))):
        note.read(item)
    if call.get("subset") is not None:
        note.read_unlisted(call["target"])
    if isinstance(block, blocks.GenericSolveBlock):
        for item in unlisted_forms(block):
            note.read_unlisted(item)
        for bc in posed_by(block).bcs:
            if isinstance(bc, DirichletBC):
                note.read_condition(bc)


def _wrap(kind: type, name: str, hook: Callable[..., Any]) -> None:
    """`hook` gets the original method before its arguments."""
    original = getattr(kind, name)

    @functools.wraps(original)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        return hook(original, *arguments, **keywords)

    setattr(kind, name, wrapper)


def _add_block(original: Any, tape: Tape, block: Block) -> int:
    if hasattr(block, "__dict__"):
        take_note(block, _call_of(block, sys._getframe(2)))
    return original(tape, block)


def _call_of(block: Block, frame: Any) -> dict[str, Any]:
    if frame.f_code is _project.__code__:
        return frame.f_locals["call"]
    if not frame.f_globals.get("__name__", "").startswith("firedrake.adjoint_utils"):
        return {}
    names = frame.f_locals
    arguments, keywords = names.get("args", ()), names.get("kwargs", {})
    if isinstance(block, blocks.NonlinearVariationalSolveBlock):
        solver = names["self"]
        renews = solver._setup and not solver._ctx._jacobian_assembled
        one_step = isinstance(solver, firedrake.LinearVariationalSolver)
        posed = getattr(solver._ad_problem, "script_call", None)
        return {**posed, "one_step": one_step, "renews_jacobian": renews} if posed else {}
    if isinstance(block, blocks.ProjectBlock):
        first = (names["b"], names["self"]) if "self" in names else ()
        return _named(firedrake.project, *first, *arguments, **keywords)
    if isinstance(block, blocks.FunctionAssignBlock) and "args" in names and "other" in names:
        subset = arguments[0] if arguments else keywords.get("subset")
        return {"subset": subset, "target": names["self"]}
    if isinstance(block, blocks.AssembleBlock):
        options, target = getattr(block.form, "options", None), keywords.get("tensor")
        subset = options.subset if options and isinstance(target, Function) else None
        settings = keywords.get("form_compiler_parameters")
        return {"subset": subset, "target": target, "form_compiler_parameters": settings}
    return {}


def _add_output(original: Any, block: Block, variable: Any) -> None:
    note = note_of(block)
    if note.call.get("restrict") and isinstance(block, blocks.NonlinearVariationalSolveBlock):
        become_a_solve(block)
        variable = block.func.create_block_variable()
    value = variable.output
    original(block, variable)
    # Only Firedrake's blocks that are on the tape by now are known to have computed their result.
    computed = hasattr(block, "script_note") and type(block).__module__.startswith("firedrake")
    if isinstance(value, float) or (computed and isinstance(value, FIELDS | Constant)):
        first = see(variable, value)
        if isinstance(block, blocks.ConstantAssignBlock) and not block.assigned_list:
            (given,) = block.get_dependencies()
            first.source = given if block.assigned_float else _source_of(given)
    if computed and isinstance(value, FIELDS):
        # The block may have been noted after it had overwritten an input.
        note.overwritten |= {v for v in note.fields if storage(v.output) & storage(value)}


def _source_of(variable: Any) -> Any:
    first = first_sight(variable)
    return first and first.source


def _pose(original: Any, problem: Any, *arguments: Any, **keywords: Any) -> None:
    original(problem, *arguments, **keywords)
    problem.script_call = _named(original, None, *arguments, **keywords)


def _project(original: Any, projector: Any) -> Function:
    if not annotate_tape():
        return original(projector)
    source, target = projector.source, projector.target
    call = {name: getattr(projector, name) for name in ("bcs", "form_compiler_parameters")}
    block = blocks.ProjectBlock(source, target.function_space(), target, call["bcs"])
    get_working_tape().add_block(block)
    with stop_annotating():
        original(projector)
    block.add_output(target.create_block_variable())
    return target


def _set_a_boundary_value(original: Any, bc: DirichletBC, value: Any) -> None:
    with stop_annotating():  # A taped number loses no link here, since the notes keep it.
        original(bc, value)
    bc.script_value = value


def _make_a_literal(original: Any, kind: type, value: float) -> Any:
    """UFL keeps only the value of a taped number."""
    if isinstance(value, AdjFloat) and annotate_tape():
        value.lost_its_link = True
    return original(kind, value)


def _fill_a_constant(original: Any, constant: Any, *arguments: Any, **keywords: Any) -> Any:
    """Nor does a Constant follow the taped numbers in a list."""
    if arguments and isinstance(arguments[0], list | tuple) and annotate_tape():
        for number in arguments[0]:
            if isinstance(number, AdjFloat):
                number.lost_its_link = True
    return original(constant, *arguments, **keywords)


def _named(function: Any, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    return dict(inspect.signature(function).bind(*arguments, **keywords).arguments)
