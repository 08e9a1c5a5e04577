"""Conditions on the coordinates, such as `abs(y - 0.5) < 0.1`, evaluated at any points."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from ...algebra.parallel import Array

COMPARISONS = classes.LT, classes.GT, classes.LE, classes.GE
OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Atan2: np.arctan2,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.LT: operator.lt,
    classes.GT: operator.gt,
    classes.LE: operator.le,
    classes.GE: operator.ge,
    **dict.fromkeys([classes.Conj, classes.Real], lambda x: x),
}


#: A smooth function of some points.
Border = Callable[[Array], Array]


class Place:
    """The points at which a condition holds."""

    def __init__(self, condition: Any) -> None:
        self._condition = condition

    @classmethod
    def of(cls, condition: Any) -> Place | None:
        """None if it depends on more than the coordinates, or on them not at all."""
        nodes = list(unique_post_traversal(condition))
        if any(isinstance(node, classes.FormArgument) for node in nodes):
            return None
        if not any(isinstance(node, classes.SpatialCoordinate) for node in nodes):
            return None
        plain = expand_indices(expand_derivatives(ufl.conditional(condition, 1, 0)))
        known = *OPERATIONS, classes.Indexed, classes.MultiIndex, classes.SpatialCoordinate
        known += Constant, classes.ScalarValue, classes.Zero
        simple = all(isinstance(node, known) for node in unique_post_traversal(plain))
        return cls(plain.ufl_operands[0]) if simple else None

    def holds(self, points: Array) -> Any:
        return _evaluated(self._condition, points)

    def borders(self) -> list[Border]:
        """Smooth functions of the points, whose zeros hold all of its border."""
        pairs = [
            (left, right)
            for node in unique_post_traversal(self._condition)
            if isinstance(node, COMPARISONS)
            for left in _branches(node.ufl_operands[0])
            for right in _branches(node.ufl_operands[1])
        ]
        return [_difference(*pair) for pair in dict.fromkeys(pairs)]


def _difference(left: Any, right: Any) -> Border:
    return lambda points: _evaluated(left, points) - _evaluated(right, points) + 0 * points[:, 0]


def _branches(node: Any) -> list[Any]:
    """The expressions that a maximum, a minimum or an absolute value chooses from."""
    if isinstance(node, classes.MinValue | classes.MaxValue):
        return [branch for part in node.ufl_operands for branch in _branches(part)]
    if isinstance(node, classes.Abs):
        return [node.ufl_operands[0], -node.ufl_operands[0]]
    return [node]


def _evaluated(node: Any, points: Array) -> Any:
    if isinstance(node, classes.Indexed):
        whole, indices = node.ufl_operands
        return _evaluated(whole, points)[tuple(map(int, indices))]
    if isinstance(node, classes.SpatialCoordinate):
        return points.T
    if isinstance(node, Constant):
        return node.dat.data_ro.reshape(node.ufl_shape)
    if not node.ufl_operands:
        return float(node)
    return OPERATIONS[type(node)](*(_evaluated(part, points) for part in node.ufl_operands))
