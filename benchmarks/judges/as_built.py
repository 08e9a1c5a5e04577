"""What a design does once it is built: cut out of a fine grid, and solved again."""

import functools
import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np
import scipy.ndimage
from matplotlib.path import Path as Polygon
from scipy.spatial import KDTree

from firedrake_htr import C0
from firedrake_htr.levelset.simplices import measures
from firedrake_htr.output.clipping import clip, simplices

from .exported import outlines


@functools.cache
def _grid(problem, n):
    mesh = problem.mesh(n, quadrilateral=True)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(mesh.coordinates)
    order = np.lexsort(centres.dat.data_ro.round(9).T)
    return cells, fd.FunctionSpace(mesh, "CG", 1), order


def distance_from(shape, problem, n):
    """On that grid, the signed distance from the outlines in its DXF, but for their walls."""
    with tempfile.TemporaryDirectory() as folder:
        shape.write(path := Path(folder) / "part.dxf")
        loops = outlines(path)
    nodes, corner = _grid(problem, n)[1], np.array([problem.width, problem.height])
    step, distance = problem.height / n / 8, fd.Function(nodes)
    x = nodes.mesh().coordinates.dat.data_ro.clip(step, corner - step)
    inside = sum(Polygon(loop).contains_points(x).astype(int) for loop in loops) % 2
    ends = [pair for loop in loops for pair in zip(loop, np.roll(loop, -1, axis=0), strict=True)]
    dots = np.vstack([np.linspace(a, b, int(np.linalg.norm(b - a) / step) + 2) for a, b in ends])
    free = ((dots > step) & (dots < corner - step)).all(axis=1)
    distance.dat.data_wo[:] = (2 * inside - 1) * KDTree(dots[free]).query(x)[0]
    return distance


def as_built(problem, field, n=320):
    """Cut a density or a level set where it just meets the budget, with each cell solid or void.

    The grid is n cells high. The image that comes back is indexed by y and then x.
    """
    cells, nodes, order = _grid(problem, n)
    sampled = fd.Function(nodes).interpolate(field)
    values = fd.Function(cells).interpolate(sampled).dat.data_ro
    lower, upper = (bound.dat.data_ro for bound in problem.bounds(cells))
    values = np.where(lower > 0, np.inf, np.where(upper < 1, -np.inf, values))
    level = np.sort(values)[-int(problem.budget * len(values)) - 1]
    solid = fd.Function(cells)
    solid.dat.data_wo[:] = values > level
    sampled.dat.data[:] += 0.5 - level
    image = solid.dat.data_ro[order].reshape(n, -1) > 0
    j, perimeter = float(problem.j(solid)), perimeter_and_volume(sampled)[0]
    return {
        "j": j,
        "perimeter": perimeter,
        "objective": j + problem.gamma * C0 * perimeter,
        "pieces": scipy.ndimage.label(image, np.ones((3, 3)))[1],
        "image": image,
    }


def on_its_fitted_mesh(problem, shape, cubic=False):
    """j with sharp materials on the mesh that fits the shape, which in 2D is refined once more."""
    mesh = shape.mesh()
    if mesh.topological_dimension == 2:
        mesh = fd.MeshHierarchy(mesh, 1)[-1]
    solid = fd.Function(fd.FunctionSpace(mesh, "DG", int(cubic)))
    return float(problem.j(solid.interpolate(fd.Constant(1), subset=mesh.cell_subset(1))))


def perimeter_and_volume(w):
    """Those of {w > ½}. The perimeter leaves out the domain's boundary."""
    points, values = simplices(w)
    parts = clip(points, values - 0.5)
    return tuple(w.comm.allreduce(measures(x).sum()) for x in (parts.interface, parts.body))
