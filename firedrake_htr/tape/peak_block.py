"""The block behind `peak`. During a run it is a p-norm that is scaled to the highest value."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, TrialFunction, assemble, interpolate
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape, stop_annotating
from pyadjoint.adjfloat import AdjFloatExprBlock

from ..algebra.parallel import Array, Mask, Ranks


@dataclass(frozen=True)
class Softening:
    """The peak is floor + factor × the norm of the nodal values' heights above the floor."""

    exponent: float = math.inf
    factor: float = 1.0
    floor: float = 0.0


class PeakBlock(Block):
    """Its inputs are the moments in DG1 of 1, of `inside`, and of each case.

    They give each cell's values at its corners. A node has their mean, weighted by how far the
    cells are inside. Where it is only partly inside itself, its height is lowered by the root of
    that share, so that a member can fade away under a limit on its stress.
    """

    def __init__(self, moments: list[Any], has_slopes: bool) -> None:
        super().__init__()
        #: Whether its expression has a derivative in it, as a stress does.
        self.has_slopes = has_slopes
        for each in moments:
            self.add_dependency(each)
        self.softening, self._space = Softening(), moments[0].function_space().dual()
        self._ranks, mesh = Ranks(self._space.comm), self._space.mesh()
        self.nodes = FunctionSpace(mesh, "CG", 1)
        with stop_annotating():
            self._to_corners = assemble(
                interpolate(TrialFunction(self.nodes), self._space)
            ).petscmat
        sides = getattr(mesh.ufl_cell(), "sub_cells", [mesh.ufl_cell()])
        self._projection = np.ones((1, 1))
        for factor in (factor for cell in sides for factor in _projections(cell)):
            self._projection = np.kron(self._projection, factor).astype(float)

    @classmethod
    def recorded(cls, moments: list[Any], has_slopes: bool, computed: bool = True) -> AdjFloat:
        block = cls(moments, has_slopes)
        value = AdjFloat(block._value(moments) if computed else 1.0)
        if annotate_tape():
            get_working_tape().add_block(block)
            block.add_output(value.create_block_variable())
        return value

    def posed_on(self, mesh: Any, inputs: list[Any]) -> AdjFloat:
        return self.recorded(inputs, self.has_slopes, computed=False)

    def calibrate(self, exponent: float) -> None:
        """Take the norm of this exponent that equals the peak at the tape's present values."""
        _, share, _, means = self._at_nodes(self._inputs())
        floor = self._floor(share, means)
        self.softening = Softening(exponent, 1.0, floor)
        top, norm = self._norm(np.sqrt(share) * np.maximum(means - floor, 0), exponent)
        self.softening = replace(self.softening, factor=top / norm if norm else 1.0)

    def counted(self) -> Mask:
        """Those of this rank's nodes of CG1 that are at all inside."""
        return self._at_nodes(self._inputs())[1] > 1e-6

    def heights(self, cells: Array | None = None) -> Array:
        """At this rank's nodes of CG1, as shares of the highest. `cells` may replace `inside`."""
        _, share, _, means = self._at_nodes(self._inputs(), cells)
        heights = (np.sqrt(share) * np.maximum(means - self._floor(share, means), 0)).max(axis=0)
        return heights / (self._ranks.max(heights) or 1)

    def recompute_component(self, inputs: Any, variable: Any, idx: int, prepared: Any) -> Any:
        return AdjFloat(self._value(inputs))

    def prepare_evaluate_adj(self, inputs: Any, seeds: Any, wanted: Any) -> list[Array]:
        (mass, *moments), soft = self._cells(inputs), self.softening
        weights, share, total, means = self._at_nodes(inputs)
        floor, root = self._floor_in_use(share, means), np.sqrt(share)
        heights = root * np.maximum(means - floor, 0)
        top, norm = self._norm(heights, soft.exponent)
        if soft.exponent == math.inf:
            slopes = (heights == top) / self._ranks.count(heights == top)
            lowest = (2 * means == floor) & (floor < 0)
            of_floor = 2 * (1 - self._ranks.sum(slopes * root)) / (self._ranks.count(lowest) or 1)
            through_the_floor = of_floor * lowest
        else:
            slopes = soft.factor * (heights / (norm or 1)) ** (soft.exponent - 1)
            through_the_floor = 0 * slopes
        of_share = (
            (slopes * heights).sum(axis=0) / (2 * np.maximum(share, 1e-300)) * (share < 1.001)
        )
        of_cases = slopes * root * (heights > 0) + through_the_floor
        of_means = np.vstack([of_share, of_cases]) * float(seeds[0]) / total
        of_total = -(of_means * np.vstack([share, means])).sum(axis=0)
        spread = [self._spread(row) for row in of_means]
        corners = [each / mass @ self._projection for each in moments]
        of_weights = (sum(map(np.multiply, spread, corners)) + self._spread(of_total)).sum(axis=1)
        found = [weights * each @ self._projection for each in spread]
        found[0] = found[0] + of_weights[:, None] / mass.shape[1]
        of_mass = -sum(map(np.multiply, found, moments)) / mass**2
        return [of_mass, *(each / mass for each in found)]

    def evaluate_adj_component(
        self, inputs: Any, seeds: Any, variable: Any, idx: int, prepared: Any = None
    ) -> Function:
        slope = Function(self._space)
        slope.dat.data_wo[:] = prepared[idx].ravel()
        return slope

    def _inputs(self) -> list[Any]:
        return [variable.saved_output for variable in self.get_dependencies()]

    def _value(self, inputs: list[Any]) -> float:
        _, share, _, means = self._at_nodes(inputs)
        soft, floor = self.softening, self._floor_in_use(share, means)
        heights = np.sqrt(share) * np.maximum(means - floor, 0)
        return floor + soft.factor * self._norm(heights, soft.exponent)[1]

    def _floor(self, share: Array, means: Array) -> float:
        """Zero, or else well below the values."""
        return min(0.0, 2 * self._ranks.min(means[:, share > 0.5 * self._ranks.max(share)], 0.0))

    def _floor_in_use(self, share: Array, means: Array) -> float:
        exact = self.softening.exponent == math.inf
        return self._floor(share, means) if exact else self.softening.floor

    def _norm(self, heights: Array, exponent: float) -> tuple[float, float]:
        """The highest, and the norm."""
        top = self._ranks.max(heights)
        if exponent == math.inf or not top:
            return top, top
        return top, top * self._ranks.sum((heights / top) ** exponent) ** (1 / exponent)

    def _cells(self, inputs: list[Any]) -> list[Array]:
        return [each.dat.data_ro.reshape(-1, len(self._projection)) for each in inputs]

    def _at_nodes(
        self, inputs: list[Any], cells: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Each cell's weight; and each node's share, its cells' total weight, and its means."""
        mass, *moments = self._cells(inputs)
        moments[0] = moments[0] if cells is None else mass * cells[:, None]
        weights = (moments[0] / mass).mean(axis=1, keepdims=True)
        total = np.maximum(self._summed(weights + 0 * mass), 1e-12)
        share, *means = (
            self._summed(weights * (each / mass @ self._projection)) / total for each in moments
        )
        return weights, np.clip(share, 0, 1.001), total, np.array(means)

    def _summed(self, corners: Array) -> Array:
        nodes, values = self._to_corners.createVecs()
        values.array_w[:] = corners.ravel()
        self._to_corners.multTranspose(values, nodes)
        return nodes.array_r.copy()

    def _spread(self, at_nodes: Array) -> Array:
        nodes, values = self._to_corners.createVecs()
        nodes.array_w[:] = at_nodes
        self._to_corners.mult(nodes, values)
        return values.array_r.reshape(-1, len(self._projection)).copy()


def peaks_of(blocks: list[Block]) -> list[PeakBlock]:
    return [block for block in dict.fromkeys(blocks) if isinstance(block, PeakBlock)]


def heights_of(blocks: list[Block], cells: Array | None = None) -> Array | None:
    """How near each node comes to any of their peaks, as a share."""
    found = [peak.heights(cells) for peak in peaks_of(blocks)]
    return np.max(found, axis=0) if found else None


def calibrate(blocks: list[Block], exponent: float) -> None:
    """Calibrate the peaks among some blocks, and renew the numbers that follow from them."""
    for block in peaks_of(blocks):
        block.calibrate(exponent)
    _renew(blocks)


def soften(blocks: list[Block], softenings: list[Softening]) -> None:
    """Give each of the peaks among them its own. The tape's values stay as they are."""
    for block, softening in zip(peaks_of(blocks), softenings, strict=False):
        block.softening = softening


def make_exact(blocks: list[Block]) -> None:
    soften(blocks, [Softening()] * len(blocks))
    _renew(blocks)


@contextmanager
def exact_peaks(blocks: list[Block]) -> Iterator[None]:
    before = [block.softening for block in peaks_of(blocks)]
    make_exact(blocks)
    try:
        yield
    finally:
        soften(blocks, before)
        _renew(blocks)


def _renew(blocks: list[Block]) -> None:
    with stop_annotating():
        for block in blocks if peaks_of(blocks) else ():
            if isinstance(block, PeakBlock | AdjFloatExprBlock):
                block.recompute()


def _projections(cell: Any) -> list[Array]:
    """From the weighted means towards a simplex's corners to the values there, if it is linear.

    Any other cell is a product of intervals.
    """
    dim = cell.topological_dimension
    sides = [dim] if cell.is_simplex else [1] * dim
    return [(side + 2) * np.eye(side + 1) - 1 for side in sides]
