"""What a tape asks of a new mesh."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import ufl
from firedrake import Function, SpatialCoordinate
from firedrake.adjoint_utils import blocks
from pyadjoint import ReducedFunctional
from ufl.corealg.traversal import unique_post_traversal

from ..graph import Graph
from ..internals.forms import expressions_of
from ..internals.solve_block import SOLVES, as_it_stands
from ..notes import terminals
from .places import Place
from .spaces import CannotPose, is_linear_lagrange, is_real, is_uniform, leaves

#: The most conditions on the coordinates that a mesh is cut along. A moving source has hundreds.
MOST_PLACES = 40


class Survey:
    """That of some functionals, and of some `forms` that are on no tape.

    Attributes:
        raised: whether every solve has linear Lagrange elements, which can be made quadratic.
            A mixed method or a discontinuous one has its degrees for a reason.
        components: the most that the state of a solve has.
        in_cells, on_facets: where an integrand jumps. Those on facets come with their markers.
        borders: those of the places `in_cells`.
        cellwise: the data that have a value for each cell.
        profiles: the markers of the Dirichlet conditions whose values vary from place to place.
        supports: those of all Dirichlet conditions, and of the integrals over facets.
    """

    def __init__(self, functionals: list[Any], forms: list[Any]) -> None:
        for rf in functionals:
            if type(rf) is not ReducedFunctional:
                raise CannotPose(f"it has a functional of the class {type(rf).__name__}")
            if rf.tape._checkpoint_manager is not None:
                raise CannotPose("its tape has a checkpoint schedule")
        graph = Graph(functionals)
        solves = [block for block in graph.blocks if type(block) in SOLVES]
        elements = [
            leaf
            for block in solves
            if not _is_a_projection(block)
            for part in block.function_space
            for leaf in leaves(part.ufl_element())
        ]
        self.raised = all(is_linear_lagrange(e) or e.family() == "Real" for e in elements)
        states = (block.function_space for block in solves if not _is_a_projection(block))
        self.components: int = max((space.value_size for space in states), default=1)
        items = [*forms, *(item for block in graph.blocks for item in expressions_of(block))]
        found = list(dict.fromkeys(pair for item in items for pair in _conditions(item)))
        places = [(p, where) for c, where in found[:MOST_PLACES] if (p := Place.of(c))]
        self.in_cells = [place for place, where in places if where is None]
        self.borders = [border for place in self.in_cells for border in place.borders()]
        self.on_facets = [(place, where) for place, where in places if where is not None]
        given = dict.fromkeys(v for block in graph.blocks for v in block.get_dependencies())
        data = [v.saved_output for v in given if v not in graph.varying and not graph.is_made(v)]
        self.cellwise = [f for f in data if isinstance(f, Function) and _is_cellwise(f)]
        bcs = [bc for block in solves for bc in as_it_stands(block)[0].bcs]
        self.profiles = [bc.sub_domain for bc in bcs if _varies(getattr(bc, "_original_arg", 0))]
        forms = [item for item in items if isinstance(item, ufl.Form)]
        self.supports = [bc.sub_domain for bc in bcs] + [
            each.subdomain_id()
            for form in forms
            for each in form.integrals()
            if each.integral_type() != "cell"
        ]


def _is_a_projection(block: Any) -> bool:
    nodes = (
        node for each in block.lhs.integrals() for node in unique_post_traversal(each.integrand())
    )
    cells_alone = {each.integral_type() for each in block.lhs.integrals()} == {"cell"}
    return isinstance(block, blocks.ProjectBlock) or (
        cells_alone and not any(isinstance(node, ufl.classes.Derivative) for node in nodes)
    )


def _is_cellwise(function: Function) -> bool:
    if len(function.subfunctions) > 1 or is_real(function):
        return False
    return function.ufl_element().embedded_superdegree == 0 and not is_uniform(function)


def _varies(value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    fields = [function for part in parts for function in terminals(part, Function)]
    placed = any(True for part in parts for _ in terminals(part, SpatialCoordinate))
    return placed or not all(map(is_uniform, fields))


def _conditions(item: Any) -> Iterator[tuple[Any, Any]]:
    """Each with the markers of its integral over facets, or else with None."""
    if isinstance(item, ufl.FormSum):
        for part in item.components():
            yield from _conditions(part)
    elif isinstance(item, ufl.Form):
        for each in item.integrals():
            where = None if each.integral_type() == "cell" else each.subdomain_id()
            yield from ((condition, where) for condition, _ in _conditions(each.integrand()))
    elif isinstance(item, ufl.core.expr.Expr):
        for node in unique_post_traversal(item):
            if isinstance(node, ufl.classes.Conditional):
                yield node.ufl_operands[0], None
