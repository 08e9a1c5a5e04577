"""A design, with what the PDE solves have told of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.parallel import Array, Assembled, Mask, Nodal
from ..design.scalars import Scalars


@dataclass(frozen=True, eq=False)
class Weights:
    """For each constraint, λ and ρ. They act on its excess divided by its unit."""

    multipliers: Array
    penalties: Array
    units: Array
    #: What each constraint's tolerance is a share of: as a rule, its limit.
    sizes: Array
    #: Whether slack is penalised too, as it is for a binding constraint in the last steps.
    two_sided: Mask
    #: The factor by which those last steps have raised the penalties.
    tightness: float

    @classmethod
    def initial(cls, count: int) -> Weights:
        zero, one = np.zeros(count), np.ones(count)
        return cls(zero, one, one, zero, zero > 0, 1.0)


@dataclass(frozen=True, eq=False)
class Setting:
    """All that the merit depends on beside the design. A step takes it from the point before."""

    scalars: Scalars
    weights: Weights
    #: Whether the solves leave out the void. None means that this has not been tried.
    without_void: bool | None = None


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
    setting: Setting
    limits: LimitValues | None = None
    #: How much j, and then each excess, changes as the scalar controls do by their own size.
    scalar_variations: Array | None = None

    @property
    def scalars(self) -> Scalars:
        return self.setting.scalars

    @property
    def weights(self) -> Weights:
        return self.setting.weights

    @property
    def merit(self) -> float:
        return self.limits.merit if self.limits else self.j

    @property
    def dmerit(self) -> Array:
        return self.limits.dmerit if self.limits else self.dj
