"""The meshes of a part: how fine they are, and where."""

from __future__ import annotations

import numpy as np

from ...algebra.parallel import Array
from ...levelset.search import tree_of
from ...part.background import Background
from ...part.body import Body
from ...part.fillets import fillet_sizes
from ...part.motion import Motion
from ...part.problem import Problem
from ...part.remeshing import remeshed, snapped
from ...part.room import Room
from ...part.smoothing import drawn_onto, faired

#: By the dimension, in the user's cells: the edges on the boundary, those far from it, and the
#: shortest.
NEAR, FAR, FINEST = {2: 0.7, 3: 1.3}, {2: 2.0, 3: 3.0}, {2: 0.12, 3: 0.6}
#: The factors on those for elements whose degree stays as it is, and for linear ones that do.
SAME_DEGREE, LINEAR = 0.65, 0.5
#: The shortest edge, in those cells, that a fillet of the geometry gets under a peak.
ON_A_FILLET = 0.3
#: How far a facet may be from a smooth boundary: as a rule, and under a peak.
SAG, SAG_AT_A_PEAK = {2: 0.01, 3: 0.08}, {2: 0.002, 3: 0.06}
#: The same for the first mesh, whose ripples are then taken out.
ROUGH = {2: 0.05, 3: 0.12}
#: The length, in cells, below which ripples go: from the level set, and after each mesh's steps.
FIRST_FAIRING, FAIRING = {2: 0.45, 3: 0.7}, {2: 0.3, 3: 0.5}
#: The factor on the edges of the mesh that verifies, and that at the corners that are near a peak.
FINER, AT_A_CORNER = {2: 0.5, 3: 0.7}, 0.2
#: By the dimension, how many meshes in turn are drawn onto a given part.
ONTO_A_START = {2: 3, 3: 2}


class Meshes:
    def __init__(self, background: Background, problem: Problem) -> None:
        self.background, self.problem, self.dim = background, problem, background.field.dim
        unraised = LINEAR if problem.survey.raised else SAME_DEGREE
        self._h, self._factor = background.field.h, 1.0 if problem.raised else unraised

    def first(self, phi: Array, smooth: bool) -> Body:
        body = self.background.body(phi, self.problem.survey)
        return self.smoothed(body, 1.0) if smooth else self._remeshed(body, 1.0, SAG[self.dim])

    def smoothed(self, body: Body, fineness: float) -> Body:
        """That of a body which has just been cut, and so has kinks and slivers."""
        return self.next(self._remeshed(body, fineness, ROUGH[self.dim]), fineness, FIRST_FAIRING)

    def given(self, phi: Array, surface: Array) -> Body:
        """That of a level set, drawn onto the facets that it was made from."""
        body = self._remeshed(self.background.body(phi, self.problem.survey), 1.0, ROUGH[self.dim])
        for remeshings in range(ONTO_A_START[self.dim]) if len(surface) else ():
            body = self._remeshed(body, 1.0, SAG[self.dim]) if remeshings else body
            if len(motion := self.motion(body)):
                body = drawn_onto(surface, motion, Room(motion, self.background))
        return body

    def next(self, body: Body, fineness: float, fairing: dict[int, float] = FAIRING) -> Body:
        motion = self.motion(body)
        if len(motion):
            body = faired(motion, Room(motion, self.background), fairing[self.dim])
        sag = (SAG_AT_A_PEAK if self.problem.peaked.any() else SAG)[self.dim]
        return self._remeshed(body, fineness, sag * fineness)

    def finer(self, body: Body, fineness: float, corners: Array) -> Body:
        """Of exactly the same part."""
        sizes = FINER[self.dim] * np.minimum(self._sizes(body, fineness), _mean_edges(body))
        sizes[tree_of(body.points).query(corners)[1]] *= AT_A_CORNER
        sizes = np.maximum(sizes, 0.02 * self._h)
        return self._snapped(remeshed(body, sizes, self._h, 0.0))

    def motion(self, body: Body) -> Motion:
        """The points within a kept region stay, and so do those of a Dirichlet value that varies.

        Such a value belongs to its place, and has no derivative in a node that slides.
        """
        held = body.points_on(self.problem.survey.profiles)
        return Motion(body, held | ~body.touched(body.kept(body.regions) == 0))

    def _remeshed(self, body: Body, fineness: float, sag: float) -> Body:
        finest = fineness * FINEST[self.dim] * self._h
        sizes = self._sizes(body, fineness)
        return self._snapped(remeshed(body, sizes, finest, sag * self._h))

    def _sizes(self, body: Body, fineness: float) -> Array:
        """They are least on the materials' boundary, and where a load or a support ends."""
        tree = tree_of(body.points[np.union1d(body.interface(), body.rims()[0])])
        h, geometry = self.background.sizes(body.points), self.background.geometry
        cells = np.minimum(NEAR[self.dim] + 0.5 * tree.query(body.points)[0] / h, FAR[self.dim])
        sizes = fineness * self._factor * cells * h
        if geometry and self.problem.peaked.any():
            sizes = np.minimum(sizes, fillet_sizes(body, geometry).clip(ON_A_FILLET * self._h))
        return sizes

    def _snapped(self, body: Body) -> Body:
        return snapped(body, self.background.geometry, self.problem.survey.borders)


def _mean_edges(body: Body) -> Array:
    """At each point."""
    corners = body.points[body.cells]
    lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).sum(axis=2) / body.dim
    total, count = (
        np.bincount(body.cells.ravel(), x, len(body.points)) for x in (lengths.ravel(), None)
    )
    return body.summed(total) / body.summed(count)
