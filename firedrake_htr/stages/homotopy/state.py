"""All that the homotopy remembers."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...algebra.parallel import Array, Assembled, Nodal
from ...levelset.phase_field import PhaseField
from ...objective.point import Point
from ...options import Options
from ...subproblems.interface import Step


@dataclass(frozen=True, eq=False)
class LevelEnd:
    """Where one value of ε has led."""

    eps: float
    w: Nodal
    #: Those of the linear constraints.
    multipliers: Array
    has_moved: bool


@dataclass(eq=False)
class HomotopyState:
    """It begins with the paper's w, ε, Δ, lower bound on Δ, κ and cvxflag."""

    point: Point
    eps: float
    radius: float
    floor: float
    kappa: float
    convex: bool = True
    finished: bool = False
    #: Those of the finished levels, and whether the latest iteration finished one.
    ends: list[LevelEnd] = field(default_factory=list)
    between_levels: bool = False
    #: The iterations of this level, whether it has accepted a step, and whether failed solves
    #: have left its steps so short.
    steps: int = 0
    has_moved: bool = False
    blocked: bool = False
    #: The latest step, which is the next subproblem's first guess, and whether it was refused.
    step: Step | None = None
    refused: bool = False
    #: The actual reduction of the step that was refused, unless its solve failed.
    refused_reduction: float | None = None
    #: Whether the first level keeps some material everywhere, and whether this is a second try.
    guarded: bool = True
    second_try: bool = False
    #: The derivative at the end of the latest level whose ε the mesh resolves.
    resolved_dj: Assembled | None = None
    #: With a least size, the unknowns that the design is the filtered image of.
    unfiltered: Nodal | None = None
    #: And the least γ of this level, which stands for the material that the size takes.
    least_gamma: float = 0.0

    @classmethod
    def at(cls, point: Point, options: Options) -> HomotopyState:
        return cls(point, options.eps0, options.delta0, options.delta_min, options.kappa0)

    def resolved_ends(self, phase_field: PhaseField) -> list[LevelEnd]:
        """Those of the levels whose ε the mesh resolves."""
        return [end for end in self.ends if phase_field.resolves(end.eps)]
