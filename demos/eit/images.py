"""The organisers' images, and their score."""

import numpy as np
import scipy.ndimage
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.tri import LinearTriInterpolator, Triangulation

from .tank import RADIUS

PIXELS = 256
#: A piece of fewer pixels, which is 12 mm across, is taken for a fault of the model.
SPECK = 150
WATER, RESISTIVE, CONDUCTIVE = range(3)
#: The pixels' centres. Row 0 is at the top.
X, Y = np.meshgrid(
    *[way * RADIUS * (2 * np.arange(PIXELS) + 1 - PIXELS) / PIXELS for way in (1, -1)]
)


def image(shapes):
    """Of the resistive and the conductive shape, without specks."""
    coordinates = shapes[0].level_set.function_space().mesh().coordinates
    mesh = Triangulation(*coordinates.dat.data_ro.T, coordinates.cell_node_map().values)
    inside = [
        LinearTriInterpolator(mesh, shape.level_set.dat.data_ro)(X, Y).filled(-1) > 0
        for shape in shapes
    ]
    kinds = np.select(inside, [RESISTIVE, CONDUCTIVE], WATER).astype(np.uint8)
    for mask in inside:
        pieces = scipy.ndimage.label(mask)[0]
        kinds[mask & (np.bincount(pieces.ravel()) < SPECK)[pieces]] = WATER
    return kinds


def picture(found, truth=None):
    figure = Figure(figsize=(4, 4), layout="constrained")
    draw(figure.subplots(), found, truth)
    return figure


def draw(axes, found, truth=None):
    """Resistive objects are blue and conductive ones orange. The true ones are outlined."""
    colours = ListedColormap(["0.92", "tab:blue", "tab:orange"])
    axes.imshow(np.ma.masked_where(np.hypot(X, Y) > RADIUS, found), colours, vmin=0, vmax=2)
    for kind, colour in ((RESISTIVE, "navy"), (CONDUCTIVE, "darkred")):
        if truth is not None and (truth == kind).any():
            axes.contour(truth == kind, [0.5], colors=colour, linewidths=1)
    axes.set_axis_off()


def score(truth, found):
    """The mean over the two kinds of the structural similarity, in a wide Gaussian window."""
    apart = np.subtract.outer(np.arange(PIXELS), np.arange(PIXELS))
    window = np.exp(-0.5 * (apart / 80) ** 2) * (np.abs(apart) <= 160)
    window /= window.sum(axis=1, keepdims=True)

    def similarity(a, b):
        p, q, both = (window @ x @ window.T for x in (a, b, a & b))
        level = (2 * p * q + 1e-4) / (p**2 + q**2 + 1e-4)
        return np.mean(level * (2 * (both - p * q) + 9e-4) / (p - p**2 + q - q**2 + 9e-4))

    return np.mean([similarity(truth == kind, found == kind) for kind in (RESISTIVE, CONDUCTIVE)])
