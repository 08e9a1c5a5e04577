"""A round tank with 32 electrodes, in the complete electrode model."""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from firedrake import (
    COMM_SELF,
    CellVolume,
    Function,
    FunctionSpace,
    Mesh,
    TensorFunctionSpace,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    assemble,
    derivative,
    ds,
    dx,
    grad,
    inner,
)
from firedrake.mesh import plex_from_cell_list

RADIUS, ELECTRODES = 0.115, 32
PITCH = 2 * np.pi / ELECTRODES
#: The electrodes' contact impedance times the water's conductivity, in metres.
CONTACT = 1e-4


def disc(n, shifts=(0.0,) * ELECTRODES):
    """Rings of nodes, 1/n of the radius apart, and closer near the wall.

    Electrodes are as wide as their gaps, and every edge of one is a node. `shifts` move the
    electrodes along the wall, in pitches.
    """
    on_wall = 2 * ELECTRODES * int(np.ceil(n / 8))
    points, r, spacing, turn = [np.zeros((1, 2))], 1.0, 2 * np.pi / on_wall, 0.0
    while r > 0.6 / n:
        count = round(2 * np.pi * r / spacing)
        angles = np.pi / 2 - PITCH / 4 + 2 * np.pi * (np.arange(count) + turn) / count
        if r == 1:
            angles += PITCH * np.interp(
                angles, PITCH * np.arange(ELECTRODES), shifts, period=2 * np.pi
            )
        points.append(r * np.column_stack([np.cos(angles), np.sin(angles)]))
        r, spacing, turn = r - 0.866 * spacing, min(1.2 * spacing, 1 / n), 0.5 - turn
    points = RADIUS * np.concatenate(points)
    cells = scipy.spatial.Delaunay(points).simplices
    return Mesh(plex_from_cell_list(2, cells, points, COMM_SELF), comm=COMM_SELF)


class Tank:
    """∫σ∇u·∇v dx + Σₗ ∫ₗ (u − Uₗ)(v − Vₗ)/z ds = Σₗ IₗVₗ, for the electrodes' potentials U.

    `sigma` is a UFL expression on a `disc`, and 1 in water.
    """

    def __init__(self, mesh, sigma, degree=1, contact=CONTACT):
        V = FunctionSpace(mesh, "CG", degree)
        u, v, cells = TrialFunction(V), TestFunction(V), dx(degree=2 * degree - 2)
        self._bulk = sigma * inner(grad(u), grad(v)) * cells
        self._stiffness = assemble(self._bulk)

        admittance, self._electrodes = Function(FunctionSpace(mesh, "DG", 0)), []
        under = _electrode_of_cells(mesh)
        for k, z in enumerate(np.broadcast_to(contact, ELECTRODES)):
            admittance.dat.data_wo[admittance.cell_node_map().values[:, 0]] = (under == k) / z
            self._electrodes.append(_sparse(assemble(admittance * u * v * ds)))
            self._electrodes[-1].eliminate_zeros()
        self._wall = sum(self._electrodes)
        self._loads = np.column_stack([matrix.sum(axis=1) for matrix in self._electrodes])

        # Component l is the potential with electrode l at 1, and the others at 0.
        self._fields = Function(VectorFunctionSpace(mesh, "CG", degree, dim=ELECTRODES))
        self._adjoints = Function(self._fields.function_space())
        power = sigma * inner(grad(self._fields), grad(self._adjoints)) * cells
        self._slope = functools.cache(lambda w: derivative(power, w))

    def conductance(self):
        """The matrix G with I = G U. It takes one factorisation and 32 solves."""
        matrix = _sparse(assemble(self._bulk, tensor=self._stiffness)) + self._wall
        factors = scipy.sparse.linalg.splu(
            matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        self._fields.dat.data_wo[:] = fields = factors.solve(self._loads)
        return np.diag(self._loads.sum(axis=0)) - self._loads.T @ fields

    def derivative(self, weights, w):
        """That of Σ weights × G in a Function that σ holds. The last solve's fields serve."""
        self._adjoints.dat.data_wo[:] = self._fields.dat.data_ro @ weights
        return assemble(self._slope(w))

    def contact_derivatives(self):
        """That of G in the logarithm of each contact impedance, at the last solve."""
        gaps = (self._fields.dat.data_ro - unit for unit in np.eye(ELECTRODES))
        return [-gap.T @ (m @ gap) for gap, m in zip(gaps, self._electrodes, strict=True)]

    def roughness(self):
        """The independent changes of G that white noise in σ causes, at the last solve.

        That noise has a unit variance in its mean over a square of the tank's radius.
        """
        mesh = self._fields.function_space().mesh()
        slopes = Function(TensorFunctionSpace(mesh, "DG", 0, shape=(ELECTRODES, 2)))
        g = slopes.interpolate((RADIUS**2 * CellVolume(mesh)) ** 0.25 * grad(self._fields))
        rows, columns = np.triu_indices(ELECTRODES)
        cells = (g.dat.data_ro[:, rows] * g.dat.data_ro[:, columns]).sum(axis=2)
        variances, modes = np.linalg.eigh(cells.T @ cells)
        changes = np.zeros((len(modes), ELECTRODES, ELECTRODES))
        changes[:, rows, columns] = changes[:, columns, rows] = (modes * abs(variances) ** 0.5).T
        return changes


def _electrode_of_cells(mesh):
    """For a cell on the wall, its electrode. In a gap it is half way between two."""
    x, y = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].T
    wall = np.hypot(x, y) > (1 - 1e-9) * RADIUS
    angle = np.arctan2((y * wall).sum(axis=0), (x * wall).sum(axis=0)) - np.pi / 2
    return np.round(2 * angle / PITCH) / 2 % ELECTRODES


def _sparse(matrix):
    return scipy.sparse.csr_array(matrix.petscmat.getValuesCSR()[::-1])
