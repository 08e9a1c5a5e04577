"""How much of a shape breaks a rule of the process, on a fine image. It shares no code with ours.

An image has 1 for material, 0 for void, and NaN outside the domain. Each measure is a share of the
material's volume, and its direction is an axis of the image.
"""

import firedrake as fd
import numpy as np
from scipy.ndimage import distance_transform_edt


def photograph(level_set, pixel, motion=lambda points: points):
    """The image of a shape on any mesh, taken at the pixels' centres after a motion of them."""
    mesh = level_set.function_space().mesh()
    x = np.vstack(mesh.comm.allgather(mesh.coordinates.dat.data_ro))
    counts = np.rint(np.ptp(x, axis=0) / pixel).astype(int)
    corner = (x.min(axis=0) + x.max(axis=0) - (counts - 1) * pixel) / 2
    points = motion(corner + pixel * np.indices(counts).reshape(len(counts), -1).T)
    sampler = fd.PointEvaluator(mesh, points, tolerance=1e-9, missing_points_behaviour="ignore")
    values = sampler.evaluate(level_set).reshape(counts)
    return np.where(np.isnan(values), np.nan, values > 0)


def difference(image, other):
    return np.nansum(np.abs(image - other)) / np.nansum(image)


def off_the_middle_section(image, axis):
    return difference(image, np.take(image, [image.shape[axis] // 2], axis))


def undercut(image, axis):
    """The material that follows void."""
    return np.nansum(image * np.logical_or.accumulate(image == 0, axis)) / np.nansum(image)


def trapped(image, axis):
    """The void that has material on both sides, so that neither half of a mould reaches it."""
    before = np.logical_or.accumulate(image == 1, axis)
    after = np.flip(np.logical_or.accumulate(np.flip(image == 1, axis), axis), axis)
    return (before & after & (image == 0)).sum() / np.nansum(image)


def unsupported(image, axis, degrees, depth=4):
    """The material with none within this angle in the layer that is `depth` pixels below."""
    layers, reach = np.moveaxis(image == 1, axis, 0), depth * np.tan(np.radians(degrees)) + 0.5
    count = sum(
        (layer & (distance_transform_edt(~below) > reach if below.any() else True)).sum()
        for layer, below in zip(layers[depth:], layers, strict=False)
    )
    return count / layers.sum()
