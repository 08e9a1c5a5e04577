"""Local minimisation of the non-convex subproblem by a sequence of convex ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .interface import Step, Subproblem


def descend(
    problem: Subproblem,
    convex: Callable[[Subproblem, Step | None], Step],
    start: Step,
    limit: int,
    rtol: float,
    atol: float = 0.0,
) -> Step:
    """Improve `start`, whose value is the non-convex one, until a step gains too little.

    The well is concave, so its tangent lies above it and each convex solve is a descent.
    Taking the tangent at an extrapolated point lets an interface gather speed.
    """
    best, previous, run = start, start.d, 1
    for _ in range(limit):
        anchor = best.d + run / (run + 2) * (best.d - previous)
        plain = previous is best.d
        step = convex(problem.linearised_at(anchor), best)
        step = replace(step, value=problem.value(step.d))
        gain = best.value - step.value
        if gain > 0:
            best, previous, run = step, best.d, run + 1
        else:
            previous, run = best.d, 1
        if gain <= max(rtol * abs(best.value), atol) and (gain > 0 or plain):
            break
    return best
