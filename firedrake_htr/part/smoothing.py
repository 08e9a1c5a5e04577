"""The metric that keeps a step of the boundary smooth, and the removal of ripples."""

from __future__ import annotations

from contextlib import closing

import numpy as np
import scipy.sparse

from ..algebra.factors import factorised
from ..algebra.parallel import Array
from ..geometry.nearest import Nearest
from .body import Body
from .interior_point import Limits, Quadratic
from .motion import Motion
from .room import Room


def metric(motion: Motion, lengths: Array) -> scipy.sparse.csr_array:
    """That of ∫ s² + ℓ⁴ (Δs)², which hardly lets through a wave that is shorter than 2πℓ."""
    return scipy.sparse.diags_array(motion.mass).tocsr() + _bending(motion, lengths)


def faired(motion: Motion, room: Room, cells: float) -> Body:
    """The body without the waves of its boundary that are shorter than 2π times so many cells.

    The curvature is drawn towards its own local mean, so that an arc stays as it is.
    """
    count, lengths, inner = len(motion), cells * room.sizes, ~motion.rim
    mass, bends = motion.mass * inner, motion.bends() * inner
    blur = (
        scipy.sparse.diags_array(mass + 1e-6 * motion.mass)
        + (1.5 * lengths.mean()) ** 2 * motion.stiffness
    )
    ripples = (bends / motion.mass - factorised(blur)(bends)) * inner
    none, rows = np.zeros(0), np.zeros((0, count))
    slope, limits = motion.stiffness @ (lengths**4 * ripples), Limits(none, none, none > 0)
    s = Quadratic(slope, metric(motion, lengths), rows, none, limits, none, rows).minimum(
        np.maximum(room.lower, -room.sizes / 2), np.minimum(room.upper, room.sizes / 2)
    )
    return _as_far_as_it_goes(motion, room, s)


def drawn_onto(surface: Array, motion: Motion, room: Room) -> Body:
    """The body with its boundary on some facets nearby."""
    x, s, nearest = motion.body.points[motion.nodes], np.zeros(len(motion)), Nearest(surface)
    for _ in range(3):
        now = x + s[:, None] * motion.directions
        s += motion.free * ((nearest(now).points - now) * motion.normals).sum(axis=1)
    return _as_far_as_it_goes(motion, room, np.where(np.abs(s) < room.sizes, s, 0))


def _as_far_as_it_goes(motion: Motion, room: Room, s: Array) -> Body:
    with closing(motion):
        for _ in range(8):
            if not (squeezed := room.squeezed(s)).any():
                return motion.body.moved(motion.points(s))
            s = np.where(squeezed, s / 2, s)
    return motion.body


def _bending(motion: Motion, lengths: Array) -> scipy.sparse.csr_array:
    """A rim has no curvature of its own, so the boundary may turn freely there."""
    weights = scipy.sparse.diags_array(lengths**4 * ~motion.rim / motion.mass)
    return motion.stiffness @ weights @ motion.stiffness
