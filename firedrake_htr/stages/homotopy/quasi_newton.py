"""The default model: j has L-BFGS curvature, and the energy is exact.

Such a model is good enough that a level can end as soon as it predicts little, and need not wait
for the radius to collapse.
"""

from __future__ import annotations

from dataclasses import replace

from ...algebra.parallel import Array
from ...subproblems.descent import descend
from ...subproblems.interface import Step, Subproblem
from ..stiffness import interface
from .linear import LinearModel

#: The share of its gain to which a step is found, and that for a value that is only recorded.
STEP_ACCURACY, RECORD_ACCURACY = 0.05, 0.2
#: A descent on the non-convex model ends after this many convex solves, or at one that adds under
#: this share of the gain.
DESCENT_STEPS, DESCENT_GAIN = 30, 0.02


class QuasiNewtonModel(LinearModel):
    def convex_step(self, problem: Subproblem) -> Step:
        state = self.state
        return self.solved(
            self._local_minimum, self.with_curvature(problem), state.point.w, state.step
        )

    def with_curvature(self, problem: Subproblem) -> Subproblem:
        hessian = self.work.lbfgs.hessian(self.state.point)
        region = replace(problem.region, mass=hessian.metric)
        return replace(problem, region=region, shift=hessian.shift, low_rank=hessian.low_rank)

    def knows_curvature(self) -> bool:
        """Until a step has been taken, no curvature means that nothing is known, and not that j is
        flat. The double well would then round the design at once, so it is left out."""
        return self.work.course.has_moved

    def estimate(self, problem: Subproblem) -> Step:
        return self.solved(self.roughly, problem, self.state.point.w, self.state.step)

    def roughly(self, problem: Subproblem, guess: Step | None) -> Step:
        rough = self._rough(replace(problem, well=0.0), guess, RECORD_ACCURACY)
        return rough or self.work.solver.convex(problem, guess)

    def negligible(self) -> float:
        return self.options.tol * self.gamma() * interface(self.field, self.state.point)

    def smaller_radius(self, step: Step) -> float:
        """Half the length of the step. The L² radius bounds that length's square."""
        if -step.value <= self.negligible():
            return 0.0
        return min(self.state.radius, self.size(step)) / (4 if self.options.norm == "l2" else 2)

    def norm_weights(self) -> Array:
        weighted = self.state.convex and not self.state.point.limits
        return self.work.lbfgs.metric(self.state.point) if weighted else self.field.mass

    def _local_minimum(self, problem: Subproblem, guess: Step | None) -> Step:
        """Descend on the whole model, with its double well, from the convex step."""
        convex, known = self.work.solver.convex, self.knows_curvature()
        rough = self._rough(problem if known else replace(problem, well=0.0), guess, STEP_ACCURACY)
        if rough and known:
            return rough
        step = rough or convex(problem, guess)
        step = replace(step, value=problem.value(step.d))
        if not known:
            return step
        enough = DESCENT_GAIN * self.negligible()
        return descend(problem, convex, step, DESCENT_STEPS, DESCENT_GAIN, enough)

    def _rough(self, problem: Subproblem, guess: Step | None, rtol: float) -> Step | None:
        """A cheap step on a large mesh. Before a shape stage, the levels need only the layout."""
        if self.options.finish == "nodes":
            return None
        return self.work.solver.rough(problem, guess, rtol, rtol * self.negligible())
