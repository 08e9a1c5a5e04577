"""A part as its exported file has it: on a new mesh, with quadratic elements. It needs gmsh."""

import itertools
import tempfile
from contextlib import contextmanager
from pathlib import Path

import ezdxf
import firedrake as fd
import numpy as np
from ezdxf.path import bbox, make_path
from matplotlib.path import Path as Polygon

from ..problems import stresses

#: How far the polygons are from a file's curves, as a share of its size.
SAG = 1e-5


def highest(expression, inside):
    """The highest value at the corners of the cells inside, with no averaging."""
    space = fd.FunctionSpace(inside.function_space().mesh(), "DG", 1, variant="equispaced")
    with fd.Function(space).interpolate(inside * expression).dat.vec_ro as values:
        return values.max()[1]


def outlines(path):
    """The closed loops of a DXF file, as fine polygons with the part on their left."""
    curves = [make_path(entity) for entity in ezdxf.readfile(path).modelspace()]
    size, loops = bbox(curves).size.magnitude, []
    for curve in curves:
        x = np.array([point.xyz[:2] for point in curve.flattening(SAG * size, 1)])
        if not loops or np.allclose(loops[-1][0], loops[-1][-1], 0, 1e-7 * size):
            loops.append(x)
        else:  # An arc is always stored anticlockwise.
            loops[-1] = _joined(loops[-1], x, 1e-7 * size)
    loops = [loop[:-1] for loop in loops]
    depths = [sum(Polygon(b).contains_point(a[0]) for b in loops if b is not a) for a in loops]
    return [
        x[:: 1 if (_area(x) > 0) != (n % 2) else -1] for x, n in zip(loops, depths, strict=True)
    ]


def _joined(line, more, tolerance):
    for first, second in itertools.product((line, line[::-1]), (more, more[::-1])):
        if np.allclose(first[-1], second[0], 0, tolerance):
            return np.vstack([first, second[1:]])
    raise AssertionError("The outline has a gap.")


@contextmanager
def gmsh_session():
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()


def _face(cad, corners):
    points = [cad.addPoint(x, y, 0) for x, y in corners]
    lines = [cad.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)]
    return 2, cad.addPlaneSurface([cad.addCurveLoop(lines)])


def _area(loop):
    x, y = loop.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def _part(cad, path):
    """The largest outline comes first, and holes turn the other way."""
    faces = []
    for loop in sorted(outlines(path), key=lambda loop: -abs(_area(loop))):
        face = _face(cad, loop)
        faces = [*faces, face] if _area(loop) > 0 else cad.cut(faces, [face])[0]
    return faces


def _meshed(gmsh, size, solid, marker_of):
    """The cells of the faces `solid` are marked 1, and the others 2."""
    model = gmsh.model
    model.occ.synchronize()
    groups = {}
    for _, tag in model.getEntities(2):
        groups.setdefault((2, 1 if (2, tag) in solid else 2), []).append(tag)
    for _, tag in model.getEntities(1):
        if marker := marker_of(np.array(model.occ.getCenterOfMass(1, tag)[:2])):
            groups.setdefault((1, marker), []).append(tag)
    for (dim, marker), tags in groups.items():
        model.addPhysicalGroup(dim, tags, marker)
    for name, value in {"MeshSizeMax": size, "MshFileVersion": 2.2}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    model.mesh.generate(2)
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(name := str(Path(folder) / "part.msh"))
        mesh = fd.Mesh(name)
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    return indicator.interpolate(fd.Constant(1), subset=mesh.cell_subset(1))


def in_its_rectangle(problem, path, size):
    """j of a DXF. The walls have a point every 1/40 of the height, where the loads end."""
    width, height, step = problem.width, problem.height, problem.height / 40
    along, up = np.arange(0, width - step / 2, step), np.arange(0, height - step / 2, step)
    sides = [(along, 0), (width, up), (width - along, height), (0, height - up)]
    corners = np.vstack([np.column_stack(np.broadcast_arrays(*side)) for side in sides])

    def wall(centre):
        on = np.abs(centre[[0, 0, 1, 1]] - [0, width, 0, height]) < 1e-9 * height
        return int(on.argmax() + 1) if on.any() else None

    with gmsh_session() as gmsh:
        cad = gmsh.model.occ
        _, (_, *solid) = cad.fragment([_face(cad, corners)], _part(cad, path))
        return float(problem.j(_meshed(gmsh, size, sum(solid, []), wall)))


def l_bracket_peak(path, size):
    """The highest von Mises stress in the DXF of an L, outside its rings."""
    holes = np.array(stresses.HOLES)

    def bore(centre):
        on = np.linalg.norm(holes[:, :2] - centre, axis=1) < holes[:, 2] + 0.01
        return (stresses.PIN if on[2] else stresses.BOLTS) if on.any() else None

    with gmsh_session() as gmsh:
        solid = _meshed(gmsh, size, _part(gmsh.model.occ, path), bore)
    x, outside = fd.SpatialCoordinate(solid.function_space().mesh()), solid
    for *centre, _, ring in stresses.HOLES:
        offset = x - fd.Constant(centre)
        outside = outside * fd.conditional(fd.dot(offset, offset) > ring**2, 1, 0)
    inside = fd.Function(solid.function_space()).interpolate(outside)
    return max(highest(stress, inside) for stress in stresses.l_stresses(solid))
