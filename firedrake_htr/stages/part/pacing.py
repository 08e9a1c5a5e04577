"""How long the part's steps are, when those on one mesh end, and whether another mesh follows."""

from __future__ import annotations

import numpy as np

from .descent import Descent, Outcome
from .state import PartState

#: The most steps on one mesh.
STEPS = 12
#: The most meshes, unless each gains this share of the objective.
MESHES, LARGE_GAIN = 10, 0.01
#: A gain is negligible below this share of `tol` times the worth of a cell. A mesh whose steps
#: gain the second many times that is followed by another, if it was cramped. Half of it
#: takes a fifth more designs, for half a per cent of the objective at most.
NEGLIGIBLE, WORTH_A_MESH = 0.03, 20.0
#: Steps lower a peak partly by fitting their mesh, and the next mesh takes that back. A gain under
#: this share of such a setback is no reason for another.
OF_A_SETBACK = 0.4
#: The most that a limit is missed by, as a share, for the last steps to do nothing but meet it.
LANDING = 0.02
#: A limit that is missed by this share needs a new mesh, once full steps hardly near it.
FAR_OFF = 0.1
#: Dead lumps are looked for after every so many meshes.
BETWEEN_CUTS = 3
#: Those of a peak's norm, from mesh to mesh.
EXPONENTS = (16.0, 32.0, 50.0)


def negligible(descent: Descent, size: float, tol: float) -> float:
    """`size` is that of the objective."""
    worth = descent.scales.worth
    return float(NEGLIGIBLE * tol * np.clip(0.4 * size, 0.05 * worth, worth))


def next_radius(radius: float, outcome: Outcome) -> float:
    if outcome.name == "stationary":
        return radius
    if outcome.name == "accepted" and outcome.actual:
        ratio = outcome.actual / outcome.predicted
        return min(1.0, radius * (1.5 if ratio > 0.6 else 1 if ratio > 0.2 else 0.6))
    is_far_off = (outcome.actual or 0) < -2 * outcome.predicted
    return min(radius, outcome.length) / (4 if is_far_off else 2)


def ends_the_steps(state: PartState, descent: Descent, outcome: Outcome, before: float) -> bool:
    """`before` is the violation that the step began with."""
    is_held = outcome.name == "accepted" and state.radius == 1 and descent.is_cramped
    stays_off = descent.violation > max(FAR_OFF, min(before - FAR_OFF / 5, 0.9 * before))
    is_spent = state.steps >= STEPS or state.radius < 0.01
    return outcome.name == "stationary" or (is_held and stays_off) or is_spent


def is_promising(
    state: PartState, descent: Descent, gain: float, least: float, stationary: bool
) -> bool:
    """Whether another mesh may gain more, after this one's `gain`. The `least` is negligible."""
    peaks = descent.positions.problem.peaked & np.append(True, state.multipliers != 0)
    if peaks.any() and state.meshes < len(EXPONENTS):
        return True
    is_held_back = descent.is_cramped or not stationary
    return is_held_back and gain > max(WORTH_A_MESH * least, OF_A_SETBACK * state.setback)


def is_due_a_cut(state: PartState, goes_on: bool) -> bool:
    """A foot saves perimeter, so none is cut while that has its price."""
    is_time = not goes_on or state.meshes % BETWEEN_CUTS == 0
    return is_time and state.meshes < MESHES and not (state.priced or state.rebuilt)
