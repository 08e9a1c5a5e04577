"""The L-BFGS model of j's curvature in the design, which the homotopy and the shape stage share."""

from __future__ import annotations

import numpy as np

from ..algebra.matrices import LowRank
from ..algebra.parallel import Array
from ..geometry.phase_field import PhaseField
from .state import Pairs, Point

#: The weight, in volumes of the domain, that the metric gives to where the forces are.
SENSITIVE = 3.0
#: A model is scaled down once j has under this share of its curvature, but by no more than this.
SOFTER, SOFTEST = 0.5, 0.25


def remembered(
    field: PhaseField, pairs: Pairs, old: Point, new: Point, memory: int, mass: Array | None
) -> Pairs:
    """The pairs, with the step from `old` to `new` if it showed positive curvature.

    BFGS learns nothing where j is flat or concave, and would creep there with the curvature of an
    earlier place. So, given the `mass` of its metric, the whole model is scaled down to what the
    step found, as in Oren and Luenberger's self-scaling method.
    """
    s, y = new.w - old.w, new.own_dj - old.own_dj
    if old.parts and new.parts:  # The Lagrangian's, since the penalties' own curvature is known.
        y = y + new.parts.multipliers @ (new.parts.gradients - old.parts.gradients)
    dot = field.ranks.dot

    def size(slope: Array) -> float:
        return dot(slope, slope / field.mass)

    # Rounding alone changes the derivative once the mesh is partitioned anew, on a restart.
    noise = 1e-24 * size(new.own_dj)
    if mass is not None and pairs:
        shift, learnt = bfgs(field, pairs, mass)
        assert learnt is not None
        foreseen = dot(s, shift * mass * s + learnt.times(s, field.ranks))
        if foreseen > 0 and dot(s, y) < SOFTER * foreseen:
            factor = max(dot(s, y) / foreseen, SOFTEST)
            pairs = [(step, factor * rise) for step, rise in pairs if size(rise) > noise]
    if size(y) > noise and dot(s, y) > 1e-8 * np.sqrt(dot(s, field.mass * s) * size(y)):
        return [*pairs, (s, y)][-memory:]
    return pairs


def metric(field: PhaseField, point: Point, gamma: float | None) -> Array:
    """The lumped mass, with more weight where the nonlinear constraints are sensitive.

    A compliance or a stress bends where it is high, on a few nodes, which no multiple of the mass
    can model. Without such constraints j's own forces count, if there is a `gamma` to tell them
    from the rounding that a perfect fit leaves.
    """
    if parts := point.parts:
        forces = np.abs(parts.multipliers) @ np.abs(parts.gradients)
        total = field.ranks.sum(forces)
        return field.mass + SENSITIVE * field.volume / total * forces if total else field.mass
    total = field.ranks.sum(forces := np.abs(point.dj))
    if gamma is None or total <= 1e-6 * gamma * field.length ** (field.dim - 1):
        return field.mass
    return (field.mass + SENSITIVE * field.volume / total * forces) / (1 + SENSITIVE)


def curvature(
    field: PhaseField, pairs: Pairs, point: Point, mass: Array
) -> tuple[float, LowRank | None]:
    """The merit's at a point whose `metric` is `mass`: shift × diag(mass) and a low-rank matrix."""
    shift, learnt = bfgs(field, pairs, mass)
    if not (point.parts and point.parts.bending.any()):
        return shift, learnt
    active = point.parts.bending > 0
    vectors = np.sqrt(point.parts.bending[active, None]) * point.parts.gradients[active]
    weights = np.ones(len(vectors))
    if learnt:
        vectors, weights = np.vstack([learnt.vectors, vectors]), np.append(learnt.weights, weights)
    return shift, LowRank(vectors, weights)


def bfgs(field: PhaseField, pairs: Pairs, mass: Array) -> tuple[float, LowRank | None]:
    """The BFGS matrix, unrolled from shift × diag(mass) into two vectors for each pair."""
    if not pairs:
        return 0.0, None
    ranks = field.ranks
    s, y = pairs[-1]
    # The usual choice, the larger of these two curvatures, is far too stiff for a smoothing
    # PDE. The smaller alone lets steps overshoot where j is stiff, as a compliance is.
    along = ranks.dot(s, y)
    shift = (along / ranks.dot(s, mass * s)) ** 0.75 * (ranks.dot(y, y / mass) / along) ** 0.25
    vectors = np.empty((2 * len(pairs), len(mass)))
    weights = np.tile([1.0, -1.0], len(pairs))
    for k, (s, y) in enumerate(pairs):
        so_far = LowRank(vectors[: 2 * k], weights[: 2 * k])
        image: Array = shift * mass * s + so_far.times(s, ranks)
        vectors[2 * k] = y / np.sqrt(ranks.dot(s, y))
        vectors[2 * k + 1] = image / np.sqrt(ranks.dot(s, image))
    return shift, LowRank(vectors, weights)
