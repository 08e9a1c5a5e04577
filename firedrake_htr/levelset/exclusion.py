"""Level sets of materials that must not overlap. Each array has a column for each material.

Two linear functions whose sum is not positive at a cell's nodes are nowhere both positive in it.
"""

from __future__ import annotations

import numpy as np

from ..algebra.parallel import Array, Mask


def best_other(values: Array) -> Array:
    """For each entry, the largest of the others in its row."""
    ordered = np.sort(values, axis=1)
    return np.where(values == ordered[:, -1:], ordered[:, -2:-1], ordered[:, -1:])


def contest(phi: Array) -> tuple[Mask, Array]:
    """The two leading materials at each node, and how far their level sets may rise together."""
    leading = np.argsort(np.argsort(-phi, axis=1, kind="stable"), axis=1) < 2
    return leading, np.maximum(-(phi * leading).sum(axis=1), 0)


def parted(phi: Array, least: Array) -> Array:
    """Two that overlap each give way by half, or the lesser by more if the other cannot."""
    phi = np.maximum(phi - 0.5 * np.maximum(phi + best_other(phi), 0), least)
    lesser = np.arange(phi.shape[1]) != phi.argmax(axis=1)[:, None]
    return np.where(lesser, np.minimum(phi, -best_other(phi)), phi)
