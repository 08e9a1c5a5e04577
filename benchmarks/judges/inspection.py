"""How much of a shape breaks a rule of the process, on a fine image. It shares no code with ours.

An image has 1 for material, 0 for void, and NaN outside the domain. Each measure is a share of the
material's volume, and its direction is an axis of the image.
"""

import firedrake as fd
import numpy as np
from scipy.ndimage import distance_transform_edt


def photograph(level_set, pixel, motion=np.array):
    """The image of a shape on a mesh of simplices, after a motion that keeps the domain."""
    space = level_set.function_space()
    x = fd.Function(fd.VectorFunctionSpace(space.mesh(), "CG", 1))
    x.interpolate(fd.SpatialCoordinate(space.mesh()))
    x, values = (
        np.concatenate(space.comm.allgather(f.dat.data_ro_with_halos[space.cell_node_map().values]))
        for f in (x, level_set)
    )
    low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
    counts = np.rint((high - low) / pixel).astype(int)
    x = (motion(x) - (low + high) / 2) / pixel + (
        counts - 1
    ) / 2  # The pixels are at whole numbers.
    first, inverses = np.ceil(x.min(axis=1)).astype(int), np.linalg.inv(x[:, 1:] - x[:, :1])
    image = np.full(counts, np.nan)
    for offset in np.ndindex(*np.ptp(x, axis=1).max(axis=0).astype(int) + 1):
        pixels = first + offset
        weights = np.einsum("ca,cak->ck", pixels - x[:, 0], inverses)
        weights = np.column_stack([1 - weights.sum(axis=1), weights])
        inside = (weights > -1e-9).all(axis=1) & ((pixels >= 0) & (pixels < counts)).all(axis=1)
        image[tuple(pixels[inside].T)] = (weights * values)[inside].sum(axis=1) > 0
    return image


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
