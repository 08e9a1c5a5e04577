"""All that a run needs to go on: from a checkpoint, on a finer mesh, or with another γ."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..tape.peak_block import Softening
from .changes import Changes
from .stages import States


@dataclass(frozen=True, eq=False)
class Saved:
    stages: States
    changes: Changes
    #: The γ that the run began with, as long as the default follows what the design is worth.
    first_gamma: float | None
    #: For each member of an ensemble, the present values of j's Constants and Real Functions.
    constants: list[list[list[float]]] | None
    counts: dict[str, int]
    times: dict[str, float]
    #: What stands for each peak.
    peaks: list[Softening] = field(default_factory=list)
