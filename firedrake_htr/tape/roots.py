"""Roots of the design, such as the sqrt(w) of a relaxed stress.

UFL's derivative of `(sqrt(w) * stress)**8` is 0/0 where w = 0, though the true one is finite. With
a tiny number under the root it is right, and no value changes.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import ufl
from firedrake import Constant, Function
from ufl.algorithms.traversal import iter_expressions
from ufl.corealg.traversal import unique_post_traversal

from .notes import terminals

#: Far below any quantity in any units, while its inverse is still a float.
TINY = 1e-280


def has_roots(item: Any) -> bool:
    return any(True for _ in _roots(item))


def with_finite_slopes(item: Any) -> Any:
    item = ufl.replace(item, {})  # It expands any derivative in the form, as the next call would.
    shifted: dict[Any, Any] = {}
    for root in _roots(item):
        base, *exponent = root.ufl_operands
        shifted[root] = type(root)(ufl.replace(base, shifted) + TINY, *exponent)
    return ufl.replace(item, shifted)


def _roots(item: Any) -> Iterator[Any]:
    """Those of an expression in some Function, the innermost first."""
    if isinstance(item, ufl.FormSum):
        for part in item.components():
            yield from _roots(part)
    elif isinstance(item, ufl.Form | ufl.core.expr.Expr):
        for node in (n for part in iter_expressions(item) for n in unique_post_traversal(part)):
            if _is_a_root(node) and any(True for _ in terminals(node.ufl_operands[0], Function)):
                yield node


def _is_a_root(node: Any) -> bool:
    if isinstance(node, ufl.classes.Power):
        exponent = node.ufl_operands[1]
        fixed = not any(True for _ in terminals(exponent, Function | ufl.classes.GeometricQuantity))
        return fixed and 0 < _value(exponent) < 1
    return isinstance(node, ufl.classes.Sqrt)


def _value(exponent: Any) -> float:
    return float(exponent.dat.data_ro[0] if isinstance(exponent, Constant) else exponent(()))
