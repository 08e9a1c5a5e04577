"""Newton's method for the scalar controls, which fits them to the design between its steps.

Their curvature comes from differences of derivatives, so their units do not matter. Those
differences also tell how the best scalars respond to the design. While they follow it, the
design's steps run along the valley of j in which a weaker source is a larger one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array, Mask
from ..design.scalars import Scalars
from .merit import Merit
from .point import Point

#: The share of their size to which the scalars are fitted: on the way, and at the end.
ROUGH, EXACT = 0.02, 1e-5
#: The most rounds of one fit. Each takes a forward and an adjoint solve for each scalar.
ROUNDS = 12
#: The most that a round moves a scalar, as a share of its size: towards zero, and away from it.
#: The first keeps a positive coefficient positive.
SHRINK, GROW = 0.8, 3.0
#: The shortest difference, as a share of a scalar's size. Less would measure the solvers' noise.
PROBE = 1e-3


class ScalarFit:
    """Its private points are of the controls' array, and their settings have the curvature."""

    def __init__(self, merit: Merit) -> None:
        self._merit, self._map = merit, merit.control_map

    def follow(self, point: Point, gain: float, rtol: float) -> Point:
        """The point with better scalars, which follow the design from then on.

        It takes no solve if they follow already, and would lower j by under `gain` or move by
        under `rtol` of their size.
        """
        found, following = (
            self._merit.at_controls_of(point.w, point.setting),
            point.scalars.response,
        )
        if not found or (following is not None and self._converged(found, gain, rtol)):
            return point
        found, coupling = self._fitted(found, gain, rtol)
        scalars, values = found.scalars, self._scalar_part(found)[0]
        free, response = self._free(found), np.zeros_like(coupling)
        if scalars.curvature is not None:
            block = scalars.curvature[np.ix_(free, free)]
            response[free] = -np.linalg.solve(block, coupling[free])
        scalars = replace(scalars, values=values, anchor=point.w, response=response)
        return self._merit.pulled(point.w, _with(found, scalars))

    def hold(self, point: Point, rtol: float, stand_in: Array | None = None) -> Point:
        """The point with the best scalars for its design, or for a stand-in, kept from then on."""
        merit, w = self._merit, point.w if stand_in is None else stand_in
        if not (found := merit.at_controls_of(w, point.setting)):
            return point
        if not self._converged(found, 0.0, rtol):
            found = self._fitted(found, 0.0, rtol)[0]
        found = _with(found, found.scalars.held(self._scalar_part(found)[0]))
        if stand_in is None:
            return merit.pulled(w, found)
        return merit.point(point.w, found.setting) or point

    def _fitted(self, point: Point, gain: float, rtol: float) -> tuple[Point, Array]:
        """A better point, and ∂²j/∂(scalar)∂(unknowns)."""
        count, damping = len(point.scalars), 1.0
        coupling = np.zeros((count, len(self._map.feasible.lower)))
        for _ in range(ROUNDS):
            base = point
            point = self._probed(base, damping * self._step(base), coupling)
            if count > 1 and not self._converged(point, gain, rtol):
                joint = self._moved(point, damping * self._step(point))
                point = joint if joint and joint.merit < point.merit else point
            damping = damping / 3 if point.w is base.w else 1.0
            if damping < 0.1 or self._converged(point, gain, rtol):
                break
        runaway = np.abs(self._scalar_part(point)[0]) > 1e14 * point.scalars.least_sizes
        if runaway.any():
            raise ValueError(
                f"j keeps falling as scalar control number {runaway.argmax() + 1} grows. Give it "
                "bounds, or add a cost for it to j."
            )
        return point, coupling

    def _probed(self, base: Point, step: Array, coupling: Array) -> Point:
        """Move each scalar alone, renew the curvature and `coupling`, and return the best point."""
        scalars, (values, slope), best = base.scalars, self._scalar_part(base), base
        count, sizes = len(scalars), scalars.sizes(values)
        probes = np.where(np.abs(step) > PROBE * sizes, step, PROBE * sizes)
        probes = np.where(values + probes > scalars.upper, -probes, probes)
        curvature = np.zeros((count, count))
        for k in np.flatnonzero(scalars.lower < scalars.upper):
            if probe := self._moved(base, probes * (np.arange(count) == k)):
                rates = (probe.dmerit - base.dmerit) / (self._scalar_part(probe)[0][k] - values[k])
                curvature[k], coupling[k] = rates[-count:], self._map.pull_fields(rates[:-count])
                best = probe if probe.merit < best.merit else best
        return _with(best, replace(scalars, curvature=_convex(curvature, slope, sizes)))

    def _moved(self, point: Point, step: Array) -> Point | None:
        scalars, values = point.scalars, self._scalar_part(point)[0]
        moved = np.clip(values + step, scalars.lower, scalars.upper)
        if np.array_equal(moved, values):
            return None
        return self._merit.at_controls(np.append(point.w[: -len(scalars)], moved), point.setting)

    def _scalar_part(self, point: Point) -> tuple[Array, Array]:
        """The scalars' values, and the merit's slopes in them."""
        count = len(point.scalars)
        return point.w[-count:], point.dmerit[-count:]

    def _free(self, point: Point) -> Mask:
        scalars, (values, slope) = point.scalars, self._scalar_part(point)
        blocked = np.where(slope > 0, values <= scalars.lower, values >= scalars.upper)
        return ~blocked & (scalars.lower < scalars.upper)

    def _step(self, point: Point) -> Array:
        """Newton's, shortened to what is believed. With no curvature yet, a fifth downhill."""
        scalars, (values, slope) = point.scalars, self._scalar_part(point)
        free, sizes, step = self._free(point), scalars.sizes(values), np.zeros_like(values)
        if scalars.curvature is None:
            step[free] = -0.2 * (np.sign(slope) * sizes)[free]
        else:
            step[free] = -np.linalg.solve(scalars.curvature[np.ix_(free, free)], slope[free])
        stride = np.abs(step) / (sizes * np.where(step * values < 0, SHRINK, GROW))
        return np.clip(values + step / max(1, stride.max()), scalars.lower, scalars.upper) - values

    def _converged(self, point: Point, gain: float, rtol: float) -> bool:
        (values, slope), step = self._scalar_part(point), self._step(point)
        if point.scalars.curvature is None:
            return not step.any()
        short = (np.abs(step) <= rtol * point.scalars.sizes(values)).all()
        return bool(short or -0.5 * slope @ step <= gain)


def _with(point: Point, scalars: Scalars) -> Point:
    return replace(point, setting=replace(point.setting, scalars=scalars))


def _convex(curvature: Array, slope: Array, sizes: Array) -> Array:
    """The nearest symmetric matrix that is positive definite, in units of the scalars' sizes."""
    units = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(0.5 * (curvature + curvature.T) * units)
    least = max(1e-8 * np.abs(values).max(), 1e-3 * np.abs(slope * sizes).min(), 1e-200)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T / units
