"""The design's CG1 space: its matrices, the Ginzburg-Landau energy, and its length scales."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from firedrake import (
    Function,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    assemble,
    dx,
    grad,
    inner,
)
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc

from ..algebra.matrices import Matrix, from_rows
from ..algebra.parallel import Array, Mask, Ranks

#: The energy of a unit of flat interface, ∫₀¹ √(2s(1 − s)) ds: E_ε tends to C0 × perimeter.
C0 = math.pi / (4 * math.sqrt(2))
#: The factor between typical cells that a uniform mesh stays within, walls and all.
GRADED = 1.15


@dataclass(eq=False)
class PhaseField:
    """The stiffness matrix K, the mass matrix M and the lumped mass m of a CG1 space.

    Several fields are interleaved in one vector, as if each had a copy of the mesh. K and M then
    carry the `prices` of their boundaries, as factors on γ.
    """

    space: WithGeometry
    ranks: Ranks
    K: Matrix
    M: Matrix
    mass: Array
    prices: Array
    #: The number of fields, and the domain's volume.
    count: int
    volume: float
    #: The size of the cells around each node, and a typical one.
    sizes: Array
    h: float
    #: The width at which the finest cells, and so all of them, are sharp.
    sharp_everywhere: float

    @classmethod
    def of(
        cls, space: WithGeometry, h: float | None = None, prices: Sequence[float] = (1.0,)
    ) -> PhaseField:
        """`h` is the size of the cells along the boundary, where a mesh was refined for it."""
        ranks, u, v = Ranks(space.comm), TrialFunction(space), TestFunction(space)
        K, M = (
            Matrix(assemble(form * dx(space.mesh()), mat_type="aij").petscmat, ranks)
            for form in (inner(grad(u), grad(v)), inner(u, v))
        )
        mass = M @ np.ones_like(M.diagonal)
        # Below √(2Mᵢᵢ/Kᵢᵢ) the energy is concave in node i, which then prefers 0 or 1.
        # On the paper's mesh that width is h/2.
        concave = np.sqrt(2 * M.diagonal / K.diagonal)
        if tuple(prices) != (1.0,):
            K, M = _stacked(K, prices), _stacked(M, prices)
        return cls(
            space,
            ranks,
            K,
            M,
            mass=np.repeat(mass, len(prices)),
            prices=np.tile(prices, len(mass)),
            count=len(prices),
            volume=ranks.sum(mass),
            sizes=np.repeat(2 * concave, len(prices)),
            h=h or 2 * math.exp(ranks.sum(np.log(concave)) / space.dim()),
            sharp_everywhere=0.7 * ranks.min(concave),
        )

    def __post_init__(self) -> None:
        self.dim: int = self.space.mesh().topological_dimension
        self.length: float = self.volume ** (1 / self.dim)
        self.nodes: int = self.space.dim()
        self.unknowns = self.count * self.nodes

    def measure_cells_at(self, nodes: Mask) -> None:
        """Take `h` from these nodes alone, if a graded mesh has other cells there."""
        if count := self.ranks.count(nodes):
            h = math.exp(self.ranks.sum(np.log(self.sizes[nodes])) / count)
            self.h = h if abs(math.log(h / self.h)) > math.log(GRADED) else self.h

    def each(self, change: Callable[[Array], Array], w: Array) -> Array:
        """Apply a map of one field's values to all fields."""
        return np.column_stack([change(w[k :: self.count]) for k in range(self.count)]).ravel()

    def within(self, nodes: Mask) -> PhaseField:
        """The matrices and masses of some nodes alone. The length scales stay the whole mesh's."""
        K, M = (Matrix(whole.block(nodes), self.ranks) for whole in (self.K, self.M))
        mass, sizes, prices = self.mass[nodes], self.sizes[nodes], self.prices[nodes]
        return replace(self, K=K, M=M, mass=mass, sizes=sizes, prices=prices)

    def close(self) -> None:
        self.K.close()
        self.M.close()
        if "_couplings" in vars(self):
            self._couplings.destroy()

    def weighted_stiffness(self, density: Array) -> Matrix:
        """Roughly the matrix of ∫ density ∇u·∇v, with no positive entry off the diagonal."""
        mat, root = self._couplings.duplicate(copy=True), self.K.mat.createVecRight()
        root.array_w[:] = np.sqrt(density)
        mat.diagonalScale(root, root)
        mat.getRowSum(root)
        root.scale(-1)
        mat.setDiagonal(root)
        root.destroy()
        return Matrix(mat, self.ranks)

    @cached_property
    def _couplings(self) -> PETSc.Mat:
        pointers, columns, values = self.K.mat.getValuesCSR()
        mat = self.K.mat.duplicate()
        mat.setValuesCSR(pointers, columns, np.minimum(values, 0))
        mat.assemble()
        return mat

    def widened(self, nodes: Mask, layers: int) -> Mask:
        """These nodes, and some layers of their neighbours."""
        for _ in range(layers):
            nodes = self.M @ nodes.astype(float) > 0
        return nodes

    def boundary_nodes(self) -> Mask:
        """Those on the domain's boundary."""
        return np.repeat(wall_nodes(self.space), self.count)

    def resolves(self, eps: float) -> bool:
        """Whether an interface of this width can move freely, or is pinned to the nodes."""
        return eps >= 0.6 * self.h

    def is_narrow(self, eps: float) -> bool:
        """Whether an interface of this width is down to about a cell."""
        return eps < 1.5 * self.h

    def energy(self, w: Array, eps: float) -> float:
        """E_ε(w), integrated exactly. A lumped well would vanish on every binary vector."""
        return self.ranks.dot(w, 0.5 * eps * (self.K @ w) + self.M @ (1 - w) / eps)

    def interface(self, w: Array) -> float:
        """The least energy of w over all ε: C0 × perimeter, roughly, at any level."""
        dot = self.ranks.dot
        return math.sqrt(max(2 * dot(w, self.K @ w) * dot(w, self.M @ (1 - w)), 0))

    def energy_derivative(self, w: Array, eps: float) -> Array:
        return eps * (self.K @ w) + self.M @ (1 - 2 * w) / eps

    def function(self, values: Array, name: str | None = None) -> Function:
        """With a component for each field, if there are several."""
        space = self.space
        if self.count > 1:
            space = VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=self.count)
        function = Function(space, name=name)
        function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
        return function


def wall_nodes(space: WithGeometry) -> Mask:
    """This rank's nodes on the domain's boundary."""
    mesh = space.mesh()
    ends = ["top", "bottom"] if mesh.extruded and not mesh.extruded_periodic else []
    nodes = [space.boundary_nodes(part) for part in ["on_boundary", *ends]]
    return np.isin(np.arange(space.dof_dset.size), np.concatenate(nodes))


def _stacked(matrix: Matrix, prices: Sequence[float]) -> Matrix:
    with closing(matrix):
        rows = scipy.sparse.kron(matrix.owned_rows(), scipy.sparse.diags_array([*prices]), "csr")
    return Matrix(from_rows(rows, matrix.ranks), matrix.ranks)
