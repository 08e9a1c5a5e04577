"""The last check of a tape: at the inputs that were taped, a replay gives the script's results.

The notes keep those, so neither an earlier replay nor a change on purpose stands in its way.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import Constant
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint.placeholder import Placeholder

from ..algebra.parallel import Array
from .internals.forms import is_firedrakes
from .notes import FIELDS, as_read, checksum, first_sight, note_of, square
from .objective import Objective
from .parameters import Parameters


def audit(j: Objective) -> None:
    """Raise if a replay of j or of a limit's functional differs. Each block is checked once.

    That takes a solve of its own only if the run does not begin with the inputs that were taped.
    """
    for functional in j.functionals:
        notes = [note_of(block) for block in functional.own.blocks]
        if not j.team.any(not all(note.audited for note in notes)):
            continue
        taped = _taped_fields(functional)
        if j.team.any(taped is None) or taped is None:
            continue
        controls = [
            taped.pop(control.block_variable, control.tape_value())
            for control in functional.controls.controls
        ]
        with _as_taped(functional, taped):
            if functional.value(functional.controls.flat(controls)) is None:
                continue
            with j.team.together():
                _compare(functional)
        for note in notes:
            note.audited = True


def _taped_fields(functional: Objective) -> dict[Any, Any] | None:
    """The inputs that have been changed since they were taped, each as it was. None if lost."""
    parameters, ranks, found = functional.own, functional.team.mesh, {}
    if any(isinstance(v, Placeholder) for b in parameters.blocks for v in b.get_dependencies()):
        return None
    made = {variable for block in parameters.blocks for variable in block.get_outputs()}
    read = {v: r for b in parameters.blocks for v, r in note_of(b).fields.items() if v not in made}
    for variable, reading in read.items():
        present = [variable.saved_output, *_live(variable, parameters)]
        if not ranks.any(any(checksum(each) != reading.checksum for each in present)):
            continue
        first = first_sight(variable)
        kept = first.checkpoint if first and first.checkpoint is not None else variable.output
        found[variable] = as_read(variable.output._ad_restore_at_checkpoint(kept), reading)
        if ranks.any(checksum(found[variable]) != reading.checksum):
            return None
    return found


def _live(variable: Any, parameters: Parameters) -> list[Any]:
    """The script's own Function, if a replay may read that: a Dirichlet condition does."""
    current = variable is variable.output.block_variable and variable not in parameters.controls
    return [variable.output] if current and variable in parameters.boundary_data else []


@contextmanager
def _as_taped(functional: Objective, fields: dict[Any, Any]) -> Iterator[None]:
    """Give the data and the Constants their taped values for a while."""
    parameters, checkpoints = functional.own, dict(fields)
    constants = {c: r.values for b in parameters.blocks for c, r in note_of(b).constants.items()}
    for variable in parameters.data:
        if isinstance(variable.output, float) and variable.saved_output != variable.output:
            checkpoints[variable] = variable.output
        elif isinstance(variable.output, Constant) and variable.output in constants:
            constants[variable.saved_output] = constants[variable.output]
    values = [(c.dat, then) for c, then in constants.items() if (c.dat.data_ro != then).any()]
    values += [
        (part, then.data_ro)
        for variable, function in fields.items()
        for live in _live(variable, parameters)
        for part, then in zip(live.dat, function.dat, strict=True)
    ]
    differs = functional.team.any(checkpoints or values)

    def install(checkpoints: dict[Any, Any], values: list[tuple[Any, Array]]) -> None:
        for variable, checkpoint in checkpoints.items():
            variable.checkpoint = checkpoint
        for part, array in values:
            part.data[...] = array
        if differs:
            functional.forget()

    present = {v: v.checkpoint for v in checkpoints}, [(p, p.data_ro.copy()) for p, _ in values]
    install(checkpoints, values)
    try:
        yield
    finally:
        install(*present)


def _compare(functional: Objective) -> None:
    """A difference counts if j has one too, and if it is no rounding of an input, magnified."""
    parameters, ranks = functional.own, functional.team.mesh
    taped = float(parameters.rf.functional)
    now = float(parameters.rf.functional.block_variable.saved_output)
    if abs(now - taped) <= 1e-6 * abs(taped):
        return
    rounded: set[Any] = set()
    for block in parameters.blocks:
        iterates = isinstance(block, GenericSolveBlock) or not is_firedrakes(block)
        inexact = rounded.intersection(block.get_dependencies())
        for variable in block.get_outputs():
            first, result = first_sight(variable), variable.checkpoint
            if not (first and isinstance(result, FIELDS | float)):
                rounded |= {variable} if inexact or iterates else set()
                continue
            then, size = np.sqrt(ranks.add(np.array([first.square, square(result)])))
            rounded |= {variable} if ranks.any(checksum(result) != first.checksum) else set()
            off = abs(size - then) > 10 * parameters.tolerance * max(size, then)
            if off and (iterates or not inexact):
                raise ValueError(
                    f"A replay of the tape gives {now:.6g} where {taped:.6g} was taped, so it "
                    f"solves another problem. It first differs at a {type(block).__name__}, for "
                    f"{_name(variable)}. Look there for something that is not on the tape, such "
                    "as a solver's callback, a stale constant Jacobian, or a Block's own data."
                )


def _name(variable: Any) -> str:
    return variable.output.name() if isinstance(variable.output, FIELDS) else "a number"
