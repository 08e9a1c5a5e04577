"""How large a part's numbers are. They come from smoothed derivatives, so no unit matters."""

from __future__ import annotations

import numpy as np

from ...algebra.parallel import Array
from .positions import Position, Positions


class Scales:
    """`price` is the highest of a boundary's.

    Attributes:
        worth, worths: the change of the objective and of each constraint over a cell.
        sizes: what each constraint's tolerance is a share of.
        units: a large change of each constraint.
        multipliers: the usual size of each.
    """

    def __init__(self, positions: Positions, at: Position, price: float) -> None:
        problem, count, mass = positions.problem, positions.count, positions.motion.mass
        pressures = np.array([positions.smoothed(row)[:count] for row in at.slopes])
        worths = np.abs(pressures) @ (mass * positions.cells[:count])
        worths += np.abs(at.slopes[:, count:]) @ positions.cells[count:]
        # A peak's derivative has large forces of both signs, which no smooth step feels.
        values = np.abs(np.append(problem.j.factor * at.values[0], at.values[1:]))
        worths = np.where(problem.peaked, np.minimum(worths, 0.3 * values), worths)
        self.worth = float(worths[0] + 0.05 * price * mass.sum()) or 1e-300
        self.worths, felt = worths[1:], worths[1:] > 0
        limits = np.abs(problem.limits)
        self.sizes: Array = np.where(limits > 0, limits, np.where(felt, self.worths, 1))
        self.units = np.where(felt, np.minimum(self.sizes, 3 * self.worths), self.sizes)
        self.multipliers = 0.3 * self.worth / np.where(felt, self.worths, self.sizes)
