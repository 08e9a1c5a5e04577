"""A picture of what is in a STEP file, as Gmsh reads it. Exact faces are blue."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from .exported import gmsh_session

SPLINE, EXACT = np.array([0.93, 0.9, 0.85]), np.array([0.55, 0.75, 0.95])


def _triangles(path):
    with gmsh_session() as gmsh:
        model = gmsh.model
        model.occ.importShapes(str(path))
        model.occ.synchronize()
        area = sum(model.occ.getMass(*face) for face in model.getEntities(2))
        gmsh.option.setNumber("Mesh.MeshSizeMax", np.sqrt(area) / 220)
        model.mesh.generate(2)
        tags, x, _ = model.mesh.getNodes()
        points = np.zeros((int(tags.max()) + 1, 3))
        points[tags] = x.reshape(-1, 3)
        corners, colours = [], []
        for _, tag in model.getEntities(2):
            corners.append(points[model.mesh.getElementsByType(2, tag)[1].reshape(-1, 3)])
            colour = SPLINE if "BSpline" in model.getType(2, tag) else EXACT
            colours.append(np.tile(colour, (len(corners[-1]), 1)))
    return np.concatenate(corners), np.concatenate(colours)


def draw(path, target, views):
    """Side by side, from each elevation and azimuth. Several files get one view each."""
    paths = path if isinstance(path, list) else [path] * len(views)
    found = {each: _triangles(each) for each in set(paths)}
    figure = Figure(figsize=(12, 8.4 / len(views)), layout="constrained")
    for axes, each, view in zip(figure.subplots(1, len(views)), paths, views, strict=True):
        (corners, colours), (up, around) = found[each], np.radians(view)
        eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
        right = np.array([-np.sin(around), np.cos(around), 0])
        page = np.column_stack([right, np.cross(eye, right)])
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals *= (np.sign(normals @ eye) / np.linalg.norm(normals, axis=1))[:, None]
        light = np.clip(normals @ (0.8 * eye + page @ [0.3, 0.5]), 0, 1)
        order = np.argsort((corners @ eye).mean(axis=1))
        shades = ((0.3 + 0.7 * light)[:, None] * colours)[order]
        axes.add_collection(PolyCollection(corners[order] @ page, color=shades, linewidth=0.2))
        axes.autoscale()
        axes.set(aspect=1)
        axes.set_axis_off()
    figure.savefig(target, dpi=100)
