"""The tapes that no replay can make the script's. Each is refused before any solve."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from firedrake.adjoint_utils import blocks

from ..algebra.parallel import Ranks
from .graph import Graph
from .internals.forms import expressions_of
from .internals.hooks import take_note
from .notes import FIELDS, first_sight, note_of, see, storage, terminals


def catch_up(graph: Graph) -> None:
    """Take the notes of the blocks that were taped before the import.

    That is possible only where the tape itself still holds all that the script did.
    """
    unnoted = [b for b in graph.blocks if not hasattr(b, "script_note") and hasattr(b, "__dict__")]
    for block in unnoted:
        if graph.tape_of[block].recompute_count or not _speaks_for_itself(block, graph):
            raise ValueError(
                "firedrake_htr was imported after this functional had been taped, so it could not "
                "note what pyadjoint's tape leaves out. Import it first, and tape j again."
            )
    for block in unnoted:
        take_note(block, {})
        for variable in (*block.get_dependencies(), *block.get_outputs()):
            if isinstance(variable.output, FIELDS | float):
                see(variable, variable.saved_output)
        for variable in block.get_dependencies():
            if isinstance(variable.output, FIELDS):
                note_of(block).read_field(variable, variable.saved_output)


def _speaks_for_itself(block: Any, graph: Graph) -> bool:
    if isinstance(block, blocks.ProjectBlock | blocks.NonlinearVariationalSolveBlock):
        return False
    values = [bc._original_arg for bc in getattr(block, "bcs", ())]
    if any(not isinstance(x, FIELDS) and any(True for _ in terminals(x, FIELDS)) for x in values):
        return False
    items = (*expressions_of(block), *values)
    held = [constant for item in items for constant in terminals(item, Constant)]
    numbers = [x for item in items for x in terminals(item, ufl.classes.FloatValue)]
    results = {float(v.output) for v in graph.varying if isinstance(v.output, float)}
    # Without the notes, a short number may as well be one that was typed.
    frozen = any(abs(x.value()) in map(abs, results) and len(repr(x.value())) > 12 for x in numbers)
    return not frozen and not any(graph.is_made(constant.block_variable) for constant in held)


def refuse_what_cannot_be_replayed(graph: Graph, ranks: Ranks) -> None:
    _refuse_writes_past_the_tape(graph, ranks)
    _refuse_shared_values(graph)
    _refuse_frozen_numbers(graph)
    _refuse_ambiguous_constants(graph)


def _refuse_writes_past_the_tape(graph: Graph, ranks: Ranks) -> None:
    """Such values may come from the state, so they cannot be replayed as data."""
    flags = []
    for variable, found in graph.readings.items():
        if variable in graph.controls:  # Each functional may have been taped at another design.
            groups = [
                [r.checksum for block, r in found if block in p] for p in map(set, graph.parts)
            ]
        else:
            first = first_sight(variable)
            made = [first.checksum] if first and variable in graph.varying else []
            groups = [made + [reading.checksum for _, reading in found]]
        flags.append(float(any(each != group[0] for group in groups for each in group)))
    for variable, count in zip(graph.readings, ranks.add(np.array(flags)), strict=True):
        if count:
            raise ValueError(
                f"The Function {variable.output.name()} was changed between two steps on the tape, "
                "by something that is not on it, such as .dat.data, bc.apply, a write to .sub(i) "
                "of a vector, or code under stop_annotating. A replay would miss that. Change it "
                "with assign or interpolate while the tape records, and begin each experiment on "
                "a new tape, with set_working_tape(Tape())."
            )


def _refuse_shared_values(graph: Graph) -> None:
    owners = {
        place: variable.output
        for variable in graph.varying
        if isinstance(variable.output, FIELDS)
        for place in storage(variable.output)
    }
    known = {id(variable.output) for variable in graph.varying}
    for variable in graph.readings:
        if id(variable.output) not in known and not graph.is_made(variable):
            for place in storage(variable.output) & owners.keys():
                raise ValueError(
                    f"The Function {variable.output.name()} shares its values with "
                    f"{owners[place].name()}, which depends on the design, and the tape does not "
                    "know that. Do not write to u.sub(i): interpolate as_vector([...]) into u."
                )


def _refuse_frozen_numbers(graph: Graph) -> None:
    """UFL takes an assembled number for a fixed one."""
    suspects: dict[float, float] = {}
    for block in graph.all_blocks:
        if suspects and block in graph.tape_of:
            # A zero leaves no trace in a form.
            for number in (0.0, *_fixed_numbers(block, graph)):
                if number in suspects:
                    raise ValueError(
                        f"The assembled number {suspects[number]:.6g} depends on the design, and "
                        "UFL has taken it for a fixed one. In a form or an expression, write "
                        "Constant(number), which is followed, and take its root as number**0.5. "
                        "If it is meant to stay as it is now, write float(number)."
                    )
        for variable in graph.varying.intersection(block.get_outputs()):
            if getattr(variable.output, "lost_its_link", False):
                suspects |= dict.fromkeys(_foldings(float(variable.output)), float(variable.output))


def _foldings(number: float) -> list[float]:
    """The sizes that it may have in a form, since UFL's functions of a number return a number."""
    folded = [math.exp(min(number, 700))]
    folded += [math.sqrt(number), 1 / math.sqrt(number), math.log(number)] if number > 0 else []
    return [abs(number), *(abs(x) for x in folded if x not in (0, 1))]


def _fixed_numbers(block: Any, graph: Graph) -> Iterator[float]:
    note = note_of(block)
    for item in (*expressions_of(block), *note.boundary_values):
        yield from (abs(x.value()) for x in terminals(item, ufl.classes.FloatValue))
    for reading in note.constants.values():
        yield from () if reading.source else np.abs(reading.values).ravel().tolist()
    for variable in block.get_dependencies():
        if isinstance(variable.output, float) and not graph.is_made(variable):
            yield abs(float(variable.output))


def _refuse_ambiguous_constants(graph: Graph) -> None:
    """A change after taping is on purpose, unless it was for something else that was taped."""
    for constant, (then, *_) in graph.constants.items():
        latest, now = getattr(constant, "latest_reading", None), constant.dat.data_ro
        if latest is None or np.array_equal(latest.values, then) or np.array_equal(now, then):
            continue
        if constant not in graph.reassigned and not _follows_the_design(constant, graph):
            raise ValueError(
                f"The Constant {constant.name} was {np.squeeze(then).tolist()} when this problem "
                f"was taped, and has since been taped as {np.squeeze(latest.values).tolist()} in "
                "something else, so it is unclear which value is meant. Give each case a Constant "
                "of its own, or tape the problem again with the value that you mean."
            )


def _follows_the_design(constant: Constant, graph: Graph) -> bool:
    readings = (note_of(block).constants.get(constant) for block in graph.blocks)
    return any(reading and reading.source in graph.varying for reading in readings)
