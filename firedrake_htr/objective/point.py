"""A design, with what the PDE solves have told of it."""

from __future__ import annotations

from dataclasses import dataclass

from ..algebra.parallel import Array, Assembled, Nodal


@dataclass(frozen=True, eq=False)
class LimitValues:
    """The nonlinear constraints at a design, and the augmented Lagrangian that they make of j."""

    #: How far each is over its limit, and the derivative of that, as a row.
    excess: Array
    gradients: Assembled
    #: The augmented Lagrangian and its derivative.
    merit: float
    dmerit: Assembled
    #: The estimates of the multipliers here, and the merit's second derivative in each excess.
    multipliers: Array
    curvatures: Array


@dataclass(frozen=True, eq=False)
class Point:
    """The steps lower the `merit`, which is j itself unless there are nonlinear constraints."""

    w: Nodal
    j: float
    dj: Assembled
    limits: LimitValues | None = None

    @property
    def merit(self) -> float:
        return self.limits.merit if self.limits else self.j

    @property
    def dmerit(self) -> Array:
        return self.limits.dmerit if self.limits else self.dj
