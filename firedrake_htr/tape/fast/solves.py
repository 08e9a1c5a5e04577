"""Taped calls of `solve`, of `project` and of solver objects."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake import ConvergenceError, DirichletBC, Function, TrialFunction
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from firedrake.adjoint_utils.blocks.solving import extract_subfunction
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ...algebra.parallel import Array, Ranks
from ..internals.forms import SYMBOLIC
from ..notes import terminals
from ..solver_settings import is_linear
from .assemblies import KeptForm
from .forms import LeftToPyadjoint, Sources, copy_into, filled, flat, structure_of, terms_of
from .newton import Newton
from .operators import Matrix, Operator, layout_of
from .partial import operator_on
from .settings import Settings
from .store import Store


class Equation:
    """F(u) = 0, for all blocks whose forms differ only in their inputs' values.

    Attributes:
        inputs: the coefficients and Constants of the first such block.
        unknown: the place of u among them. For a == L it is an input of its own, the last.
        J: the Jacobian that the user's solver takes, and `slope` the true one.
    """

    def __init__(self, block: Any, inputs: list[Any], settings: tuple[Settings, Settings]) -> None:
        self.settings, self._adjoint_settings = settings
        self.space, self.ranks = block.function_space, Ranks(block.function_space.comm)
        self.bcs = [bc.reconstruct(g=0) for bc in block.bcs]
        u = Function(self.space) if block.linear else block.func
        self.inputs = [*inputs, u] if block.linear else inputs
        self.unknown = [item is u for item in self.inputs].index(True)
        if block.linear:
            self.F, self.J = firedrake.action(block.lhs, u) - block.rhs, block.lhs
            self.slope, self._load = self.J, _separable(block.lhs, block.rhs)
        else:
            self.F, self._load = block.lhs, None
            slope = firedrake.derivative(self.F, u, TrialFunction(self.space))
            self.J = getattr(block, "problem_J", None) or slope
            self.slope = self.J if is_linear(block) else expand_derivatives(slope)
        if not isinstance(self.slope, ufl.Form) or self.slope.empty():
            raise LeftToPyadjoint
        self.is_linear = u not in self.slope.coefficients()
        self.matrix = Matrix(self.slope, self.inputs, self.bcs, self._adjoint_settings)
        self.forward_matrix = Matrix(self.slope, self.inputs, self.bcs, self.settings)
        self._minus_F = -self.F
        self._kept: dict[str, KeptForm] = {}

    @cached_property
    def free(self) -> Array:
        """One, and zero at the Dirichlet nodes."""
        ones = filled(Function(self.space), np.ones(self.space.dof_dset.layout_vec.local_size))
        for bc in self.bcs:
            bc.zero(ones)
        return flat(ones)

    @cached_property
    def transposed_matrix(self) -> Matrix:
        form = firedrake.adjoint(self.slope)
        return Matrix(form, self.inputs, self.bcs, self._adjoint_settings)

    def at(self, values: list[Any], u: Function) -> list[Any]:
        return [*values[: self.unknown], u, *values[self.unknown + 1 :]]

    def residual(self, values: list[Any]) -> Array:
        if self._load is not None and not self.ranks.any(flat(values[self.unknown]).any()):
            load = self._form("load", self._load, values).assembled(values)
            return 0 * self.free if load is None else -self.free * flat(load)
        return self.free * flat(self._form("residual", self.F, values).assembled(values))

    def pulled_back(self, values: list[Any], place: int, adjoint: Function) -> Any:
        """−⟨∂F/∂x, adjoint⟩ for the input x at this place."""
        return self._form("adjoint", self._minus_F, values).pulled_back(values, place, adjoint)

    def moved(self, values: list[Any], mesh: Any, adjoint: Function) -> Any:
        """The same for the coordinates of a mesh."""
        return self._form("adjoint", self._minus_F, values).moved(values, mesh, adjoint)

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self.ranks.dot(vector, vector)))

    def _form(self, name: str, form: Any, values: list[Any]) -> KeptForm:
        if name not in self._kept:
            self._kept[name] = KeptForm(form, self.inputs, values)
        return self._kept[name]


class FastSolve:
    """The replay of one block of a solve.

    `depends_on_history` says whether Newton's method has started from another design's solution.
    """

    def __init__(self, block: Any, store: Store) -> None:
        callbacks = block.adj_cb or block.adj_bdy_cb
        other_conditions = any(type(bc) is not DirichletBC for bc in block.bcs)
        if callbacks or other_conditions or block.forward_args or block.adj_args:
            raise LeftToPyadjoint
        if len(block.lhs.arguments()) != 1 + block.linear or block.function_space.boundary_set:
            raise LeftToPyadjoint
        linear = is_linear(block)
        context = {"appctx": getattr(block, "context", block.forward_kwargs.get("appctx"))}
        own_forms = any(getattr(block, f"problem_{name}", None) for name in ("Jp", "objective"))
        if own_forms or any(isinstance(x, SYMBOLIC) for x in (context["appctx"] or {}).values()):
            raise LeftToPyadjoint
        if getattr(block, "restrict", False):
            raise LeftToPyadjoint
        forward, adjoint = context | block.forward_kwargs, context | block.adj_kwargs
        settings = Settings(forward, linear), Settings(adjoint, linear)
        key, inputs = structure_of(block.lhs, block.rhs, getattr(block, "problem_J", None) or 0)
        self._old = [k for k, item in enumerate(inputs) if item is block.func]
        self._key = key, *self._old, linear, layout_of(block.bcs), *(s.key for s in settings)
        self._equation = store.form(self._key, lambda: Equation(block, inputs, settings))
        self._block, self._store, self._sources = block, store, Sources(block, inputs)
        self.depends_on_history = False
        #: Whether two right solutions may differ by more than the solver's tolerance suggests.
        self.is_inexact = self._equation.is_linear and not settings[0].is_direct

    def forward(self, taped: list[Any]) -> Function:
        equation, values = self._equation, self._sources.values(taped)
        start, bcs = Function(equation.space), self._conditions(taped)
        for place in self._old:
            values[place] = copy_into(start, values[place])
        for bc in bcs:
            bc.apply(start)
        values = equation.at(values, start)
        last = self._block.get_outputs()[0].checkpoint
        last = flat(last) if isinstance(last, Function) else None
        if last is not None and equation.ranks.any(not np.isfinite(last).all()):
            last = None
        if equation.is_linear and equation.settings.plain:
            solution = self._solve_linear(values, last)
        else:
            solution = self._solve_nonlinear(values, bcs, last)
        PETSc.garbage_cleanup(equation.space.comm)
        return solution

    def adjoint(self, taped: list[Any], seed: Any) -> Function:
        equation, values = self._equation, self._at_the_solution(taped)
        load, last = equation.free * flat(seed), self._block.adj_sol
        guess = None if last is None else flat(last)
        operator = self._operator(equation.matrix, values)
        if (adjoint := operator.solve_adjoint(load, guess)) is None:
            operator = self._operator(equation.transposed_matrix, values)
            adjoint = operator.solve(load, guess)
        return filled(Function(equation.space), equation.free * adjoint)

    def derivative(self, taped: list[Any], seed: Any, adjoint: Function, dependency: int) -> Any:
        equation, values = self._equation, self._at_the_solution(taped)
        bc = self._block.get_dependencies()[dependency].output
        if isinstance(bc, firedrake.MeshGeometry):
            return equation.moved(values, bc, adjoint)
        if isinstance(bc, DirichletBC):
            reaction = flat(seed) + flat(equation.pulled_back(values, equation.unknown, adjoint))
            reaction = filled(Function(equation.space), reaction)
            return [bc.reconstruct(g=extract_subfunction(reaction, bc.function_space()))]
        place = self._sources.place_of(dependency)
        if place is None or place == equation.unknown:  # The solution owes nothing to its start.
            return None
        return equation.pulled_back(values, place, adjoint)

    def _operator(self, matrix: Matrix, values: list[Any]) -> Operator:
        if self._equation.is_linear and self._equation.settings.plain:
            return operator_on(matrix, values, self._store)
        return matrix.at(values, self._store, self._equation.is_linear)

    def _at_the_solution(self, taped: list[Any]) -> list[Any]:
        solution = self._block.get_outputs()[0].saved_output
        return self._equation.at(self._sources.values(taped), solution)

    def _conditions(self, taped: list[Any]) -> list[Any]:
        of_an_object = isinstance(self._block, NonlinearVariationalSolveBlock)
        return [
            variable.output if of_an_object else value
            for variable, value in zip(self._block.get_dependencies(), taped, strict=True)
            if isinstance(value, DirichletBC)
        ]

    def _solve_linear(self, values: list[Any], last: Array | None) -> Function:
        """One solve, or for F == 0 Newton's method, whose Jacobian is the same at each step."""
        equation, u = self._equation, values[self._equation.unknown]
        operator = self._operator(equation.forward_matrix, values)
        rtol, atol, stol, most = equation.settings.newton_tolerances
        start, residual = flat(u), equation.residual(values)
        load, x = operator.times(equation.free * start) - residual, start
        guess = None if last is None else equation.free * (start - last)
        enough = max(atol, rtol * equation.norm(residual))
        once = equation.settings.method == "ksponly"
        for _ in range(most):
            if not once and equation.norm(residual) <= enough:
                break
            step, guess = equation.free * operator.solve(residual, guess), None
            self._store.unsound |= once and operator.is_unsound(step, residual)
            filled(u, x := x - step)
            if once or equation.norm(step) <= stol * equation.norm(x):
                break
            residual = (
                residual - operator.times(step)
                if operator.is_partial
                else equation.residual(values)
            )
        else:
            raise ConvergenceError(f"Newton's method did not converge in {most} iterations.")
        operator.remember(self._block, load, equation.free * x)
        return u

    def _solve_nonlinear(self, values: list[Any], bcs: list[Any], last: Array | None) -> Function:
        equation, settings, taped_residual = self._equation, self._equation.settings, None
        forms, place = (equation.F, equation.J), equation.unknown
        newton = self._store.solver(
            self._key, lambda: Newton(forms, equation.inputs, values, place, equation.bcs, settings)
        )
        to_a_tolerance = settings.plain and settings.method == "newtonls"
        if last is not None and to_a_tolerance and not settings.singular:
            start, free = flat(values[place]), equation.free > 0
            others = equation.at(
                values, filled(Function(equation.space), np.where(free, last, start))
            )
            own, other = (equation.norm(equation.residual(each)) for each in (values, others))
            # A start of zero says nothing, and one from the step before may be the better.
            if other < own or not equation.ranks.any(start[free].any()):
                values, taped_residual, self.depends_on_history = others, own, True
        return newton.solve(values, bcs, taped_residual)


def _separable(operator: Any, load: Any) -> Any:
    """The load, if alone it is what it is in the residual, and else None.

    There it takes the operator's quadrature wherever they share a measure with an estimated degree.
    """
    shared = {i.integral_type() for i in operator.integrals() if not i.metadata()}
    varying = Function | ufl.SpatialCoordinate
    for _, part in terms_of(load):
        for integral in part.integrals() if isinstance(part, ufl.Form) else ():
            estimated = integral.integral_type() in shared and not integral.metadata()
            if estimated and any(True for _ in terminals(integral.integrand(), varying)):
                return None
    return load
