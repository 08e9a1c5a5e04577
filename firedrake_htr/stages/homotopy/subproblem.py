"""The trust-region subproblem of Manns and Nikolić, assembled for CG1 functions."""

from __future__ import annotations

from ...design.feasible import FeasibleSet
from ...objective.point import Point
from ...subproblems.interface import Subproblem


def subproblem(
    feasible: FeasibleSet, point: Point, gamma: float, eps: float, radius: float, norm: str
) -> Subproblem:
    """Minimise  (∇j + γ ∇E_ε)·d + ½ γε dᵀKd − (γ/ε) dᵀMd  over the feasible d within the radius.

    j is replaced by its tangent. The energy E_ε(w) = ∫ ½ε|∇w|² + w(1 − w)/ε dx is quadratic, so it
    is exact. The convex subproblem leaves out the last term, which is the double well's. K and M
    are the stiffness and the mass matrix, and the radius is measured with the lumped mass.
    """
    field = feasible.field
    return Subproblem(
        field.K,
        field.M,
        region=feasible.around(point.w, norm, radius),
        linear=point.dmerit + gamma * field.energy_derivative(point.w, eps),
        stiffness=gamma * eps,
        well=2 * gamma / eps,
    )
