"""Taped calls of `assemble` and `interpolate`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake import Function, MeshGeometry, SpatialCoordinate, TestFunction, TrialFunction
from pyadjoint import AdjFloat

from ..internals.solvers import assembler
from .forms import Copies, LeftToPyadjoint, Sources, copy_into, filled, flat, structure_of, terms_of
from .store import Store


class KeptForm:
    """A form with at most one argument, with its assembler and those of its derivatives."""

    def __init__(self, form: Any, inputs: list[Any], values: list[Any]) -> None:
        self._copies = Copies(inputs, values)
        self._terms = [(weight, self._copies.put_into(part)) for weight, part in terms_of(form)]
        self._assemblers: dict[Any, Callable[[], Any] | None] = {}
        self._seed: Any = None

    def assembled(self, values: list[Any]) -> Any:
        """A float, a Cofunction or a Function. It is None for a form without terms."""
        self._copies.load(values)
        return _weighted_sum([(w, self._value_of(k)) for k, (w, _) in enumerate(self._terms)])

    def pulled_back(self, values: list[Any], place: int, seed: Any) -> Any:
        """The derivative of ⟨form, seed⟩ in the input at `place`, or None if that is zero."""
        return self._pulled(values, self._copies.items[place], seed)

    def moved(self, values: list[Any], mesh: Any, seed: Any) -> Any:
        """The same in the coordinates of a mesh."""
        return self._pulled(values, mesh, seed)

    def _pulled(self, values: list[Any], item: Any, seed: Any) -> Any:
        self._copies.load(values)
        factor = 1.0
        if isinstance(seed, float):
            factor = float(seed)
        else:
            if self._seed is None:
                self._seed = Function(seed.function_space())
            copy_into(self._seed, seed)
        parts = [(factor * w, self._slope_of(k, item)) for k, (w, _) in enumerate(self._terms)]
        return _weighted_sum([(weight, part) for weight, part in parts if part is not None])

    def _value_of(self, term: int) -> Any:
        part = self._terms[term][1]
        if isinstance(part, ufl.Cofunction):
            return part.copy(deepcopy=True)
        return self._assemble(term, lambda: part)

    def _slope_of(self, term: int, item: Any) -> Any:
        part = self._terms[term][1]
        if isinstance(part, ufl.Cofunction):
            return self._seed.copy(deepcopy=True) if part is item else None
        return self._assemble((term, item), lambda: _derivative(part, item, self._seed))

    def _assemble(self, key: Any, form: Callable[[], Any]) -> Any:
        if key not in self._assemblers:
            made = form()
            self._assemblers[key] = assembler(made) if terms_of(made) else None
        kept = self._assemblers[key]
        return kept() if kept else None


class FastAssembly:
    """The replay of one block of `assemble` or `interpolate`."""

    def __init__(self, block: Any, store: Store) -> None:
        if not isinstance(block.form, ufl.Form | ufl.Interpolate) or not terms_of(block.form):
            raise LeftToPyadjoint
        self._form, self._store = block.form, store
        self._key, self._inputs = structure_of(block.form)
        self._sources = Sources(block, self._inputs)
        self._kept: KeptForm | None = None

    def forward(self, taped: list[Any]) -> Any:
        values = self._sources.values(taped)
        result = self._kept_form(values).assembled(values)
        return AdjFloat(result) if isinstance(result, float) else result

    def adjoint(self, taped: list[Any], seed: Any) -> Any:
        return seed

    def derivative(self, taped: list[Any], seed: Any, adjoint: Any, dependency: int) -> Any:
        values, place = self._sources.values(taped), self._sources.place_of(dependency)
        if isinstance(mesh := taped[dependency], MeshGeometry):
            return self._kept_form(values).moved(values, mesh, seed)
        assert place is not None
        return self._kept_form(values).pulled_back(values, place, seed)

    def _kept_form(self, values: list[Any]) -> KeptForm:
        if self._kept is None:
            self._kept = self._store.form(
                self._key, lambda: KeptForm(self._form, self._inputs, values)
            )
        return self._kept


def _derivative(form: Any, item: Any, seed: Any) -> Any:
    if isinstance(item, MeshGeometry):
        number = firedrake.action(form, seed) if form.arguments() else form
        shifts = TestFunction(item.coordinates.function_space())
        return firedrake.derivative(number, SpatialCoordinate(item), shifts)
    if item not in form.coefficients():
        return 0
    space = item.function_space()
    if not form.arguments():
        return ufl.algorithms.expand_derivatives(
            firedrake.derivative(form, item, TestFunction(space))
        )
    jacobian = firedrake.derivative(form, item, TrialFunction(space))
    if not terms_of(ufl.algorithms.expand_derivatives(jacobian)):
        return 0
    return firedrake.action(firedrake.adjoint(jacobian), seed)


def _weighted_sum(parts: list[tuple[float, Any]]) -> Any:
    if not parts:
        return None
    weight, first = parts[0]
    if isinstance(first, float) or (len(parts) == 1 and weight == 1):
        return first
    return filled(first, np.sum([weight * flat(part) for weight, part in parts], axis=0))
