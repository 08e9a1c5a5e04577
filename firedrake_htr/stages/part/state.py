"""All that the part's stage remembers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum

from ...algebra.parallel import Array
from ...part.body import StoredBody


class Task(StrEnum):
    """What the next iteration does."""

    MESH = "mesh"
    STEP = "step"
    #: Meet the limits, with no regard for j.
    LAND = "land"
    VERIFY = "verify"
    NOTHING = "nothing"


@dataclass(eq=False)
class PartState:
    """Without a `body` there is no part yet, or none can be had."""

    scalars: Array
    #: Those of all constraints, and the weights of the terms for the sizes and the rules.
    multipliers: Array
    size_weight: float
    rule_weight: float
    #: Whether γ stays in the objective.
    priced: bool
    #: Whether it begins as the option `start`, and not as the shape.
    given: bool = False
    #: Whether its numbers come from the user's `build`, since the tape cannot be posed again.
    rebuilt: bool = False
    #: The share that a size lacked when its weight was last raised.
    lacking: float = math.inf
    task: Task = Task.MESH
    body: StoredBody | None = None
    #: j and the constraints' values, with the user's signs; and the same on a finer mesh.
    values: Array | None = None
    verified: Array | None = None
    #: What the constraints' tolerances are shares of.
    sizes: Array | None = None
    #: For each limit, the room that is left for what a finer mesh finds; and how often it grew.
    margins: Array | None = None
    tightenings: int = 0
    #: The meshes that it has had, and the factor on the size of their cells.
    meshes: int = 0
    fineness: float = 1.0
    #: The steps on the present mesh, and the tries to land there.
    steps: int = 0
    landings: int = 0
    #: The values and the terms' cost with which the mesh before it ended.
    values_before: Array | None = None
    cost_before: float = 0.0
    #: What the present mesh took back of the objective, before its first step.
    setback: float = 0.0
    #: How far the boundary may move in a step, in the user's cells.
    radius: float = 0.5
    #: The factor on the first estimate of j's curvature.
    stiffness: float = 1.0
    #: The body without its dead lumps, if it has any, and how bold the search for them is to be.
    lighter: StoredBody | None = None
    boldness: float = 1.0
    #: Where a peak grows without bound, if one does.
    singular_at: list[float] = field(default_factory=list)
    #: Why the tape cannot be posed on a part's mesh, or why the stage failed there.
    obstacle: str = ""
    failure: str = ""
    solves: int = 0
    seconds: float = 0.0
