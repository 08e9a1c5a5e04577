"""A walk along the script's tape, which records each step again for the new mesh.

Nothing is solved here: the new tape is for replays.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ufl
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    MeshGeometry,
    SpatialCoordinate,
    TensorFunctionSpace,
    TestFunction,
    TrialFunction,
    dx,
)
from firedrake.adjoint_utils import blocks
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from pyadjoint import AdjFloat, Block, get_working_tape, stop_annotating
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.enlisting import Enlist

from ..graph import Graph
from ..internals.forms import is_firedrakes, mapped
from ..internals.solve_block import SOLVES, as_it_stands, become_a_solve
from ..notes import FIELDS, terminals
from ..solver_settings import options_of
from .forms import Forms
from .spaces import CannotPose, Spaces, is_real, is_uniform
from .two_level import for_quadratic_elements

NULLSPACES = "nullspace", "transpose_nullspace", "near_nullspace"
#: What makes the value of an expression at a point depend on where the nodes are.
GEOMETRIC = ufl.classes.GeometricQuantity, ufl.classes.Derivative


class Pose:
    """It records on the working tape. `controls` has the new Function for each of the script's.

    On a fitted mesh, a Function that the script interpolated from the design and from the
    coordinates is replaced by its expression, and so is as sharp as they are.
    """

    def __init__(self, spaces: Spaces, functionals: list[Any], controls: dict[Any, Any]) -> None:
        self._spaces, self._graph, self._controls = spaces, Graph(functionals), controls
        fields = {
            new: old.ufl_element().sobolev_space == ufl.H1
            for old, new in controls.items()
            if self._spaces.fitted and not is_real(old)
        }
        self._forms = Forms(spaces, [field for field, jumps in fields.items() if jumps])
        self._sharp = {*fields, *self._forms.stand_ins.values()}
        self._values = {v: controls[v.output] for v in self._graph.controls}
        #: The Functions that a solve has a part in.
        self._states: set[Function] = set()
        self._data: dict[int, tuple[Any, Any]] = {}
        self._first_positions: Function | None = None
        for block in self._graph.blocks:
            self._record(block)

    def value(self, variable: Any) -> Any:
        """What stands for a variable of the script's tape."""
        if variable not in self._values:
            self._values[variable] = self._given(variable.saved_output)
        return self._values[variable]

    def assembled(self, form: Any, controls: dict[Any, Any]) -> AdjFloat:
        return self._assembled(self.moved(form, controls))

    def moved(self, form: Any, controls: dict[Any, Any]) -> Any:
        """A form that is on no tape. `controls` has the script's control for some Functions."""

        def value_of(old: Any) -> Any:
            return self._controls[controls[old]] if old in controls else self._given(old)

        return self._forms.moved(form, value_of)

    def _record(self, block: Any) -> None:
        outputs = [v for v in block.get_outputs() if v not in self._graph.controls]
        try:
            results = self._results(block) if outputs else []
        except CannotPose:
            if self._graph.varying.intersection(outputs):
                raise
            return  # Its results count as data.
        self._values.update(zip(outputs, results, strict=False))

    def _results(self, block: Any) -> list[Any]:
        kind, given = type(block), block.get_dependencies()
        if hasattr(block, "posed_on"):
            inputs = [self._function(v) for v in given if not isinstance(v.output, MeshGeometry)]
            results = list(Enlist(block.posed_on(self._spaces.mesh, inputs)))
            self._states.update(x for x in results if isinstance(x, Function))
            return results
        if kind in SOLVES:
            return [self._solve(block)]
        if kind is blocks.AssembleBlock and isinstance(block.form, ufl.Interpolate):
            target, operand = block.form.argument_slots()
            if isinstance(target, ufl.Coargument):
                return [self._interpolated(self._moved(operand, block), block)]
        elif kind is blocks.AssembleBlock:
            return [self._assembled(self._moved(block.form, block))]
        if kind is blocks.FunctionAssignBlock:
            source = self.value(given[0]) if block.expr is None else self._moved(block.expr, block)
            return [self._interpolated(source, block)]
        if kind is CofunctionAssignBlock or isinstance(block, blocks.DirichletBCBlock):
            return [self.value(variable) for variable in given[:1]]
        if kind is blocks.SubfunctionBlock:
            part = Function(self._spaces.whole(block.get_outputs()[0].output.function_space()))
            self._states.add(part)
            return [part.assign(self._function(given[0]).subfunctions[block.sub_idx])]
        if kind is AdjFloatExprBlock:
            numbers = map(self.value, given)
            new = AdjFloatExprBlock(block._operator, *numbers, np_operator=block._np_operator)
            return [_recorded(new, AdjFloat(1.0))]
        if isinstance(block, blocks.ConstantAssignBlock):
            return []  # Mending has put a Function in the place of any that varies.
        whose = "" if is_firedrakes(block) else ", which has no method posed_on"
        raise CannotPose(f"it has a {kind.__name__}{whose}")

    def _moved(self, item: Any, block: Block, unknown: dict[int, Any] | None = None) -> Any:
        variables = {id(variable.output): variable for variable in block.get_dependencies()}

        def value_of(old: Any) -> Any:
            if unknown and id(old) in unknown:
                return unknown[id(old)]
            return self.value(variables[id(old)]) if id(old) in variables else self._given(old)

        return self._forms.moved(item, value_of)

    def _assembled(self, form: Any) -> Any:
        if not isinstance(form, ufl.Form):
            raise CannotPose("it assembles something other than one form")
        if len(form.arguments()) > 1:
            raise CannotPose("it assembles a matrix")
        if form.empty():
            return AdjFloat(0.0)
        spaces = [argument.function_space().dual() for argument in form.arguments()]
        return _recorded(blocks.AssembleBlock(form), Cofunction(*spaces) if spaces else AdjFloat(1))

    def _interpolated(self, source: Any, block: Block) -> Any:
        result = Function(self._spaces.whole(block.get_outputs()[0].output.function_space()))
        if isinstance(source, float | Constant) or is_real(result):
            return result.assign(source)
        used = set(terminals(source, Function))
        nodes = ufl.corealg.traversal.unique_post_traversal(source)
        geometric = self._spaces.fitted and any(isinstance(node, GEOMETRIC) for node in nodes)
        if not used & self._states:
            if (geometric or used & self._sharp) and source.ufl_shape == result.ufl_shape:
                return source
        else:
            self._states.add(result)
        source = self._forms.sharp(source)
        if geometric or used & self._sharp:  # An interpolation has no derivative in the mesh.
            u, v = TrialFunction(result.function_space()), TestFunction(result.function_space())
            return self._solved(ufl.inner(u, v) * dx == ufl.inner(source, v) * dx, result, [], {})
        alike = all(is_real(f) or f.function_space() == result.function_space() for f in used)
        if type(block) is blocks.FunctionAssignBlock and alike:
            return result.assign(source)
        return result.interpolate(source)

    def _function(self, variable: Any) -> Any:
        """Its value, as a Function if the script's was one."""
        value = self._forms.sharp(self.value(variable))
        if not isinstance(variable.output, Function) or isinstance(value, Function):
            return value
        return Function(self._spaces.whole(variable.output.function_space())).interpolate(value)

    def _copied(self, variable: Any, result: Function) -> Function:
        source = self._function(variable)
        alike = source.function_space() == result.function_space()
        return result.assign(source) if alike else result.interpolate(source)

    def _solve(self, block: Any) -> Function:
        posed, keywords = as_it_stands(block)
        u, unknown = Function(self._spaces.whole(posed.u.function_space())), {}
        variables = {id(variable.output): variable for variable in block.get_dependencies()}
        if len(posed.lhs.arguments()) == 1:
            unknown[id(posed.u)] = self._copied(variables[id(posed.u)], u)

        def moved(item: Any) -> Any:
            return self._moved(item, block, unknown)

        keywords |= {k: self._spaces.basis(keywords[k]) for k in NULLSPACES if keywords.get(k)}
        keywords |= {k: moved(posed.extras[k]) for k in ("J", "Jp") if posed.extras[k]}
        if context := posed.extras["appctx"]:
            keywords["appctx"] = mapped(context, lambda item: self._forms.sharp(moved(item)))
        if posed.one_step and unknown:
            keywords["solver_parameters"] = {"snes_type": "ksponly"} | options_of(keywords)
        bcs = [self._condition(bc, variables.get(id(bc)), u, moved) for bc in posed.bcs]
        lhs, rhs = moved(posed.lhs), moved(posed.rhs)
        if isinstance(rhs, ufl.FormSum):
            raise CannotPose("a solve has the sum of a form and a Cofunction for its load")
        if not (
            unknown
            or isinstance(rhs, Cofunction)
            or (isinstance(rhs, ufl.Form) and rhs.integrals())
        ):
            rhs = Cofunction(u.function_space().dual())
        return self._solved(lhs == rhs, u, bcs, keywords)

    def _solved(self, equation: Any, u: Function, bcs: list[Any], keywords: Any) -> Function:
        if self._spaces.raised:
            keywords = for_quadratic_elements(keywords, u.function_space())
        block = blocks.SolveVarFormBlock(equation, u, bcs, **keywords)
        self._states.add(_recorded(block, u))
        become_a_solve(block)
        return u

    def _condition(self, bc: Any, variable: Any, u: Function, moved: Callable[[Any], Any]) -> Any:
        if type(bc) is not DirichletBC:
            raise CannotPose(f"it has a boundary condition of the class {type(bc).__name__}")
        space = u.function_space()
        for index in bc._indices:
            space = space.sub(index)
        if variable in self._values:
            value = self._values[variable]
        elif isinstance(value := bc._original_arg, list | tuple):
            value = moved(ufl.as_tensor(value))
        elif isinstance(value, ufl.core.expr.Expr):
            value = moved(value)
        value = self._forms.sharp(value)
        if isinstance(value, Function) and not is_real(value):
            value = Function(space.collapse()).interpolate(value)
        return DirichletBC(space, value, bc.sub_domain)

    def _given(self, old: Any) -> Any:
        """Data. Constants serve on any mesh."""
        if not isinstance(old, FIELDS):
            return AdjFloat(float(old)) if isinstance(old, float) else old
        if id(old) not in self._data:
            new = self._spaces.data(old)
            self._data[id(old)] = old, new
            continuous = isinstance(old, Function) and old.ufl_element().sobolev_space == ufl.H1
            if (
                self._spaces.fitted
                and continuous
                and len(old.subfunctions) == 1
                and not is_uniform(old)
            ):
                self._forms.in_integrals[new] = self._left_in_place(new)
        return self._data[id(old)][1]

    def _left_in_place(self, data: Function) -> Any:
        """Data belong to places and not to nodes, so they follow their slope as the nodes move."""
        mesh, degree = self._spaces.mesh, data.ufl_element().degree()
        with stop_annotating():
            if self._first_positions is None:
                self._first_positions = mesh.coordinates.copy(deepcopy=True)
            space = TensorFunctionSpace(mesh, "CG", degree, shape=ufl.grad(data).ufl_shape)
            slope = Function(space).interpolate(ufl.grad(data))
        return data + ufl.dot(slope, SpatialCoordinate(mesh) - self._first_positions)


def _recorded(block: Block, result: Any) -> Any:
    get_working_tape().add_block(block)
    block.add_output(result.create_block_variable())
    return result
