"""A STEP file under the rule of the GE bracket's challenge. It needs gmsh, and none of the package.

The file is meshed anew with cells of 1.5 mm, and solved with quadratic elements. The stress counts
at the cells' centres, but for those within 10 mm of a bolt's axis or within 2 mm of a pin's bore.
"""

import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import dot, ds, dx, grad, inner

from .exported import gmsh_session

YOUNG, POISSON, LIMIT = 113_800, 0.342, 903
BOLTS = np.array([(0, 0), (0, -38.11), (-148.06, 18.46), (-148.06, -33.61)])
#: The pin's axis in y and z, its radius, and the centres of its two bores in x.
AXIS, RADIUS, BORES = np.array([-56.85, 44.64]), 9.557, (-88.32, -59.74)
FORCES, TORQUE = [(0, 0, 35_586), (0, -37_810, 0), (0, -28_276, 31_404)], 564_924
CLAMPED, LEFT, RIGHT = 1, 2, 3


def bores_of(model):
    """For each marker, the cylinders of its bores."""
    found = {CLAMPED: [], LEFT: [], RIGHT: []}
    for _, tag in model.getEntities(2):
        if model.getType(2, tag) == "Cylinder":
            x = model.getValue(2, tag, np.mean(model.getParametrizationBounds(2, tag), axis=0))
            if np.linalg.norm(BOLTS - x[:2], axis=1).min() < 6:
                found[CLAMPED].append(tag)
            elif abs(np.linalg.norm(x[1:] - AXIS) - RADIUS) < 0.05:
                found[LEFT if x[0] < np.mean(BORES) else RIGHT].append(tag)
    return found


def measured(path, size=None):
    """The file's solids, volume, faces and area of exact bores; and with a size, a mesh of it."""
    with gmsh_session() as gmsh, tempfile.TemporaryDirectory() as folder:
        model = gmsh.model
        solids = [tag for dim, tag in model.occ.importShapes(str(path)) if dim == 3]
        model.occ.synchronize()
        bores = bores_of(model)
        found = {
            "solids": len(solids),
            "volume": sum(model.occ.getMass(3, tag) for tag in solids),
            "faces": len(model.getEntities(2)),
            "bores": sum(model.occ.getMass(2, tag) for tags in bores.values() for tag in tags),
        }
        if size:
            model.addPhysicalGroup(3, solids, 1)
            for marker, tags in bores.items():
                model.addPhysicalGroup(2, tags, marker)
            settings = {"MeshSizeMax": size, "MeshSizeExtendFromBoundary": 0, "MshFileVersion": 2.2}
            for name, value in settings.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            model.mesh.generate(3)
            gmsh.write(name := str(Path(folder) / "part.msh"))
            found["mesh"] = fd.Mesh(name, comm=fd.COMM_SELF)
    return found


def stresses(mesh):
    """The cells' centres, and the von Mises stress there under each load. It is 0 if left out."""
    U, cells = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "DG", 0)
    u, v, load = fd.Function(U), fd.TestFunction(U), [fd.Constant([0, 0, 0]) for _ in BORES]

    def stress(u):
        swelling = POISSON / (1 - 2 * POISSON) * fd.div(u) * fd.Identity(3)
        return YOUNG / (1 + POISSON) * (fd.sym(grad(u)) + swelling)

    areas = [fd.assemble(1 * ds(marker, domain=mesh)) for marker in (LEFT, RIGHT)]
    work = dot(load[0], v) * ds(LEFT) + dot(load[1], v) * ds(RIGHT)
    stiffness, clamp = (
        inner(stress(fd.TrialFunction(U)), grad(v)) * dx,
        fd.DirichletBC(U, 0, CLAMPED),
    )
    problem = fd.LinearVariationalProblem(stiffness, work, u, clamp, constant_jacobian=True)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=direct)
    couple = np.array([0, TORQUE / np.ptp(BORES), 0])
    cases = [[np.divide(force, sum(areas))] * 2 for force in FORCES]
    x = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(mesh.coordinates).dat.data_ro
    judged = np.linalg.norm(x[:, None, :2] - BOLTS, axis=2).min(axis=1) > 10
    judged &= np.linalg.norm(x[:, 1:] - AXIS, axis=1) > RADIUS + 2
    found = []
    for tractions in [*cases, [-couple / areas[0], couple / areas[1]]]:
        for constant, traction in zip(load, tractions, strict=True):
            constant.assign(traction)
        solver.solve()
        von_mises = fd.sqrt(1.5 * inner(fd.dev(stress(u)), fd.dev(stress(u))))
        found.append(judged * fd.Function(cells).interpolate(von_mises).dat.data_ro)
    return x, np.array(found)
