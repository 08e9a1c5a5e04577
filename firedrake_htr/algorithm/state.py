"""All that the loop carries from one iteration to the next, and so all that a restart needs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array, Mask, Ranks
from ..geometry.phase_field import PhaseField
from ..records import Iteration, Level
from ..subproblems.interface import Step

Pairs = list[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Weights:
    """For each nonlinear constraint, its terms in the merit; they act on its excess over `unit`."""

    price: Array
    stiffness: Array
    unit: Array
    #: What its tolerance is a share of.
    size: Array
    #: Whether slack is penalised too, as it is for a binding one in the last steps.
    held: Mask
    #: The factor by which those steps have stiffened the penalties.
    tightness: float

    @classmethod
    def none(cls, count: int) -> Weights:
        zero, one = np.zeros(count), np.ones(count)
        return cls(zero, one, one, zero, zero > 0, 1.0)


@dataclass(frozen=True, eq=False)
class Fit:
    """The scalar controls. With a `response`, they are values + response·(w − anchor)."""

    values: Array
    lower: Array
    upper: Array
    #: The least size that each is taken to have.
    floor: Array
    #: The merit's second derivatives in them.
    curvature: Array | None = None
    anchor: Array = field(default_factory=lambda: np.zeros(0))
    response: Array | None = None

    @classmethod
    def at(cls, start: Array, lower: Array, upper: Array) -> Fit:
        values, span = np.clip(start, lower, upper), upper - lower
        guess = np.where((span > 0) & (span < np.inf), 0.1 * span, 1.0)
        return cls(values, lower, upper, np.where(values != 0, 0.01 * np.abs(values), guess))

    def __len__(self) -> int:
        return len(self.values)

    def sizes(self, values: Array) -> Array:
        return np.maximum(np.abs(values), self.floor)

    def following(self, w: Array, ranks: Ranks) -> Array:
        if self.response is None:
            return self.values
        change = ranks.add(self.response @ (w - self.anchor))
        return np.clip(self.values + change, self.lower, self.upper)

    def held(self, values: Array) -> Fit:
        return replace(self, values=values, anchor=np.zeros(0), response=None)


@dataclass(frozen=True, eq=False)
class Parts:
    """The user's j and the nonlinear constraints' excesses, with their derivatives."""

    j: float
    dj: Array
    excess: Array
    gradients: Array
    #: The estimates of the multipliers here, and the merit's second derivatives in the excesses.
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    bending: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Point:
    """A design with the merit and its assembled derivative. Without `parts` the merit is j."""

    w: Array
    j: float
    dj: Array
    parts: Parts | None = None

    @property
    def own_j(self) -> float:
        return (self.parts or self).j

    @property
    def own_dj(self) -> Array:
        return (self.parts or self).dj


@dataclass(eq=False)
class Outline:
    """The shape {φ > 0}, with j at its fractions."""

    phi: Array
    point: Point
    #: How far the next step may move the boundary, in cells.
    reach: float
    multipliers: Array
    #: At the end, j and the objective of the "empty" and the "full" design, if they are feasible.
    rivals: dict[str, list[float]] = field(default_factory=dict)


@dataclass(eq=False)
class State:
    point: Point
    #: Algorithm 1's ε, Δ, floor on Δ, κ and cvxflag.
    eps: float
    radius: float
    floor: float
    kappa: float
    convex: bool = True
    done: bool = False
    #: What the next iteration belongs to: "homotopy", "shape", or "nodes" and the moves before it.
    stage: str = "homotopy"
    outline: Outline | None = None
    #: Whether the first level keeps some material everywhere.
    guarded: bool = True
    #: Whether the homotopy has begun again, because its design had vanished.
    second_try: bool = False
    #: How often a callback has changed j, and how often the run went back for that.
    changes: int = 0
    returns: int = 0
    #: The γ that the run began with, as long as the default follows the design's worth, and the
    #: lesser j of the empty and the full design once that has asked for it.
    first_gamma: float | None = None
    blank_j: float | None = None
    #: For `SlopeCheck`: j's miss of its tangent and the step's length at the latest rejections,
    #: the accepted steps at odds with their tangents, the tests made, and a wrong slope over j's.
    misses: list[list[float]] = field(default_factory=list)
    doubts: int = 0
    slope_checks: int = 0
    slope_ratio: float | None = None

    #: The last step, which warm-starts the next subproblem.
    step: Step | None = None
    #: j at the end of `step` if that was tried and rejected, and NaN if its solve failed.
    rejected_j: float | None = None
    #: Whether the radius is as small as it is because solves failed.
    blocked: bool = False
    #: Steps s and the changes y of the derivative along them, oldest first.
    pairs: Pairs = field(default_factory=list)

    #: j's derivative at the end of the latest level whose ε the mesh resolves.
    resolved_dj: Array | None = None
    first_predicted: float | None = None
    first_design: Array | None = None
    levels: list[Level] = field(default_factory=list)
    history: list[Iteration] = field(default_factory=list)

    def move_to(self, point: Point) -> None:
        """Take the same design under another merit."""
        if point is not self.point:
            self.point, self.rejected_j, self.misses = point, None, []
            if self.outline:
                self.outline.point = point

    def carried(self, old: PhaseField, new: PhaseField, carry: Callable[[Array], Array]) -> State:
        """The state on a finer mesh. Its point has yet to be solved for."""
        carry = functools.partial(new.each, carry)

        def derivative(dj: Array) -> Array:
            return new.mass * carry(dj / old.mass)

        def design(w: Function) -> Function:
            return new.function(carry(w.dat.data_ro.ravel()))

        pairs = [(carry(s), derivative(y)) for s, y in self.pairs]
        return replace(
            self,
            point=Point(carry(self.point.w), self.point.j, derivative(self.point.dj)),
            step=None,
            first_gamma=None,
            outline=self.outline and replace(self.outline, phi=carry(self.outline.phi)),
            first_design=None if self.first_design is None else carry(self.first_design),
            rejected_j=None,
            pairs=[(s, y) for s, y in pairs if new.ranks.dot(s, y) > 0],
            resolved_dj=None if self.resolved_dj is None else derivative(self.resolved_dj),
            levels=[
                replace(
                    level,
                    first_design=design(level.first_design),
                    last_design=design(level.last_design),
                )
                for level in self.levels
            ],
            history=list(self.history),
        )

    def resolved_levels(self, phase_field: PhaseField) -> list[Level]:
        """The finished levels whose ε the mesh resolves."""
        levels = [level for level in self.levels if level.stage == "homotopy"]
        return [level for level in levels if phase_field.resolves(level.eps)]

    def latest_levels(self) -> list[Level]:
        """The finished levels since the homotopy last began."""
        rises = [
            k for k in range(1, len(self.levels)) if self.levels[k].eps > self.levels[k - 1].eps
        ]
        return self.levels[max(rises, default=0) :]

    def level_so_far(self) -> list[Iteration]:
        """The iterations since the last level ended."""
        return [record for record in self.history if record.level == len(self.levels)]

    def close_level(self, phase_field: PhaseField, predicted: float, multipliers: Array) -> None:
        """Sum up the iterations since the last level ended."""
        records, first, last = self.level_so_far(), self.first_design, self.point.w
        self.levels.append(
            Level(
                eps=records[-1].eps,
                iterations=len(records),
                accepted=sum(record.accepted for record in records),
                first_predicted=self.first_predicted or 0.0,
                last_predicted=predicted,
                multipliers=multipliers.tolist(),
                failed=self.blocked,
                first_design=phase_field.function(last if first is None else first),
                last_design=phase_field.function(last),
                stage="shape" if self.outline else "homotopy",
            )
        )
        self.first_predicted, self.first_design, self.blocked, self.misses = None, None, False, []
