"""Repairs around a replay of a tape, without which j or its derivative is wrong or raises.

They hold for the blocks that pyadjoint replays itself. Each has a test that fails without it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from checkpoint_schedules import Forward, StorageType
from firedrake import Cofunction, DirichletBC, Function, LinearVariationalSolver, solve
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock, SolveVarFormBlock
from petsctools import flatten_parameters
from pyadjoint import Tape, set_working_tape
from ufl import Form, FormSum

SOLVER_PARTS = {"forward_nlvs", "adjoint_lvs", "recompute_count"}


@contextmanager
def faithful(tape: Tape | None) -> Iterator[None]:
    """Surround one evaluation, or one derivative, of a functional on this tape."""
    if tape is None:
        yield
        return
    for block in _solver_blocks(tape):
        # Firedrake renews a constant Jacobian only if this lags the working tape's count by
        # exactly one. A replay that raised, or ran under another tape, breaks that for good.
        block._ad_solvers["recompute_count"] = tape.recompute_count
    with (
        set_working_tape(tape),
        _keeping_step_inputs(tape),
        _following_boundary_values(tape),
        _transposing_beside_assembled_loads(tape),
        _renewing_adjoint_operators(tape),
        _giving_multigrid_its_forms(tape),
    ):
        yield


def renew_solvers(tape: Tape | None) -> None:
    """After a failure, replace the solver objects: their iterates and factors may hold NaN."""
    for block in _solver_blocks(tape) if tape else []:
        solvers = block._ad_solvers
        forward, adjoint = solvers["forward_nlvs"], solvers["adjoint_lvs"]
        for solver in (forward, adjoint):
            solver._problem.u.dat.zero()
        solvers["forward_nlvs"] = type(forward)(forward._problem, **forward._ad_kwargs)
        solvers["adjoint_lvs"] = LinearVariationalSolver(
            adjoint._problem, *block.adj_args, **block.adj_kwargs
        )


def serve_several(tape: Tape | None) -> None:
    """Under a schedule, pyadjoint keeps only what the first functional's adjoint needed."""
    for step in tape.timesteps if tape and tape._checkpoint_manager else ():
        step._revised_adj_deps = True
        for block in step:
            for variable in (*block.get_dependencies(), *block.get_outputs()):
                step.adjoint_dependencies.add(variable)


def _solver_blocks(tape: Tape) -> list[Any]:
    """One block for each solver object on the tape."""
    return list({id(block._ad_solvers): block for block in _object_solves(tape)}.values())


def _object_solves(tape: Tape) -> list[Any]:
    blocks = [b for b in tape.get_blocks() if isinstance(b, NonlinearVariationalSolveBlock)]
    if not all(getattr(block, "_ad_solvers", {}).keys() >= SOLVER_PARTS for block in blocks):
        raise RuntimeError(
            "This Firedrake keeps a taped solver object in another way than 2026.10, so HomotopyTR "
            "cannot repair its replay, and j might be wrong. Upgrade firedrake_htr, use Firedrake "
            "2026.10, or write solve(...) in place of the solver object."
        )
    return blocks


@contextmanager
def _renewing_adjoint_operators(tape: Tape) -> Iterator[None]:
    """Have a constant Jacobian's adjoint take its inputs from the tape again, the next time.

    It takes them once for each replay, into the script's own Functions. Those get their values
    back afterwards, so the derivative of a second functional would be of another operator.
    """
    try:
        yield
    finally:
        for block in _solver_blocks(tape):
            block._ad_solvers["update_adjoint"] = True


@contextmanager
def _replacing(blocks: list[Any], name: str, method: Callable[..., Any]) -> Iterator[None]:
    """Let these blocks use `method` in place of their class's method of this name."""
    for block in blocks:
        setattr(block, name, functools.partial(method, block))
    try:
        yield
    finally:
        for block in blocks:
            delattr(block, name)


def _following_boundary_values(tape: Tape) -> AbstractContextManager[None]:
    """Give a solver object the tape's Dirichlet values: its own are the script's last ones."""
    blocks = [block for block in _object_solves(tape) if block.bcs]
    return _replacing(blocks, "_forward_solve", _solve_with_taped_values)


def follows_the_tape(condition: Any) -> bool:
    """Whether the value of a Dirichlet condition, given as its block variable, is a replay's.

    One that the tape takes as given stays the script's, who may have changed it since.
    """
    value = condition.checkpoint
    return value is not None and (
        value.is_control or value.creation_timestep >= 0 or value is not value.output.block_variable
    )


def _solve_with_taped_values(block: Any, *arguments: Any, **keywords: Any) -> Any:
    own = []
    for variable in block.get_dependencies():
        bc = variable.output
        if isinstance(bc, DirichletBC) and follows_the_tape(variable):
            own.append((bc, dict(vars(bc))))
            bc.function_arg = variable.checkpoint.saved_output
    try:
        return type(block)._forward_solve(block, *arguments, **keywords)
    finally:
        for bc, attributes in own:
            vars(bc).clear()
            vars(bc).update(attributes)


def _transposing_beside_assembled_loads(tape: Tape) -> AbstractContextManager[None]:
    """Where the load is a Cofunction, Firedrake takes ∂F/∂w for its own transpose."""
    blocks = [
        block
        for block in tape.get_blocks()
        if type(block) is SolveVarFormBlock
        and (isinstance(block.rhs, Cofunction) or isinstance(block.lhs, FormSum))
    ]
    return _replacing(blocks, "evaluate_adj_component", _derivative_without_the_load)


def _derivative_without_the_load(
    block: Any, inputs: Any, seeds: Any, variable: Any, idx: int, prepared: dict[str, Any]
) -> Any:
    F = prepared["form"]
    if isinstance(variable.output, Function) and isinstance(F, FormSum):
        terms = zip(F.weights(), F.components(), strict=True)
        prepared = prepared | {"form": sum(w * part for w, part in terms if isinstance(part, Form))}
    return type(block).evaluate_adj_component(block, inputs, seeds, variable, idx, prepared)


def _giving_multigrid_its_forms(tape: Tape) -> AbstractContextManager[None]:
    """Firedrake poses a plain solve's adjoint with an assembled matrix, which it cannot coarsen."""

    def coarsens(block: Any) -> bool:
        options = flatten_parameters(block.adj_kwargs.get("solver_parameters") or {})
        return any(name.endswith("pc_type") and value == "mg" for name, value in options.items())

    blocks = [b for b in tape.get_blocks() if type(b) is SolveVarFormBlock and coarsens(b)]
    return _replacing(blocks, "_assemble_and_solve_adj_eq", _adjoint_from_its_form)


def _adjoint_from_its_form(block: Any, form: Any, load: Any, on_the_boundary: bool) -> Any:
    adjoint, bcs = Function(block.function_space), block._homogenize_bcs()
    keywords = {"appctx": block.assemble_kwargs.get("appctx")} | block.adj_kwargs
    solve(form == load, adjoint, bcs, *block.adj_args, **keywords)
    return adjoint, block._compute_adj_bdy(adjoint, None, form, load) if on_the_boundary else None


@contextmanager
def _keeping_step_inputs(tape: Tape) -> Iterator[None]:
    """Keep a time step's incoming state until its adjoint has run.

    Under a schedule such as Revolve, pyadjoint frees that state just before the adjoint needs
    it, and linearises at the last step's values instead. That is harmless for a source term,
    and wrong for a control that multiplies the old state.
    """
    manager = tape._checkpoint_manager
    if manager is None:
        yield
        return
    process, before = manager.process_operation, vars(manager).get("process_operation")

    def keeping(action: Any, *arguments: Any, **keywords: Any) -> None:
        inputs = {}
        if (
            isinstance(action, Forward)
            and action.write_adj_deps
            and action.storage == StorageType.WORK
        ):
            inputs = {v: v.checkpoint for v in tape.timesteps[action.n0].checkpointable_state}
        process(action, *arguments, **keywords)
        for variable, checkpoint in inputs.items():
            if variable.checkpoint is None:
                variable.checkpoint = checkpoint

    manager.process_operation = keeping
    try:
        yield
    finally:
        del manager.process_operation
        if before is not None:
            manager.process_operation = before
