"""The forms and expressions that Firedrake's blocks hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import ufl
from pyadjoint import Block

SYMBOLIC = ufl.BaseForm | ufl.core.expr.Expr
#: The attributes that hold them, in the blocks of solves, assemblies and assignments.
PLACES = ("lhs", "rhs", "problem_J", "problem_Jp", "problem_objective", "form", "expr")


def is_firedrakes(block: Block) -> bool:
    """Whether it is one of Firedrake's or pyadjoint's blocks, or stands in for one."""
    return type(block).__module__.startswith(("firedrake.", "pyadjoint.", __package__))


def expressions_of(block: Block) -> Iterator[Any]:
    for name in PLACES if is_firedrakes(block) else ():
        if isinstance(value := getattr(block, name, None), SYMBOLIC):
            yield value


def rewrite(block: Block, change: Callable[[Any], Any]) -> None:
    """Replace each of a block's forms and expressions."""
    for name in PLACES:
        if isinstance(value := getattr(block, name, None), SYMBOLIC):
            setattr(block, name, change(value))
    if context := getattr(block, "context", None):
        block.context = mapped(context, change)


def mapped(context: dict[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    """A solver's `appctx`, with each form and expression replaced."""
    return {k: change(v) if isinstance(v, SYMBOLIC) else v for k, v in context.items()}


def with_quadrature(form: Any, settings: dict[str, Any] | None) -> Any:
    """The form with the quadrature of these `form_compiler_parameters` in its measures."""
    given = {name: value for name, value in (settings or {}).items() if "quadrature" in name}
    given = {name: value for name, value in given.items() if value not in ("auto", "default", -1)}
    if given and isinstance(form, ufl.FormSum):
        parts = [with_quadrature(part, given) for part in form.components()]
        return ufl.FormSum(*zip(parts, form.weights(), strict=True))
    if given and isinstance(form, ufl.Form):
        integrals = form.integrals()
        return ufl.Form([each.reconstruct(metadata=given | each.metadata()) for each in integrals])
    return form
