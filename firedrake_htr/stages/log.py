"""The records that every stage adds to: one for each iteration, and one for each level.

They are for the result and its message. No step depends on them.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from ..algebra.parallel import Array, Nodal
from ..levelset.phase_field import PhaseField
from ..records import Iteration, Level


@dataclass(eq=False)
class Log:
    """A level is one value of ε, or the shape stage with its moves and its rounding."""

    history: list[Iteration] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    #: Of the level that is under way: its first predicted reduction and first accepted design.
    first_predicted: float | None = None
    first_design: Nodal | None = None

    def open_level(self) -> list[Iteration]:
        """The iterations since the last level ended."""
        return [record for record in self.history if record.level == len(self.levels)]

    def close_level(
        self,
        phase_field: PhaseField,
        stage: str,
        w: Array,
        predicted: float,
        multipliers: Array,
        failed: bool,
    ) -> None:
        """Sum up those iterations, which have ended at the design w."""
        records, first = self.open_level(), w if self.first_design is None else self.first_design
        self.levels.append(
            Level(
                eps=records[-1].eps,
                iterations=len(records),
                accepted=sum(record.accepted for record in records),
                first_predicted=self.first_predicted or 0.0,
                last_predicted=predicted,
                multipliers=multipliers.tolist(),
                failed=failed,
                first_design=phase_field.function(first),
                last_design=phase_field.function(w),
                stage=stage,
            )
        )
        self.first_predicted = self.first_design = None

    def latest_levels(self) -> list[Level]:
        """The finished levels since the homotopy last began."""
        levels = self.levels
        rises = [k for k in range(1, len(levels)) if levels[k].eps > levels[k - 1].eps]
        return levels[max(rises, default=0) :]
