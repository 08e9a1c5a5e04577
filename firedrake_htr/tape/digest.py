"""Numbers that tell one taped problem from another, on any partition of its mesh."""

from __future__ import annotations

import zlib
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function, SpatialCoordinate, assemble, dx
from pyadjoint import Block
from ufl.corealg.traversal import unique_post_traversal

from .internals.forms import expressions_of, is_firedrakes
from .notes import FIELDS

#: UFL orders their operands by counters, which depend on what the script did before.
COMMUTING = ufl.classes.Sum | ufl.classes.Product | ufl.classes.Inner


def digest(
    blocks: list[Block], controls: list[Any], data: list[Any], constants: list[Constant]
) -> list[float] | None:
    """The structure of the blocks, and moments of the data. The Constants' values are left out.

    It is None if the blocks may depend on something else, as one of the user's own does.
    """
    values = [variable.saved_output for variable in data]
    opaque = any(isinstance(value, Cofunction) for value in values)
    if opaque or not blocks or not all(map(_is_transparent, blocks)):
        return None
    inputs = [*controls, *data]
    names: dict[Any, int] = {variable: _hash("input", k) for k, variable in enumerate(inputs)}
    numbered = {id(constant): _hash("constant", k) for k, constant in enumerate(constants)}
    for block in blocks:
        held = ChainMap({id(v.output): names.get(v, 0) for v in block.get_dependencies()}, numbered)
        name = _of_a_block(block, [names.get(v, 0) for v in block.get_dependencies()], held)
        names |= {v: _hash(name, k, _space_of(v.output)) for k, v in enumerate(block.get_outputs())}
    # Two short numbers, since digests are compared to a tolerance.
    structure = divmod(names[blocks[-1].get_outputs()[0]] % 65521**2, 65521)
    return [*structure, *(moment for value in values for moment in _moments(value))]


def _is_transparent(block: Block) -> bool:
    """Whether its forms say all that it computes. A subset or a set of points is not in them."""
    forms = [item for item in expressions_of(block) if isinstance(item, ufl.BaseForm)]
    meshes = {mesh for form in forms for mesh in form.ufl_domains()}
    points = any(mesh.topological_dimension == 0 for mesh in meshes)
    return is_firedrakes(block) and not points and not hasattr(block, "subset")


def _moments(value: Any) -> list[float]:
    """A Function is weighted by position, so that data that have only moved differ too."""
    if isinstance(value, float):
        return [float(value)]
    if is_small(value):
        return value.dat.data_ro.ravel().tolist()
    mesh = value.function_space().mesh().unique()
    x = SpatialCoordinate(mesh)
    weight = ufl.dot(x, Constant([1.0, 1.3, 1.7][: len(x)])) ** 2
    parts = [value[index] for index in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value]
    total = sum((k + 1) * part for k, part in enumerate(parts))
    terms = total**2, abs(total) + total
    return [float(assemble(weight * term * dx(mesh, degree=2))) for term in terms]


def is_small(value: Any) -> bool:
    real = isinstance(value, Function) and value.ufl_element().family() == "Real"
    return real or isinstance(value, Constant)


def _of_a_block(block: Any, inputs: list[int], held: Mapping[int, int]) -> int:
    """`held` has a name for each Function and Constant in its forms, by their ids."""
    forms = [_of_a_form(item, held) for item in expressions_of(block)]
    conditions = [
        (str(bc.sub_domain), bc._indices, _of_a_form(bc._original_arg, held), held.get(id(bc)))
        for bc in getattr(block, "bcs", ())
        if isinstance(bc, DirichletBC)
    ]
    operator = getattr(block, "_operator", None)
    formula = operator and str(operator.sp_operator(*_symbols(operator)))
    # A form's Functions are listed in the order of their counters, and it names them itself.
    order = [] if forms else inputs
    return _hash(
        type(block).__name__, forms, conditions, formula, order, vars(block).get("sub_idx")
    )


def _symbols(operator: Any) -> list[Any]:
    return [type(symbol)(f"x{k}", real=True) for k, symbol in enumerate(operator.symbols)]


def _of_a_form(item: Any, held: Mapping[int, int]) -> Any:
    if isinstance(item, ufl.FormSum):
        parts = zip(item.weights(), item.components(), strict=True)
        return sorted((str(weight), str(_of_a_form(part, held))) for weight, part in parts)
    if isinstance(item, ufl.Form):
        return sorted(
            (i.integral_type(), str(i.subdomain_id()), str(i.metadata()), _of(i.integrand(), held))
            for i in item.integrals()
        )
    if isinstance(item, ufl.core.expr.Expr):
        return _of(item, held)
    return held.get(id(item)) if isinstance(item, FIELDS) else np.asarray(item, object).tolist()


def _of(expression: Any, held: Mapping[int, int]) -> int:
    """Free indices are numbered as they come, in an order that ignores their counters."""
    outline, numbers = _hashes(expression, held, lambda _: 0), dict[int, int]()
    stack, seen = [expression], set()
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        for index in node.indices() if isinstance(node, ufl.classes.MultiIndex) else ():
            if isinstance(index, ufl.Index):
                numbers.setdefault(index.count(), len(numbers))
        operands = list(node.ufl_operands)
        stack += (
            sorted(operands, key=outline.__getitem__) if isinstance(node, COMMUTING) else operands
        )
    return _hashes(expression, held, numbers.__getitem__)[expression]


def _hashes(
    expression: Any, held: Mapping[int, int], number: Callable[[int], int]
) -> dict[Any, int]:
    found: dict[Any, int] = {}
    for node in unique_post_traversal(expression):
        parts: list[Any] = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, ufl.classes.MultiIndex):
            parts = [number(i.count()) if isinstance(i, ufl.Index) else str(i) for i in node]
        elif isinstance(node, FIELDS | Constant | ufl.Argument):
            parts = [held.get(id(node)), _space_of(node), getattr(node, "_number", None)]
        elif isinstance(node, ufl.classes.ScalarValue):
            parts = [node.value()]
        parts = sorted(parts) if isinstance(node, COMMUTING) else parts
        is_conj = isinstance(node, ufl.classes.Conj)  # `inner` adds one when it swaps its operands.
        found[node] = parts[0] if is_conj else _hash(type(node).__name__, parts)
    return found


def _space_of(item: Any) -> str:
    return str(item.ufl_element()) if isinstance(item, FIELDS | ufl.Argument) else ""


def _hash(*parts: Any) -> int:
    return zlib.crc32(repr(parts).encode())
