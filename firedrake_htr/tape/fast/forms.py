"""Forms on copies of their inputs, so that one set-up serves every design and every time step."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function
from firedrake.interpolation import InterpolateOptions
from pyadjoint import Block
from tsfc.ufl_utils import extract_firedrake_constants, hash_expr
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.domain import extract_domains

from ...algebra.parallel import Array


class LeftToPyadjoint(Exception):
    """The fast replay does not understand a block, or has no room for it."""


def terms_of(form: Any) -> list[tuple[float, Any]]:
    """The weighted parts of a sum of forms and cofunctions. Zero has none."""
    if isinstance(form, ufl.FormSum):
        if not all(isinstance(w, numbers.Real | ufl.classes.RealValue) for w in form.weights()):
            raise LeftToPyadjoint
        return [(float(w), part) for w, part in zip(form.weights(), form.components(), strict=True)]
    nothing = isinstance(form, numbers.Real | ufl.ZeroBaseForm)
    return [] if nothing or (isinstance(form, ufl.Form) and form.empty()) else [(1.0, form)]


def structure_of(*forms: Any) -> tuple[Hashable, list[Any]]:
    """A key that is the same for forms that differ only in their inputs, and those inputs."""
    keys, position = [], dict[Any, int]()
    for number, form in enumerate(forms):
        for weight, part in terms_of(form):
            key, inputs = _structure_of_term(part)
            places = tuple(position.setdefault(item, len(position)) for item in inputs)
            keys.append((number, weight, key, places))
    spaces = [item.ufl_shape if _is_constant(item) else item.function_space() for item in position]
    return (*keys, *spaces), list(position)


def _structure_of_term(form: Any) -> tuple[Hashable, list[Any]]:
    if isinstance(form, Cofunction):
        return None, [form]
    if isinstance(form, ufl.Form):
        content, signature = form, form.signature()
        where = tuple(id(integral.subdomain_data()) for integral in form.integrals())
    elif isinstance(form, ufl.Interpolate) and form.options == InterpolateOptions():
        target, content = form.argument_slots()
        if not isinstance(target, ufl.Coargument):
            raise LeftToPyadjoint
        signature, where = hash_expr(content), ()
    else:
        raise LeftToPyadjoint
    if extract_base_form_operators(content):
        raise LeftToPyadjoint
    spaces = tuple(argument.function_space() for argument in form.arguments())
    inputs = [*extract_coefficients(content), *extract_firedrake_constants(content)]
    return (signature, where, spaces, tuple(extract_domains(content))), inputs


class Sources:
    """Where one block finds the values of its forms' inputs."""

    def __init__(self, block: Block, inputs: list[Any]) -> None:
        number = {id(variable.output): k for k, variable in enumerate(block.get_dependencies())}
        if not all(_is_constant(item) or id(item) in number for item in inputs):
            raise LeftToPyadjoint
        self._inputs = inputs
        self._numbers = [None if _is_constant(item) else number[id(item)] for item in inputs]

    def values(self, taped: list[Any]) -> list[Any]:
        """From the values of the block's dependencies. A Constant is read as it is now."""
        pairs = zip(self._inputs, self._numbers, strict=True)
        return [item if number is None else taped[number] for item, number in pairs]

    def place_of(self, dependency: int) -> int | None:
        return self._numbers.index(dependency) if dependency in self._numbers else None


class Copies:
    """A Function, Cofunction or Constant of its own for each of some inputs."""

    def __init__(self, inputs: Sequence[Any], values: Sequence[Any]) -> None:
        # Made in the order of the values, they give the kernels that pyadjoint has compiled.
        order = sorted(range(len(inputs)), key=lambda k: values[k].count())
        made = {k: _blank(inputs[k]) for k in order}
        self.items = [made[k] for k in range(len(inputs))]
        self._of = dict(zip(inputs, self.items, strict=True))

    def put_into(self, form: Any) -> Any:
        return ufl.replace(form, self._of)

    def load(self, values: Sequence[Any]) -> None:
        for own, value in zip(self.items, values, strict=True):
            copy_into(own, value)

    def hold(self, values: Sequence[Any]) -> bool:
        """Whether they have these values, on this rank."""
        return all(
            np.array_equal(ours.data_ro, theirs.data_ro)
            for own, value in zip(self.items, values, strict=True)
            for ours, theirs in zip(own.dat, value.dat, strict=True)
        )


def copy_into(target: Any, source: Any) -> Any:
    """As `assign` does for equal spaces, without its symbolic work."""
    for ours, theirs in zip(target.dat, source.dat, strict=True):
        ours.data_wo[...] = theirs.data_ro
    return target


def flat(function: Any) -> Array:
    """This rank's values, in the order of a PETSc vector."""
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def filled(function: Any, values: Array) -> Any:
    """The inverse of `flat`."""
    with function.dat.vec_wo as vector:
        vector.array[:] = values
    return function


def _is_constant(item: Any) -> bool:
    return isinstance(item, Constant)


def _blank(item: Any) -> Any:
    if _is_constant(item):
        return Constant(np.zeros(item.ufl_shape))
    return Function(item.function_space())  # Of a dual space, this is a Cofunction.
