"""The sharp inner corners of the domain or of a marked void, which a stressed part must leave.

The stress is infinite there, and the user's cells show next to nothing of that.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import ufl
from firedrake import (
    Constant,
    FacetNormal,
    Function,
    FunctionSpace,
    TestFunction,
    assemble,
    avg,
    dS,
    dx,
    jump,
)
from ufl.corealg.map_dag import map_expr_dag

from ..algebra.parallel import Mask
from ..levelset.cells import Cells
from ..levelset.facets import Domain
from ..levelset.pieces import piece_numbers
from ..tape.internals.forms import expressions_of
from ..tape.objective import Objective
from ..tape.peak_block import peaks_of
from ..tape.supports import acted_on

#: Two walls make a sharp corner if they turn by more than this. A coarse fillet turns by 45°.
SHARP = math.radians(60)
#: The layers of nodes round it that stay void too. A smaller notch is nearly as bad as the corner.
LAYERS = 2
#: The power of a slope from which its integral is infinite at a right angle.
STEEP = 4.4


def inner_corners(j: Objective, cells: Cells, void: list[int]) -> Mask:
    """The nodes there that a peak or a norm of a slope counts, and that bear no load or support."""
    found, field = np.full(len(cells.mass), _has_a_norm_of_slopes(j)), cells.field
    for block in peaks_of(j.blocks):
        if block.has_slopes and block.nodes == field.space:
            found |= np.repeat(block.counted(), field.count)
    if not field.ranks.count(found):
        return found
    free = found & ~(loaded := np.repeat(acted_on(j.blocks, field.space), field.count))
    corners = _of_the_walls(cells) | np.repeat(_of_a_void(field.space, void), field.count)

    def pieces_without(nodes: Mask) -> int:
        numbers = piece_numbers(cells, np.where(nodes, -1.0, 1.0))[0][loaded]
        return len(set(field.ranks.comm.allreduce(np.unique(numbers).tolist())))

    # A notch in a thin lug must leave a way from the loads to the supports, with a layer to spare.
    whole = pieces_without(found & False)
    for layers in range(LAYERS, -1, -1):
        if pieces_without(~loaded & field.widened(free & corners, layers + 1)) == whole:
            return free & field.widened(free & corners, layers)
    return found & False


def _has_a_norm_of_slopes(j: Objective) -> bool:
    """Whether a number is the integral of a high power of one, as a p-norm of the stress is."""
    forms = [x for block in j.blocks for x in expressions_of(block) if isinstance(x, ufl.Form)]
    integrals = [i for form in forms if not form.arguments() for i in form.integrals()]
    return any(map_expr_dag(_power_of_slopes, i.integrand()) >= STEEP for i in integrals)


def _power_of_slopes(node: Any, *operands: float) -> float:
    """That of a UFL node, from those of its operands."""
    if isinstance(node, ufl.classes.Derivative):
        return 1.0
    if isinstance(node, ufl.classes.Power) and operands[0]:
        exponent = node.ufl_operands[1]
        is_a_number = isinstance(exponent, ufl.classes.RealValue | Constant)
        return operands[0] * float(exponent) if is_a_number else STEEP
    if isinstance(node, ufl.classes.Sqrt):
        return operands[0] / 2
    is_product = isinstance(node, ufl.classes.Product | ufl.classes.Inner | ufl.classes.Dot)
    return sum(operands) if is_product else max(operands, default=0.0)


def _of_a_void(space: Any, markers: list[int]) -> Mask:
    """There its facets' normals cancel in part, and it has under half of a node's cells."""
    if not markers:
        return np.zeros(space.dof_dset.size, bool)
    mesh, v = space.mesh(), TestFunction(space)
    void = Function(FunctionSpace(mesh, "DG", 0))
    for marker in markers:
        void.interpolate(Constant(1), subset=mesh.cell_subset(marker))
    normals = [assemble(n * avg(v) * dS).dat.data_ro for n in jump(void, FacetNormal(mesh))]
    areas, shares = (
        assemble(form).dat.data_ro
        for form in (abs(jump(void)) * avg(v) * dS, (void - 0.5) * v * dx)
    )
    return (np.linalg.norm(normals, axis=0) < math.cos(SHARP / 2) * areas) & (shares < 0)


def _of_the_walls(cells: Cells) -> Mask:
    walls = Domain.of(cells).walls
    nodes, wall = np.unique(
        [walls.numbers.ravel(), np.repeat(np.arange(len(walls)), walls.numbers.shape[1])], axis=1
    )
    corners = []
    for shift in range(1, np.bincount(nodes).max(initial=0)):
        same = nodes[shift:] == nodes[:-shift]
        one, other = walls[wall[shift:][same]], walls[wall[:-shift][same]]
        turns = (one.normals * other.normals).sum(axis=1) < math.cos(SHARP)
        chords = other.centres - one.centres
        outside = ((chords * one.normals).sum(axis=1) < 0) & (
            (chords * other.normals).sum(axis=1) > 0
        )
        corners += nodes[shift:][same][turns & outside].tolist()
    return np.isin(cells.owned_numbers, corners)
