"""A least width read off a fine image, by a morphological opening. It shares no code with ours."""

import firedrake as fd
import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import distance_transform_edt as distance

#: How many diameters a disc stays away from the sharpest corner that is exempt, which has 25°.
CORNER = 0.5 / np.tan(np.radians(25 / 2))


def image(field, pixel):
    """The values at the pixels' centres, indexed by x, y and z, of a CG1 field on a grid."""
    space = field.function_space()
    x = fd.Function(fd.VectorFunctionSpace(space.mesh(), "CG", 1))
    x.interpolate(fd.SpatialCoordinate(space.mesh()))
    table = np.vstack(space.comm.allgather(np.column_stack([x.dat.data_ro, field.dat.data_ro])))
    points = table[:, :-1].round(9)
    axes = [np.unique(column) for column in points.T]
    values = table[np.lexsort(points.T[::-1]), -1].reshape([len(axis) for axis in axes])
    centres = [np.arange(axis[0] + pixel / 2, axis[-1], pixel) for axis in axes]
    return RegularGridInterpolator(axes, values)(tuple(np.meshgrid(*centres, indexing="ij")))


def least_width(solid, exempt=None, mirror=False, *, slack):
    """In pixels: the largest diameter of a disc, or a ball, that reaches all of the material.

    The image's border is a wall, or else a `mirror`, along which a member counts twice. Pixels
    near a place where the boundary meets a wall, or the `exempt` pixels, do not count. A disc
    reaches the boundary from `slack` pixels away.
    """
    rigid = np.pad(np.zeros_like(solid) if exempt is None else exempt, 1, constant_values=True)
    void = np.pad(~solid, 1)
    solid = np.pad(solid, 1, "edge" if mirror else "constant")
    near = [distance(~pixels) < 2 for pixels in (solid & ~rigid, void & ~rigid, rigid)]
    corners = np.logical_and.reduce(near)
    from_a_corner = distance(~corners) if corners.any() else np.inf
    depth, outline = distance(solid), solid & ~rigid & near[1]

    def reaches(diameter):
        centres = depth >= diameter / 2
        missed = (
            outline
            & (from_a_corner > CORNER * diameter)
            & (distance(~centres) > diameter / 2 + slack)
        )
        return centres.any() and not missed.any()

    low, high = 0, 2
    while reaches(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if reaches(middle) else (low, middle)
    return low
