"""The test that tells a plateau from an optimum.

A model that predicts little is right at an optimum. On a plateau it is merely too stiff: it has
learnt its curvature from a steep part of j, or from a step that ran into a wall. So its small step
is solved for, forwards only, before it is believed.
"""

from __future__ import annotations

from ..options import Options
from .state import State

#: A prediction below this share of the negligible gain is lost in the noise of j's solvers.
NOISE = 1e-4


def is_in_doubt(state: State, options: Options, predicted: float, negligible: float) -> bool:
    """Whether a step that promises a negligible gain has to be tried all the same."""
    return options.finish == "shape" and bool(state.pairs) and predicted > NOISE * negligible


def is_plateau(predicted: float, actual: float, negligible: float) -> bool:
    """Whether more than a negligible gain lies along a step to the model's minimum.

    The slope along it is twice the predicted gain. With the actual gain that fixes a parabola,
    which falls by predicted² / (2 predicted − actual), or without end if that is not positive.
    """
    return predicted**2 > (2 * predicted - actual) * negligible
