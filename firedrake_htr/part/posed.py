"""j and the constraints with sharp materials, on a body whose points move."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from petsc4py import PETSc

from ..algebra.parallel import Array, Mask, free_old_meshes
from ..levelset.simplices import measures
from ..meshing.sharing import are_sides
from ..tape.failures import SolveFailed
from ..tape.peak_block import calibrate
from ..tape.posing.pose import Pose
from ..tape.posing.posed import Posed
from ..tape.posing.spaces import CannotPose, Spaces
from .body import Body
from .problem import Numbers, Problem
from .spreading import SpreadBody

#: By the dimension, the most cells on each rank, times the state's components. Elasticity then
#: takes about 8 GiB there.
MOST_CELLS = {2: 3_000_000, 3: 1_200_000}
#: A void of so many cells is worth leaving out, if that changes no value by this share.
LARGE_VOID, UNNOTICED = 5000, 2e-3


class PosedProblem:
    """The problem on one body's mesh. Its derivatives are in the points and in the scalars.

    Its solves leave out the void, if the script's own elements show that no value needs it.
    """

    def __init__(self, problem: Problem, body: Body, sharp: Array, scalars: Array) -> None:
        self._problem, self._body, self._sharp, self._scalars = problem, body, sharp, scalars
        # Quadratic elements have about as many nodes as the mesh has cells.
        free_old_meshes(body.ranks.comm, body.ranks.add(len(body.cells)))
        self._linear = np.append(0, problem.linear) > 0
        on = (not problem.rebuild and self._without_the_void()) or self._whole
        count, most = body.ranks.add(on.mesh.cell_set.size), MOST_CELLS[body.dim]
        if (
            count
            > (most := most // min(problem.survey.components, body.dim)) * body.ranks.comm.size
        ):
            raise CannotPose(
                f"that mesh has {count:,.0f} cells, and each rank takes {most:,}: use more ranks"
            )
        self._solving: Numbers = (
            problem.rebuild(body, sharp)
            if problem.rebuild
            else self._taped(on, ~self._linear, problem.raised)
        )
        on = self._whole if self._linear.any() else on
        self._plain = self._taped(on, self._linear, problem.raised)

    def close(self) -> None:
        self._solving.close()
        self._plain.close()

    def linear_values(self, points: Array, scalars: Array) -> Array:
        """Those of the linear constraints."""
        return self._plain.values(points, scalars)

    def values(self, points: Array, scalars: Array) -> Array:
        values = np.empty(len(self._linear))
        values[self._linear] = self.linear_values(points, scalars)
        values[~self._linear] = self._solving.values(points, scalars)
        return values

    def calibrated(self, values: Array, exponent: float) -> Array:
        """The latest values, once each peak's norm has been scaled to the highest value there."""
        values = values.copy()
        values[~self._linear] = self._solving.calibrated(exponent)
        return values

    def derivative(self, number: int) -> tuple[Array, Array]:
        """That of one of the latest values."""
        is_linear = self._linear[number]
        numbers = self._plain if is_linear else self._solving
        return numbers.derivative(int((self._linear[:number] == is_linear).sum()))

    def heights(self, cells: Mask | None = None) -> Array | None:
        return self._solving.heights(cells)

    @cached_property
    def _whole(self) -> SpreadBody:
        return self._spread(np.ones(len(self._body.cells), bool))

    def _spread(self, chosen: Mask) -> SpreadBody:
        body, problem = self._body, self._problem
        return SpreadBody(body, body.parcel(), chosen, problem.j.controls.space.mesh())

    def _without_the_void(self) -> SpreadBody | None:
        problem, (needed, bare) = self._problem, _needed_cells(self._body)
        kept, void = (self._body.ranks.count(x) for x in (needed, ~needed))
        if problem.feels_the_void or not kept or void < LARGE_VOID:
            return None

        def values(on: SpreadBody) -> Array:
            with closing(self._taped(on, ~self._linear, raised=False)) as rough:
                return rough.values(self._body.points, self._scalars)

        alone = self._spread(needed)
        if not bare <= problem.unfelt:
            try:
                without, with_it = values(alone), values(self._whole)
                problem.feels_the_void = not np.allclose(without, with_it, UNNOTICED, 0)
            # A marker that is all in the void is a LookupError, which PETSc may have wrapped.
            except (SolveFailed, LookupError, PETSc.Error):
                problem.feels_the_void = True
            problem.unfelt |= bare
        return None if problem.feels_the_void else alone

    def _taped(self, on: SpreadBody, chosen: Mask, raised: bool) -> _Taped:
        j, fields = self._problem.j, iter(map(on.function, self._sharp.T))
        reals = [Function(FunctionSpace(on.mesh, "R", 0), val=value) for value in self._scalars]
        each = iter(reals)
        controls = {
            function: next(each if k in j.controls.scalars else fields)
            for k, function in enumerate(j.controls.functions)
        }
        spaces = Spaces(j.controls.space.mesh(), on.mesh, True, raised, on.even_out)
        numbers = [n for n, wanted in zip(self._problem.sources, chosen, strict=True) if wanted]

        def record() -> list[Any]:
            pose = Pose(spaces, [n.rf for n in numbers if n.rf], controls)
            return [number.on(pose) for number in numbers]

        fast = bool(j.fast and not j.failed_checks)
        return _Taped(Posed(on.mesh, reals, record, j.team, fast), on, len(reals))


def _needed_cells(body: Body) -> tuple[Mask, set[int]]:
    """Those of the material, and the void's on any patch or in any region that is mostly material.

    Else a part could shed its load, by drawing back from under it. The set has a number for each
    patch and region that is mostly void, and another for each that is all void.
    """
    solid, count = body.materials > 0, len(body.cell_labels)
    covered = body.ranks.add(are_sides(body.facets, body.cells[solid])) > 0
    areas, volumes = measures(body.points[body.facets]), body.volumes()
    patches = np.bincount(body.patches, areas * covered) / np.bincount(body.patches, areas)
    regions = np.divide(
        *(body.ranks.add(np.bincount(body.regions, x, count)) for x in (volumes * solid, volumes))
    )
    beside = np.isin(body.cells, body.facets[(patches[body.patches] > 0.5) & ~covered]).any(axis=1)
    bare = np.flatnonzero(np.append(regions, patches)[:, None] <= [0, 0.5])
    return solid | beside | (regions[body.regions] > 0.5), set(bare.tolist())


@dataclass(frozen=True, eq=False)
class _Taped:
    """The `Numbers` of the script's tape, once that has been posed `on` the body."""

    posed: Posed
    on: SpreadBody
    scalars: int

    def close(self) -> None:
        self.posed.close()

    def values(self, points: Array, scalars: Array) -> Array:
        return self.posed.replay(np.append(self.on.coordinates(points), scalars))

    def calibrated(self, exponent: float) -> Array:
        calibrate(self.posed.tape.get_blocks(), exponent)
        return self.posed.values()

    def derivative(self, number: int) -> tuple[Array, Array]:
        slopes = self.posed.derivative(number)
        count = len(slopes) - self.scalars
        return self.on.pulled(slopes[:count]), slopes[count:]

    def heights(self, cells: Mask | None = None) -> Array | None:
        return self.on.heights(self.posed.tape.get_blocks(), cells)
