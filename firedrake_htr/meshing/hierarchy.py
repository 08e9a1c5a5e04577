"""Levels for geometric multigrid on refined meshes."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

from firedrake import Function, FunctionSpace, HierarchyBase, RelabeledMesh
from firedrake.cython.mgimpl import coarse_to_fine_cells
from firedrake.mg.utils import get_level

from ..algebra.parallel import Indices
from .coordinates import is_oriented, orient
from .labels import CELL_MARKERS, label_values


def in_hierarchy(mesh: Any) -> bool:
    return get_level(mesh)[0] is not None


def with_own_hierarchy(mesh: Any) -> Any:
    """A copy of the mesh, numbered alike, on top of copies of the levels below it.

    A mesh can be in one hierarchy only, so adding levels to the user's own would change it.
    """
    old, level = get_level(mesh)
    stride = old.refinements_per_level
    meshes = [_copy(each) for each in old._meshes[: int(level * stride) + 1]]
    steps = range(len(meshes) - 1)
    up = {Fraction(k): old.coarse_to_fine_cells[Fraction(k, stride)] for k in steps}
    down = {Fraction(k + 1): old.fine_to_coarse_cells[Fraction(k + 1, stride)] for k in steps}
    return HierarchyBase(meshes, up, {Fraction(0): None, **down}, nested=old.nested)[-1]


def add_level(coarse: Any, fine: Any, sources: Indices) -> None:
    """`sources` has the coarse DMPlex's point for each point of the fine one, on the same rank."""
    get_level(coarse)[0].add_mesh(fine, *coarse_to_fine_cells(coarse, fine, sources))


def _copy(mesh: Any) -> Any:
    unused = max(label_values(mesh, CELL_MARKERS), default=0) + 1
    copy = RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0))], [unused])
    if is_oriented(mesh):
        orient(copy, mesh.cell_orientations().dat.data_ro > 0)
    return copy
