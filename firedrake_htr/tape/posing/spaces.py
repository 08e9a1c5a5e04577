"""The spaces on the new mesh that stand for the script's, and the script's data in them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import finat.ufl
import numpy as np
import ufl
from firedrake import (
    Cofunction,
    Function,
    FunctionSpace,
    MixedFunctionSpace,
    MixedVectorSpaceBasis,
    VectorSpaceBasis,
)
from pyadjoint import stop_annotating

from ...algebra.parallel import Ranks

#: The families on quadrilaterals and hexahedra, and their like on simplices.
ON_SIMPLICES = {
    **dict.fromkeys(["Q", "S"], "Lagrange"),
    **dict.fromkeys(["DQ", "DPC"], "Discontinuous Lagrange"),
    **dict.fromkeys(["RTCF", "NCF"], "Raviart-Thomas"),
    **dict.fromkeys(["RTCE", "NCE"], "N1curl"),
}


class CannotPose(Exception):
    """Its message says what the tape has that belongs to its own mesh."""


def leaves(element: Any) -> list[Any]:
    """The scalar elements that an element is made of."""
    return [leaf for part in element.sub_elements for leaf in leaves(part)] or [element]


def is_linear_lagrange(element: Any) -> bool:
    return element.family() in ("Lagrange", "Q") and element.degree() == 1


def is_real(function: Any) -> bool:
    return bool(function.ufl_element().family() == "Real")


def is_uniform(function: Any) -> bool:
    ranks = Ranks(function.comm)
    rows = [part.data_ro.reshape(len(part.data_ro), part.cdim) for part in function.dat]
    return all(ranks.max(x, -np.inf) == ranks.min(x) for values in rows for x in values.T)


@dataclass(frozen=True, eq=False)
class Spaces:
    """From the `old` mesh to the new one.

    A `fitted` one has sharp fields, and will move. If `raised`, linear elements are quadratic.
    `mend` is called on the new data that have a value for each cell.
    """

    old: Any
    mesh: Any
    fitted: bool = False
    raised: bool = False
    mend: Callable[[Function], None] = lambda data: None

    def like(self, space: Any) -> Any:
        if ufl.duals.is_dual(space):
            return self.like(space.dual()).dual()
        parent = getattr(space, "_ad_parent_space", None) or space.parent
        if parent is not None:
            return self.like(parent).sub(
                space.index if space.component is None else space.component
            )
        return self.whole(space)

    def whole(self, space: Any) -> Any:
        """A space of its own, even for a part of another."""
        if any(part.mesh().unique() is not self.old for part in space):
            raise CannotPose("it has a Function on a second mesh, such as one of points")
        parts = [FunctionSpace(self.mesh, self._element(part.ufl_element())) for part in space]
        return MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]

    def data(self, old: Any) -> Any:
        """A new Function that interpolates this one."""
        if isinstance(old, Cofunction):
            if Ranks(old.comm).any(any(part.data_ro.any() for part in old.dat)):
                raise CannotPose(f"the Cofunction {old.name()} was not assembled on the tape")
            return Cofunction(self.whole(old.function_space().dual()).dual())
        new = Function(self.whole(old.function_space()))
        with stop_annotating():
            for part, source in zip(new.subfunctions, old.subfunctions, strict=True):
                if self.mesh is self.old or is_real(source):
                    part.dat.data_wo[...] = source.dat.data_ro
                elif is_uniform(source) and source.ufl_element().mapping() == "identity":
                    rows = source.comm.allreduce(source.dat.data_ro[:1].tolist())
                    part.dat.data_wo[...] = rows[0]
                elif Ranks(old.comm).any(source.dat.data_ro.any()):
                    part.interpolate(source)
                    if source.ufl_element().embedded_superdegree == 0:
                        self.mend(part)
        return new

    def basis(self, old: Any) -> Any:
        """A solver's null space."""
        if isinstance(old, MixedVectorSpaceBasis):
            space = self.like(old._function_space)
            parts = [
                self.basis(part) if isinstance(part, VectorSpaceBasis) else space.sub(k)
                for k, part in enumerate(old)
            ]
            return MixedVectorSpaceBasis(space, parts)
        new = VectorSpaceBasis(list(map(self.data, old._vecs)) or None, old._constant, old.comm)
        with stop_annotating():
            new.orthonormalize()
        return new

    def _element(self, old: Any) -> Any:
        cell = self.mesh.ufl_cell()
        if isinstance(old, finat.ufl.VectorElement | finat.ufl.TensorElement):
            return old.reconstruct(sub_element=self._element(old.sub_elements[0]))
        if self.raised and is_linear_lagrange(old):
            return finat.ufl.FiniteElement("Lagrange", cell, 2)
        if old.cell == cell:
            return old
        if type(old) is not finat.ufl.FiniteElement:
            raise CannotPose(f"the element {old.shortstr()} has no like on simplices")
        family = ON_SIMPLICES.get(old.family(), old.family())
        return finat.ufl.FiniteElement(family, cell, old.degree(), variant=old.variant())
