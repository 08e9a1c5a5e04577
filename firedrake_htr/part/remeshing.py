"""A body with new cells of given sizes.

Each rank remeshes a parcel, and leaves the facets that it has in common with others. The first then
remeshes the band around those.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ..algebra.parallel import ALONE, Array, Mask
from ..geometry.bodies import Geometry
from ..levelset.search import tree_of
from ..levelset.simplices import measures
from ..meshing.faces import KEPT_VOLUME
from ..meshing.invariants import FACETING
from ..meshing.naming import name_of
from ..meshing.sharing import owners
from ..tape.posing.places import Border
from .body import Body
from .mmg import MeshingFailed, adapted
from .nearby import Cloud
from .parcel import Parcel

#: The fewest cells of a parcel that is worth a rank of its own, and the layers of the band.
LEAST_SHARE, BAND = 10_000, 2
#: The names of new points are counted from multiples of this, one for each parcel.
NAMES = 2**40


def remeshed(body: Body, sizes: Array, finest: float, sag: float) -> Body:
    """The walls, the patches and the regions stay exactly as they are, unless they are curved.

    Args:
        body: the old one.
        sizes: the length of the edges that is wanted at each of its points.
        finest: the shortest edge that a bend of the materials' boundary may call for.
        sag: how far the facets of that boundary may be from a smooth surface through its points.
            With 0, the boundary stays exactly as it is too.
    """
    ranks, parcel, own = body.ranks, body.parcel(), np.unique(body.cells)
    wanted = Cloud(body.points[own], sizes[own, None], ranks)
    is_wall = np.isin(name_of(body.facets), name_of(body.outer.facets)) & ~body.of_patches("seam")

    def renewed(parcel: Parcel, number: int) -> tuple[Parcel, Mask]:
        """Also the points that it has in common with other parcels."""
        alone = body if ranks.serial else Body.of(parcel, ALONE)
        sizes = wanted.nearest(alone.points)[1][:, 0, 0]
        walls = alone.facets[np.isin(alone.patches, body.patches[is_wall])]
        frozen = alone.outer.facets[~np.isin(name_of(alone.outer.facets), name_of(walls))]
        new = ranks.on_each(
            lambda: adapted(alone, frozen, sizes, finest, sag) if len(sizes) else parcel
        )
        stays = new.names >= 0
        names = NAMES * (1 + number) + np.arange(len(stays))
        names[stays] = parcel.names[tree_of(parcel.points).query(new.points[stays])[1]]
        return replace(new, names=names), stays

    count = min(max(int(ranks.add(len(body.cells))) // LEAST_SHARE, 1), ranks.comm.size)
    shares = owners(parcel.centres(), count, ranks)
    parcel, near = renewed(parcel.sent(shares, ranks), ranks.comm.rank)
    if count > 1:
        near[parcel.facets[np.array([x.seam for x in parcel.facet_labels])[parcel.patches]]] = False
        for _ in range(BAND):
            near[parcel.cells[in_the_band := near[parcel.cells].any(axis=1)]] = True
        band = parcel.only(in_the_band)
        band = renewed(band.sent(0 * band.materials, ranks), ranks.comm.size)[0]
        parcel = Parcel.joined([parcel.only(~in_the_band), band])
    return _checked(body, Body.of(parcel, ranks))


def snapped(body: Body, geometry: Geometry | None, borders: list[Border]) -> Body:
    """With its curved patches on their true surfaces, as far as the cells allow."""
    faces, border, volumes = body.of_patches("face"), body.of_patches("border"), body.volumes()
    points = body.points.copy()
    for k in set(border.tolist()) - {-1}:
        own = np.setdiff1d(body.facets[border == k], body.facets[(border != k) & (faces < 0)])
        points[own] = _onto(borders[k], points[own], 1e-6 * np.ptp(points[: body.common]))
    if geometry:
        points = geometry.snapped(points, body.facets[faces >= 0], faces[faces >= 0])
    shifts = points - body.points
    for tries in itertools.count():
        new = body.moved(body.points + shifts)
        if not body.ranks.count(flat := new.volumes() < KEPT_VOLUME * volumes):
            break
        shifts[body.touched(flat)] *= 0.5 if tries < 4 else 0.0
    return new


def _onto(border: Border, points: Array, step: float) -> Array:
    """A step of Newton's method towards its zeros."""
    values = border(points)
    slopes = np.column_stack([border(points + d) - values for d in step * np.eye(3)]) / step
    return points - (values / np.maximum((slopes**2).sum(axis=1), 1e-300))[:, None] * slopes


def _checked(old: Body, new: Body) -> Body:
    share = FACETING if old.of_patches("curved").any() else 1e-3
    for name, (before, after) in {
        "region": [_volumes(old), _volumes(new)],
        "patch": [_areas(old), _areas(new)],
    }.items():
        if not np.allclose(after, before, share, 1e-3 * share * before.sum()):
            raise MeshingFailed(f"Mmg changed the size of a {name} of the domain")
    return new


def _volumes(body: Body) -> Array:
    return body.ranks.add(np.bincount(body.regions, body.volumes(), len(body.cell_labels)))


def _areas(body: Body) -> Array:
    return np.bincount(body.patches, measures(body.points[body.facets]), len(body.facet_labels))
