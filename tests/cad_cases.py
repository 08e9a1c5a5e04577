"""STEP files to begin with, and Gmsh to read what the package writes."""

import functools
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import gmsh
import numpy as np
from cases import control_on, optimise, taped
from firedrake import *
from firedrake.adjoint import set_working_tape

from firedrake_htr import mesh_from_step

CLAMP, BORE, RING = 1, 2, 7
#: The lug's bore: a point of its axis, and its direction.
CENTRE, AXIS = np.array([45.0, 15, 10]), np.array([0.2, 0.1, 1]) / np.sqrt(1.05)
LUG_VOLUME = 60 * (30 * 20 - 36 * (1 - np.pi / 4)) - np.pi * 16 * 20 / AXIS[2]


@functools.cache
def _folder():
    folder = tempfile.TemporaryDirectory()
    if COMM_WORLD.rank == 0:
        script = Path(__file__).parent / "cad" / "drawn.py"
        subprocess.run([sys.executable, script, folder.name], check=True, capture_output=True)
    return folder, COMM_WORLD.bcast(folder.name)


def drawn(name):
    return Path(_folder()[1], f"{name}.step")


@functools.cache
def lug():
    return mesh_from_step(drawn("lug"), 4, {CLAMP: "clamp", BORE: "red"}, {RING: "Öse*"})


@functools.cache
def plate():
    faces = {CLAMP: "Clamp", BORE: (50, 15)}
    return mesh_from_step(drawn("plate"), 2, faces, {RING: "ring"}, dim=2)


def nodes_on(mesh, marker):
    """Their coordinates, on every rank."""
    x = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh))
    own = x.dat.data_ro_with_halos[x.function_space().boundary_nodes(marker)]
    return np.vstack(mesh.comm.allgather(own))


def radii(points):
    """From the lug's axis."""
    return np.linalg.norm(np.cross(points - CENTRE, AXIS), axis=1)


def shape_where(mesh, slope, **options):
    """About the set in which the slope is negative."""
    size = assemble(Constant(1) * dx(mesh)) ** (1 / mesh.topological_dimension)
    with set_working_tape():
        rf = taped(lambda w: assemble(slope * w * dx(degree=2)), control_on(mesh))
    gamma = 2e-3 * assemble(abs(slope) * dx(degree=2)) / size ** (mesh.topological_dimension - 1)
    return optimise(rf, gamma=gamma, **options).shape


def bar(x, start, end, radius):
    """Negative within a capsule."""
    start, along = Constant(start), Constant(np.subtract(end, start))
    share = max_value(0, min_value(1, dot(x - start, along) / dot(along, along)))
    return sqrt(dot(offset := x - start - share * along, offset)) - Constant(radius)


@contextmanager
def in_gmsh(path):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        gmsh.model.occ.importShapes(str(path))
        gmsh.model.occ.synchronize()
        yield gmsh.model
    finally:
        gmsh.finalize()


def contents(path, size=None):
    """What Gmsh finds in a STEP file. With a `size` it must be able to mesh it too."""
    with in_gmsh(path) as model:
        faces = []
        for _, tag in model.getEntities(2):
            middle = np.mean(model.getParametrizationBounds(2, tag), axis=0)
            bend = abs(model.getCurvature(2, tag, middle)[0])
            area, kind = model.occ.getMass(2, tag), model.getType(2, tag)
            faces.append(SimpleNamespace(kind=kind, area=area, radius=1 / bend if bend else np.inf))
        found = SimpleNamespace(faces=faces, box=np.reshape(model.getBoundingBox(-1, -1), (2, 3)))
        found.volumes = [model.occ.getMass(*solid) for solid in model.getEntities(3)]
        found.names = [model.getEntityName(*solid) for solid in model.getEntities(3)]
        if size:
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            model.mesh.generate(3)
            assert all(len(model.mesh.getElements(*each)[0]) for each in model.getEntities(3))
            found.surface = model.mesh.getNodes(2, -1, True)[1].reshape(-1, 3)
            found.box = np.array([found.surface.min(axis=0), found.surface.max(axis=0)])
    return found


def area_of_cylinders(found, radius):
    own = [
        x for x in found.faces if x.kind == "Cylinder" and abs(x.radius - radius) < 1e-7 * radius
    ]
    return sum(face.area for face in own)
