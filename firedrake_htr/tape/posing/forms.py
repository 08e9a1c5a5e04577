"""The script's forms and expressions, written on the new mesh."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake import Argument, Function, FunctionSpace
from pyadjoint import stop_annotating
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_post_traversal

from .spaces import CannotPose, Spaces

#: Across the boundary of a sharp field, its slope is taken for this many jumps in the mesh.
STEEP = 1e7
#: The lengths of a cell. They are no part of the shape, and so keep their values as it moves.
CELL_SIZES = (
    *(ufl.classes.CellDiameter, ufl.classes.Circumradius),
    *(ufl.classes.MinCellEdgeLength, ufl.classes.MaxCellEdgeLength),
)


class Forms:
    """`layered` are the fields on the new mesh that jump, where the script's were continuous.

    UFL drops the gradient of such a field. So an expression has a continuous stand-in for it,
    until it is put into a form or made `sharp`.
    """

    def __init__(self, spaces: Spaces, layered: list[Function]) -> None:
        self._spaces = spaces
        self.stand_ins = {f: Function(FunctionSpace(spaces.mesh, "CG", 1)) for f in layered}
        self._fields = {stand_in: field for field, stand_in in self.stand_ins.items()}
        self._sizes: dict[type, Function] = {}
        #: What stands for a Function in an integral.
        self.in_integrals: dict[Function, Any] = {}

    def moved(self, item: Any, value_of: Callable[[Any], Any]) -> Any:
        """`value_of` gives what takes the place of each of the script's Functions."""
        if isinstance(item, numbers.Number):
            return item
        if isinstance(item, ufl.ZeroBaseForm):
            return 0
        if isinstance(item, ufl.Cofunction):
            return value_of(item)
        if isinstance(item, ufl.FormSum):
            parts = [self.moved(part, value_of) for part in item.components()]
            return ufl.FormSum(*zip(parts, item.weights(), strict=True))
        if not isinstance(item, ufl.Form | ufl.core.expr.Expr):
            raise CannotPose(f"it assembles a {type(item).__name__}")
        if extract_base_form_operators(item):
            raise CannotPose("it has an interpolation or an external operator inside a form")

        def coefficient(old: Any) -> Any:
            new = value_of(old)
            return self.stand_ins.get(new, new)

        mover = _Mover(self._spaces, coefficient, self._geometry)
        if not isinstance(item, ufl.Form):
            return map_expr_dag(mover, item)
        integrals = [self._integral(each, mover) for each in expand_derivatives(item).integrals()]
        form = expand_derivatives(ufl.Form(integrals))
        form = ufl.Form([part for each in form.integrals() for part in self._with_jumps(each)])
        form = ufl.replace(form, self._fields | self.in_integrals)
        return ufl.Form([each for each in form.integrals() if each.integrand() != ufl.zero()])

    def sharp(self, item: Any) -> Any:
        """An expression with the fields themselves."""
        if not isinstance(item, ufl.core.expr.Expr) or not self._fields:
            return item
        if self._has_a_slope(expand_derivatives(item)):
            raise CannotPose("it interpolates the gradient of the design together with a state")
        return ufl.replace(item, self._fields)

    def _has_a_slope(self, expression: Any) -> bool:
        slopes = (x for x in unique_post_traversal(expression) if isinstance(x, ufl.classes.Grad))
        return any(slope.ufl_operands[0] in self._fields for slope in slopes)

    def _integral(self, old: Any, mover: _Mover) -> Any:
        spaces, metadata = self._spaces, dict(old.metadata())
        integrand = map_expr_dag(mover, old.integrand())
        if spaces.fitted:
            if metadata.get("quadrature_rule", "default") != "default" or old.subdomain_data():
                raise CannotPose("it has an integral with a quadrature rule or cells of its own")
            if (degree := metadata.get("quadrature_degree")) is not None:
                exact = estimate_total_polynomial_degree(integrand)
                metadata["quadrature_degree"] = min(int(np.max(degree)) + 2 * spaces.raised, exact)
        return old.reconstruct(integrand=integrand, domain=spaces.mesh, metadata=metadata)

    def _geometry(self, old: Any) -> Any:
        mesh, kind = self._spaces.mesh, type(old)
        if not self._spaces.fitted or not isinstance(old, CELL_SIZES):
            return kind(mesh)
        if kind not in self._sizes:
            with stop_annotating():
                self._sizes[kind] = Function(FunctionSpace(mesh, "DG", 0)).interpolate(kind(mesh))
        return self._sizes[kind]

    def _with_jumps(self, integral: Any) -> list[Any]:
        """A term in ∇w lives in the rim, and becomes an integral over the facets where w jumps.

        That is its limit if it grows as |∇w| does, as a load on the part's boundary does.
        """
        integrand, fields = integral.integrand(), self._fields
        if not self._has_a_slope(integrand):
            return [integral]
        if integral.integral_type() != "cell" or integral.subdomain_id() != "everywhere":
            raise CannotPose("it has the gradient of the design on facets, or in a subdomain")
        mesh = self._spaces.mesh
        steep = firedrake.Constant(STEEP / np.ptp(_span(mesh)))
        points, weights = np.polynomial.legendre.leggauss(2)
        total = sum(
            weight / 4 * map_expr_dag(_InTheRim(fields, side, (point + 1) / 2, steep), integrand)
            for point, weight in zip(points, weights, strict=True)
            for side in "+-"
        )
        jumps = sum(abs(field("+") - field("-")) for field in fields.values())
        rim = ufl.conditional(jumps > 0, total / steep, 0 * total)
        degree = integral.metadata().get("quadrature_degree", 4)
        return [integral, *(rim * ufl.dS(mesh, degree=degree)).integrals()]


def _span(mesh: Any) -> list[float]:
    x = mesh.coordinates.dat.data_ro
    return list(mesh.comm.allreduce([x.min(), x.max()] if len(x) else []))


class _Mover(MultiFunction):
    def __init__(
        self, spaces: Spaces, value_of: Callable[[Any], Any], geometry: Callable[[Any], Any]
    ) -> None:
        super().__init__()
        self._spaces, self._value_of, self._geometry = spaces, value_of, geometry

    expr = MultiFunction.reuse_if_untouched

    def argument(self, old: Any) -> Any:
        return Argument(self._spaces.like(old.function_space()), old.number(), old.part())

    def coefficient(self, old: Any) -> Any:
        return self._value_of(old)

    def geometric_quantity(self, old: Any) -> Any:
        return self._geometry(old)


class _InTheRim(MultiFunction):
    """An integrand on one side of a facet, where the fields are at this share of their jump."""

    def __init__(self, fields: dict[Any, Any], side: str, share: float, steep: Any) -> None:
        super().__init__()
        self._fields, self._side, self._share, self._steep = fields, side, share, steep

    expr = MultiFunction.reuse_if_untouched

    def form_argument(self, old: Any) -> Any:
        if (field := self._fields.get(old)) is not None:
            return self._share * field("+") + (1 - self._share) * field("-")
        return old(self._side)

    def geometric_quantity(self, old: Any) -> Any:
        return old(self._side)

    def grad(self, old: Any) -> Any:
        if (field := self._fields.get(old.ufl_operands[0])) is None:
            return old(self._side)
        normal = ufl.FacetNormal(field.function_space().mesh())("+")
        return self._steep * (field("-") - field("+")) * normal
