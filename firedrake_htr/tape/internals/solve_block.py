"""A block that repeats a solve as the script posed it, for those that Firedrake's blocks cannot.

Theirs lose a problem's preconditioning form, its quadrature and its restriction, keep the first
design in `appctx`, and hand the adjoint keywords that it refuses or a matrix that multigrid cannot
coarsen.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake
import ufl
from firedrake import Cofunction, DirichletBC, Function
from firedrake.adjoint_utils import blocks
from firedrake.projection import BasicProjector
from pyadjoint.enlisting import Enlist

from ..notes import FIELDS, note_of, terminals
from .forms import SYMBOLIC, expressions_of, mapped, rewrite, with_quadrature

#: The keywords of `solve` that belong to the problem, and not to its solver.
OF_THE_PROBLEM = ("J", "Jp", "objective", "form_compiler_parameters", "restrict", "appctx", "bcs")


@dataclass(frozen=True, eq=False)
class Posed:
    """A solve as the script wrote it: lhs == rhs for u. A nonlinear one has the rhs 0."""

    lhs: Any
    rhs: Any
    u: Function
    bcs: list[Any]
    #: By the names in `OF_THE_PROBLEM`.
    extras: dict[str, Any]
    #: Whether its solver takes one step of Newton's method by default.
    one_step: bool


def posed_by(block: Any) -> Posed:
    """For any of Firedrake's blocks of a solve."""
    call, extras = note_of(block).call, dict(block.forward_kwargs)
    lhs, rhs, u, bcs = block.lhs, block.rhs, block.func, block.bcs
    one_step = len(lhs.arguments()) == 2
    if isinstance(block, blocks.NonlinearVariationalSolveBlock) and call:
        lhs, rhs, u = call.get("a", call.get("F")), call.get("L", 0), call["u"]
        bcs, one_step = call.get("bcs"), call["one_step"]
        extras |= {"Jp": call.get("aP")} | call
    elif isinstance(block, blocks.ProjectBlock) and call:
        bcs, source = call.get("bcs"), call.get("v")
        copies = isinstance(source, Function) and source.function_space() == u.function_space()
        if bcs or not copies:
            settings = {"quadrature_degree": call.get("quadrature_degree") or "auto"}
            settings |= call.get("form_compiler_parameters") or {}
            extras["form_compiler_parameters"] = settings
    extras = {name: extras.get(name) for name in OF_THE_PROBLEM}
    return Posed(lhs, rhs, u, list(Enlist(bcs)) if bcs else [], extras, one_step)


def as_it_stands(block: Any) -> tuple[Posed, dict[str, Any]]:
    """A solve of a mended tape, and the keywords of its solver."""
    keywords = {k: v for k, v in block.forward_kwargs.items() if k not in OF_THE_PROBLEM}
    if not isinstance(block, Solve):
        return posed_by(block), keywords
    extras = {"J": block.problem_J, "Jp": block.problem_Jp, "appctx": block.context}
    return Posed(block.lhs, block.rhs, block.func, block.bcs, extras, block.one_step), keywords


def unlisted_forms(block: Any) -> Iterator[Any]:
    """The forms and expressions of a solve whose Functions its block may not know of."""
    posed = posed_by(block)
    others = (posed.extras[name] for name in ("J", "Jp", "objective"))
    for item in (posed.lhs, posed.rhs, *others, *(posed.extras["appctx"] or {}).values()):
        if isinstance(item, SYMBOLIC) and item is not block.lhs:
            yield item


def become_a_solve(block: Any) -> None:
    """Turn one of Firedrake's blocks into a `Solve`, in its place on the tape."""
    if isinstance(block, Solve):
        return
    posed, note = posed_by(block), note_of(block)
    if isinstance(block, blocks.ProjectBlock) and (given := note.call.get("solver_parameters")):
        settings = BasicProjector(None, posed.u, solver_parameters=given).solver_parameters
        block.forward_kwargs = block.adj_kwargs = {"solver_parameters": settings}
    vars(block).pop("_ad_solvers", None)
    block.__class__ = Solve
    block.lhs, block.rhs, block.func, block.one_step = posed.lhs, posed.rhs, posed.u, posed.one_step
    block.linear, block.function_space = len(posed.lhs.arguments()) == 2, posed.u.function_space()
    block.problem_J = None if block.linear else posed.extras["J"]
    block.problem_Jp, block.problem_objective = posed.extras["Jp"], posed.extras["objective"]
    block.restrict, block.context = bool(posed.extras["restrict"]), posed.extras["appctx"] or {}
    block.forward_args = block.adj_args = ()
    block.forward_kwargs, block.adj_kwargs = (
        {name: value for name, value in keywords.items() if name not in OF_THE_PROBLEM}
        for keywords in (block.forward_kwargs, block.adj_kwargs)
    )
    rewrite(block, lambda form: with_quadrature(form, posed.extras["form_compiler_parameters"]))

    listed = {id(variable.output): variable for variable in block.get_dependencies()}
    listed |= {id(variable.output): variable for variable in note.fields}
    forms = (*expressions_of(block), *block.context.values())
    used = {id(function): None for form in forms for function in terminals(form, FIELDS)}
    meshes = [v for v in listed.values() if isinstance(v.output, firedrake.MeshGeometry)]
    conditions = [listed.get(id(bc)) or _as_it_is(bc) for bc in posed.bcs]
    block.bcs, block._dependencies = posed.bcs, [*map(listed.get, used), *conditions, *meshes]


def _as_it_is(bc: DirichletBC) -> Any:
    """A variable for a condition that no block computes."""
    return bc.create_block_variable()


class Solve(blocks.SolveVarFormBlock):
    """It makes a new solver each time, as `solve` does. `become_a_solve` makes one.

    Attributes:
        problem_J, problem_Jp, problem_objective: the problem's further forms, or None.
        context: the solver's `appctx`.
        one_step: whether the solver is a linear one.
    """

    def _replace_map(self, form: Any) -> dict[Any, Any]:
        used = set(map(id, terminals(form, FIELDS)))
        return {v.output: v.saved_output for v in self.get_dependencies() if id(v.output) in used}

    def _replace_recompute_form(self) -> tuple[Any, Any, Function, list[Any]]:
        u = Function(self.function_space)
        for variable in self.get_dependencies():
            if variable.output is self.func:
                u.assign(variable.saved_output)
        return self._at(self.lhs, u), self._at(self.rhs, u), u, self._recover_bcs()

    def _forward_solve(self, lhs: Any, rhs: Any, u: Function, bcs: list[Any]) -> Function:
        J, Jp, objective = (
            self._at(form, u) for form in (self.problem_J, self.problem_Jp, self.problem_objective)
        )
        if self.linear:
            problem = firedrake.LinearVariationalProblem(
                lhs, rhs, u, bcs, Jp, restrict=self.restrict
            )
        else:
            problem = firedrake.NonlinearVariationalProblem(
                lhs, u, bcs, J, Jp, objective, restrict=self.restrict
            )
        kinds = firedrake.NonlinearVariationalSolver, firedrake.LinearVariationalSolver
        kinds[self.one_step](problem, appctx=self._context_at(u), **self.forward_kwargs).solve()
        return u

    def _assemble_and_solve_adj_eq(self, form: Any, load: Any, on_the_boundary: bool) -> Any:
        u, adjoint = self.get_outputs()[0].saved_output, Function(self.function_space)
        Jp = self.problem_Jp and firedrake.adjoint(self._at(self.problem_Jp, u))
        bcs, keywords = self._homogenize_bcs(), dict(self.adj_kwargs)
        if keywords.get("nullspace") and keywords.get("transpose_nullspace"):
            keywords["nullspace"] = self.adj_kwargs["transpose_nullspace"]
            keywords["transpose_nullspace"] = self.adj_kwargs["nullspace"]
        problem = firedrake.LinearVariationalProblem(
            form, load, adjoint, bcs, Jp, restrict=self.restrict
        )
        firedrake.LinearVariationalSolver(problem, appctx=self._context_at(u), **keywords).solve()
        reaction = self._compute_adj_bdy(adjoint, None, form, load) if on_the_boundary else None
        return adjoint, reaction

    def evaluate_adj_component(
        self, inputs: Any, seeds: Any, variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        F, item = prepared["form"], variable.output
        if not isinstance(item, FIELDS):
            return super().evaluate_adj_component(inputs, seeds, variable, idx, prepared)
        if not any(used is item for f in (self.lhs, self.rhs) for used in terminals(f, FIELDS)):
            return None
        summed = isinstance(F, ufl.FormSum)
        terms = list(zip(F.weights(), F.components(), strict=True)) if summed else [(1, F)]
        if isinstance(item, Cofunction):
            weight = sum(float(w) for w, part in terms if part is variable.saved_output)
            return Function(self.function_space).assign(-weight * prepared["adj_sol"])
        # Beside a Cofunction, Firedrake would take ∂F/∂w for its own transpose.
        F = sum(w * part for w, part in terms if isinstance(part, ufl.Form))
        return super().evaluate_adj_component(inputs, seeds, variable, idx, prepared | {"form": F})

    def _at(self, item: Any, u: Function) -> Any:
        """At the tape's values, with u for the unknown."""
        if not isinstance(item, SYMBOLIC):
            return item
        return ufl.replace(item, self._replace_map(item) | {self.func: u})

    def _context_at(self, u: Function) -> dict[str, Any]:
        return mapped(self.context, lambda item: self._at(item, u))


#: The blocks of the solves that Firedrake makes. Any other subclass may compute anything.
SOLVES = blocks.SolveVarFormBlock, blocks.ProjectBlock, blocks.NonlinearVariationalSolveBlock, Solve
