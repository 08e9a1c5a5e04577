"""Problems under a peak of stress. Each function takes a control on any mesh of its domain."""

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dot, ds, dx, grad, inner, sym
from pyadjoint import stop_annotating

from .structures import DIRECT, space_for

#: Vigdergauz's hole attains these, for half the area, a unit modulus and a Poisson's ratio of 0.3.
BULK_MODULUS, LEAST_PEAK = 5 / 27, 4.0


def plane_stress(u, young=1.0, poisson=0.3):
    swelling = poisson * div(u) * fd.Identity(2)
    return young / (1 - poisson**2) * ((1 - poisson) * sym(grad(u)) + swelling)


def von_mises(stress):
    return fd.sqrt(1.5 * inner(stress, stress) - 0.5 * fd.tr(stress) ** 2)


def cell_with_a_hole(w):
    """A quarter of it, in the unit square: its bulk modulus, and its stress over the mean."""
    U = space_for(w, 2)
    u, trial, v = fd.Function(U), fd.TrialFunction(U), fd.TestFunction(U)
    sides = [fd.DirichletBC(U.sub(k // 2), k % 2, k + 1) for k in range(4)]
    a = (1e-7 + w**3) * inner(plane_stress(trial), grad(v)) * dx(degree=3)
    fd.solve(a == dot(Constant((0, 0)), v) * dx, u, sides, solver_parameters=DIRECT)
    modulus = fd.assemble((1e-7 + w**3) * inner(plane_stress(u), grad(u)) * dx(degree=3)) / 4
    return modulus, von_mises(plane_stress(u))


#: In mm: the centre of each hole, its radius, and that of the ring that is kept round it.
HOLES = [(15, 135, 5, 9), (45, 135, 5, 9), (135, 30, 6, 11)]
BOLTS, PIN, RINGS = 1, 2, 2
FORCES, THICKNESS, DENSITY = [(0, -2500.0), (2500.0, 0)], 10.0, 2.7e-3


def l_mesh(path, size):
    """Write an L with its sharp inner corner at (60, 60), and with three bores in rings."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    model, cad = gmsh.model, gmsh.model.occ
    plate = cad.fuse(
        [(2, cad.addRectangle(0, 0, 0, 60, 150))], [(2, cad.addRectangle(0, 0, 0, 150, 60))]
    )
    discs = [[(2, cad.addDisk(x, y, 0, r, r)) for r in radii] for x, y, *radii in HOLES]
    cad.cut(cad.fragment(plate[0], [ring for _, ring in discs])[0], [bore for bore, _ in discs])
    cad.synchronize()

    def within(dim, holes, which):
        boxes = [
            (x - r[which] - 0.1, y - r[which] - 0.1, -1, x + r[which] + 0.1, y + r[which] + 0.1, 1)
            for x, y, *r in holes
        ]
        return [tag for box in boxes for _, tag in model.getEntitiesInBoundingBox(*box, dim)]

    rings = within(2, HOLES, 1)
    model.addPhysicalGroup(1, within(1, HOLES[:2], 0), BOLTS)
    model.addPhysicalGroup(1, within(1, HOLES[2:], 0), PIN)
    model.addPhysicalGroup(2, [tag for _, tag in model.getEntities(2) if tag not in rings], 1)
    model.addPhysicalGroup(2, rings, RINGS)
    for name, value in {"MeshSizeMin": size, "MeshSizeMax": size, "MshFileVersion": 2.2}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def l_stresses(w):
    """The von Mises stress of aluminium under each force."""
    U = space_for(w, 2)
    v, stresses = fd.TestFunction(U), []
    a = (1e-6 + w**3) * THICKNESS * inner(plane_stress(fd.TrialFunction(U), 70e3, 0.33), grad(v))
    for force in FORCES:
        u, load = fd.Function(U), dot(Constant(np.divide(force, 12 * np.pi)), v) * ds(PIN)
        fd.solve(a * dx(degree=3) == load, u, fd.DirichletBC(U, 0, BOLTS), solver_parameters=DIRECT)
        stresses.append(von_mises(plane_stress(u, 70e3, 0.33)))
    return stresses


def outside_the_rings(mesh):
    mask = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    with stop_annotating():
        return mask.interpolate(Constant(1), subset=mesh.cell_subset(1))
