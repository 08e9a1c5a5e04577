"""What a run records as it goes, and the words for how it ended."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any

from firedrake import Function


class Status(StrEnum):
    """How a run ended. Each member equals its value: `status == "converged"`."""

    CONVERGED = "converged"
    GREY = "grey"
    MAXITER = "maxiter"
    SOLVE_FAILED = "solve_failed"
    INFEASIBLE = "infeasible"
    TRIVIAL = "trivial"
    WRONG_DERIVATIVE = "wrong_derivative"
    REFINEMENT_FAILED = "refinement_failed"
    PART_FAILED = "part_failed"
    SINGULAR = "singular"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


class ConvergenceWarning(UserWarning):
    """A run ended by itself, with another status than `converged`."""


#: Marks a field that holds a Function, and so stays out of tables and JSON.
DESIGN = {"design": True}


@dataclass(frozen=True)
class Iteration:
    """One pass of the loop. `j`, `energy` and `design` are those after it."""

    number: int
    level: int
    eps: float
    radius: float
    convex: bool
    #: "accepted", "rejected", "failed" (the PDE solve did) or "stationary" (nothing to try).
    outcome: str
    j: float
    energy: float
    predicted: float
    #: None where no value of j was had at the trial design.
    actual: float | None
    step_size: float
    #: For a non-convex step, the subproblem's proved lower bound and relative gap, else None.
    bound: float | None
    gap: float | None
    forward_solves: int
    adjoint_solves: int
    #: A copy of the current design in a callback, and None in the history.
    design: Any = field(default=None, repr=False, compare=False, metadata=DESIGN)
    #: "homotopy", "shape", "move", "part", or "nodes" for the last pass, which rounds the design.
    stage: str = "homotopy"
    #: Those of the mesh that it ran on.
    nodes: int = 0
    #: The values of the constraints that take a solve; in the part's stage, those of all.
    constraint_values: list[float] = field(default_factory=list)

    @property
    def accepted(self) -> bool:
        """Whether the step was taken."""
        return self.outcome == "accepted"


@dataclass(frozen=True)
class Level:
    """One finished value of ε, or the shape stage."""

    eps: float
    iterations: int
    accepted: int
    #: The convex subproblem's predicted reduction at Δ⁰, which the paper takes for stationarity.
    first_predicted: float
    last_predicted: float
    #: The constraints' multipliers at the end of the level.
    multipliers: list[float]
    #: Whether failed PDE solves, and not stationarity, ended the level.
    failed: bool
    #: The first and last accepted designs; both the incoming one if the level accepted none.
    first_design: Function = field(repr=False, compare=False, metadata=DESIGN)
    last_design: Function = field(repr=False, compare=False, metadata=DESIGN)
    #: "homotopy" or "shape". The shape stage's `eps` is that of the level before it.
    stage: str = "homotopy"


def columns(record: Any) -> list[str]:
    """The names of a record's fields, without its designs."""
    return [item.name for item in fields(record) if not item.metadata.get("design")]
