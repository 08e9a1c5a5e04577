"""What each step of a script read and wrote. pyadjoint's tape keeps only a part of that.

It has no values of the Constants in a form, few of a call's keywords, and no results that outlast
a replay. `internals/hooks.py` takes these notes while the tape records. That involves no other
rank, so a checksum is of one rank's values.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function
from pyadjoint import AdjFloat, Block
from ufl.algorithms.traversal import iter_expressions
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra.parallel import Array

FIELDS = Function | Cofunction


@dataclass(eq=False)
class FirstSight:
    """A variable of the tape as the script made it, or else as the script first used it."""

    checksum: Any
    #: The sum of the squares of its values.
    square: float
    #: The tape's first copy, which `Control.update` would otherwise let go of.
    checkpoint: Any = None
    #: For a Constant, the variable of the taped number that was assigned to it.
    source: Any = None


@dataclass(frozen=True, eq=False)
class FieldReading:
    """A Function as one step read it. `values` are kept if they are not its first sight's."""

    checksum: Any
    values: list[Array] | None


@dataclass(frozen=True, eq=False)
class ConstantReading:
    """A Constant as one step read it, and the variable of any taped number that it held."""

    values: Array
    source: Any = None


@dataclass(eq=False)
class Note:
    """That of one block."""

    #: The arguments of the script's call, by name, that bear on its result.
    call: dict[str, Any] = field(default_factory=dict)
    #: By their variables, and with those that the block uses and does not list.
    fields: dict[Any, FieldReading] = field(default_factory=dict)
    #: Those of them that the step itself wrote to, whose readings prove nothing.
    overwritten: set[Any] = field(default_factory=set)
    constants: dict[Constant, ConstantReading] = field(default_factory=dict)
    #: The value of each Dirichlet condition, in the order of the block's.
    boundary_values: list[Any] = field(default_factory=list)
    #: The ids of those whose value was set aside for a while, as by `homogenize`.
    overridden: set[int] = field(default_factory=set)
    #: Whether the block's forms have been given what the call's keywords said of them.
    mended: bool = False
    #: Whether a replay has been compared with the script's results.
    audited: bool = False

    def variable_of(self, function: Any) -> Any:
        return next(variable for variable in self.fields if variable.output is function)

    def read(self, item: Any) -> None:
        """Note the Constants in a form or an expression."""
        for constant in terminals(item, Constant):
            if constant not in self.constants:
                self.constants[constant] = vars(constant)["latest_reading"] = _reading(constant)

    def read_unlisted(self, item: Any) -> None:
        """Note all that is in a form or an expression that the block does not know of."""
        self.read(item)
        for function in terminals(item, FIELDS):
            if not any(variable.output is function for variable in self.fields):
                function.block_variable.will_add_as_dependency()  # A subfunction gets a new one.
                self.read_field(function.block_variable, function)

    def read_field(self, variable: Any, live: Any) -> None:
        first, now = first_sight(variable), checksum(live)
        if first is None:
            first = see(variable, live)
        if first.checkpoint is None:
            first.checkpoint = variable.checkpoint
        values = None if now == first.checksum else [part.data_ro.copy() for part in live.dat]
        self.fields[variable] = FieldReading(now, values)

    def read_condition(self, bc: DirichletBC) -> None:
        given = getattr(bc, "script_value", bc._original_arg)
        if given is not bc._original_arg:
            self.overridden.add(id(bc))
        self.boundary_values.append(value := self._with_constants(given))
        self.read_unlisted(value)

    def _with_constants(self, value: Any) -> Any:
        """A boundary value with a Constant in the place of each taped number."""
        if isinstance(value, AdjFloat):
            constant = Constant(float(value))
            self.constants[constant] = ConstantReading(constant.dat.data_ro, _kept(value))
            return constant
        if isinstance(value, list | tuple):
            parts = [self._with_constants(part) for part in value]
            taped = any(isinstance(part, ufl.core.expr.Expr) for part in parts)
            return ufl.as_tensor(parts) if taped else value
        return value


def note_of(block: Block) -> Note:
    """A block that was taped before the hooks were set has an empty one."""
    return getattr(block, "script_note", None) or Note()


def first_sight(variable: Any) -> FirstSight | None:
    return vars(variable).get("first_sight")


def see(variable: Any, value: Any) -> FirstSight:
    variable.first_sight = FirstSight(checksum(value), square(value))
    return variable.first_sight


def as_read(first: Any, reading: FieldReading) -> Any:
    """A new Function with the values that a step read. `first` has those of their first sight."""
    function = first.copy(deepcopy=True)
    for k, part in enumerate(function.dat):
        values = part.data  # Every rank must ask for it.
        values[...] = reading.values[k] if reading.values else values
    return function


def checksum(value: Any) -> Any:
    if isinstance(value, FIELDS | Constant):
        return [zlib.crc32(part.data_ro.tobytes()) for part in value.dat]
    return float(value) if isinstance(value, float | int) else id(value)


def square(value: Any) -> float:
    if isinstance(value, FIELDS):
        return float(sum(np.vdot(part.data_ro, part.data_ro).real for part in value.dat))
    return float(value) * float(value) if isinstance(value, float) else np.nan


def storage(function: Any) -> set[int]:
    """It tells which Functions share their values, as one does with its components."""
    return {id(getattr(part, "_parent", part)) for part in function.dat}


def terminals(item: Any, kind: Any) -> Iterator[Any]:
    """Those of this kind in a form or an expression. Anything else has none."""
    if isinstance(item, kind):
        yield item
    elif isinstance(item, ufl.FormSum):
        for part in (*item.weights(), *item.components()):
            yield from terminals(part, kind)
    elif isinstance(item, ufl.Form | ufl.core.expr.Expr | ufl.Action):
        for part in iter_expressions(item):
            yield from (node for node in traverse_unique_terminals(part) if isinstance(node, kind))


def _reading(constant: Constant) -> ConstantReading:
    first = first_sight(constant.block_variable)
    holds = first and first.source and first.checksum == checksum(constant)
    source = _kept(first.source.output) if first and holds else None
    return ConstantReading(constant.dat.data_ro.copy(), source)


def _kept(number: AdjFloat) -> Any:
    """Its variable, which a checkpoint schedule will keep until the present time step."""
    number.block_variable.will_add_as_dependency()
    return number.block_variable
