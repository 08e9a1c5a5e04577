"""Holding the built part to its limits, and not only the design with its grey rim.

When the shape is at rest, each limit is measured with sharp materials. The optimiser's own limit
is moved by what the rim makes of it, and the shape stage goes on. That takes few steps, since it
keeps its multipliers and all that it has learnt of the curvature.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array
from ..records import Status
from ..result import Result
from ..run.run import Run
from ..run.stages import Stages
from .verification import Verification

#: The shares of a limit by which the built part may break it, and that call for a correction.
BROKEN, OFF = 0.01, 0.007
#: The corrections that may loosen a limit, and the most in all. Each mesh that fits a shape gives
#: a slightly different stress, so the last ones only tighten, and aim below the limit.
TWO_SIDED, MOST = 5, 8
#: The most that a built value and the optimiser's are taken to differ by, as a factor.
FACTOR = 3.0
#: Each correction after the first is at most this share of the limit, unless it takes one back. A
#: peak of stress at one kink goes with the next step, and must not double the part's mass.
LONGEST = 0.1
#: After a correction by more than this share, the penalties begin low again.
LARGE = 0.03


class BuiltLimits:
    """The corrections of one run. The optimiser's weights remember them, also in a checkpoint."""

    def __init__(self, run: Run, verification: Verification) -> None:
        self._run, self._verification = run, verification
        self._constraints = run.setup.problem.nonlinear
        self._judged: Array | None = None
        #: The optimiser's values and the built ones at the last correction.
        self._before: tuple[Array, Array] | None = None

    def are_due(self, stages: Stages) -> bool:
        """At the first rest under low penalties, and once the shape has landed on its limits."""
        lagrangian, shape = stages.merit.lagrangian, stages.shape
        if not (self._constraints and shape and shape.state.at_rest):
            return False
        made, raised = lagrangian.weights.corrections, lagrangian.weights.tightness > 1
        landing = made and raised and lagrangian.can_tighten(shape.state.point)
        return not landing and made < MOST and shape.state.phi is not self._judged

    def correct(self) -> None:
        run, stages = self._run, self._run.stages
        point, lagrangian = stages.unrounded, stages.merit.lagrangian
        assert stages.shape and point.limits
        self._judged, weights = stages.shape.state.phi, lagrangian.weights
        if (found := self._verification.values(run.so_far())) is None:
            return
        built, seen = self._of_the_limits(found[1:]), self._constraints.values(point.limits.excess)
        misses, loosens = self._misses(built), weights.corrections < TWO_SIDED
        unused = (lagrangian.multipliers(point) > 0) & (misses < -OFF) & loosens
        if weights.corrections and not ((misses > OFF) | unused).any():
            return

        limits, signs = self._constraints.limits, self._constraints.signs
        aim = limits - (0 if loosens else OFF) * signs * weights.sizes * ~self._constraints.equality
        aim += (self._boost(seen, built, aim) - 1) * (aim - built)
        self._before = seen, built
        alike = (seen * built > 0) & (aim * built > 0)
        ratio = np.clip(
            np.divide(seen, built, out=np.ones_like(seen), where=alike), 1 / FACTOR, FACTOR
        )
        offsets = signs * (limits - np.where(alike, aim * ratio, aim + seen - built))
        old = lagrangian.offsets
        most = LONGEST * weights.sizes if weights.corrections else np.inf
        offsets = np.clip(offsets, np.minimum(old - most, 0) if loosens else old, old + most)
        lagrangian.weights = replace(weights, offsets=offsets, corrections=weights.corrections + 1)
        large = (np.abs(offsets - old) > LARGE * weights.sizes).any()
        if large and stages.work.rules:  # At their last weights they hold the boundary fast.
            stages.shape.begin_penalties()
        stages.reopen(lagrangian.rescale(point) if large else lagrangian.reweighed(point))
        listed = ", ".join(f"{value:.4g}" for value in built)
        run.setup.progress.say(f"With sharp materials the limited values are {listed}: going on.")
        run.store()

    def judged(self, result: Result) -> Result:
        """A verified result, which is infeasible if its built part breaks a limit."""
        values, constraints = result.verified_constraint_values, self._constraints
        if not (result.success and values and constraints):
            return result
        built = self._of_the_limits(np.array(values))
        faults = [
            f"constraint {constraints.numbers[k]} is {built[k]:.6g}, beyond its limit of "
            f"{constraints.limits[k]:.6g}"
            for k in np.flatnonzero(self._misses(built) > BROKEN)
        ]
        if not faults:
            return result
        message = f"with sharp materials {'; '.join(faults)}. Raise refinements, or loosen it."
        return replace(result, status=Status.INFEASIBLE, message=message)

    def _boost(self, seen: Array, built: Array, aim: Array) -> Array:
        """The factor on a correction, where the built value followed the last one only in part."""
        if self._before is None:
            return np.ones_like(seen)
        then_seen, then_built = self._before
        asked, followed = (seen - then_seen) * built, (built - then_built) * seen
        short = (asked * followed > 0) & ((aim - built) * (built - then_built) > 0)
        return np.clip(np.divide(asked, followed, out=np.ones_like(seen), where=short), 1, 2)

    def _of_the_limits(self, values: Array) -> Array:
        """Those of the nonlinear constraints, among all constraints' values."""
        linear = np.full(len(self._run.setup.shapes.feasible.rhs), -1.0)
        nonlinear = np.arange(len(self._constraints), dtype=float)
        rows = self._run.setup.problem.in_order(linear, nonlinear)
        return values[np.argsort(rows)[len(linear) :]]

    def _misses(self, built: Array) -> Array:
        """By what share of its limit each is broken. Room to spare is negative."""
        constraints, sizes = self._constraints, self._run.stages.merit.lagrangian.weights.sizes
        excess = constraints.signs * (built - constraints.limits)
        return np.where(constraints.equality, np.abs(excess), excess) / np.maximum(sizes, 1e-300)
