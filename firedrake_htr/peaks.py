"""The highest value of an expression in the part, as a taped number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import ufl
from firedrake import FunctionSpace, TestFunction, assemble, dx
from pyadjoint import AdjFloat
from ufl.corealg.traversal import unique_post_traversal
from ufl.domain import extract_domains

from .tape.peak_block import PeakBlock


def peak(expression: Any, inside: Any = 1) -> AdjFloat:
    """The highest value in the part, its surface included. Call it while the tape records.

    As in a post-processor, the values of the cells that meet at a node are averaged there.

    Args:
        expression: a scalar UFL expression, such as the von Mises stress of solid material at the
            present strain. A list of them, such as one for each load case, gives their highest.
        inside: 1 where the values count and 0 elsewhere: the design w, or w times a mask.
    """
    cases = expression if isinstance(expression, Sequence) else [expression]
    if not cases or not all(map(_is_a_scalar, (*cases, inside))):
        raise TypeError(
            "peak takes a scalar UFL expression or a list of them, and inside=w. Write a form's "
            "integrand with no dx, and for a vector or a tensor its norm."
        )
    meshes = {mesh for item in (*cases, inside) for mesh in extract_domains(ufl.as_ufl(item))}
    if len(meshes) != 1:
        raise ValueError(f"The arguments of peak must be on one mesh, and are on {len(meshes)}.")
    (mesh,) = meshes
    v = TestFunction(FunctionSpace(mesh, "DG", 1, variant="equispaced"))
    moments = [assemble(item * v * dx(mesh, degree=2)) for item in (1, inside, *cases)]
    nodes = (node for item in cases for node in unique_post_traversal(ufl.as_ufl(item)))
    return PeakBlock.recorded(moments, any(isinstance(x, ufl.classes.Derivative) for x in nodes))


def _is_a_scalar(item: Any) -> bool:
    if isinstance(item, ufl.core.expr.Expr):
        return not item.ufl_shape and not ufl.algorithms.extract_arguments(item)
    return isinstance(item, int | float) and item != 0
