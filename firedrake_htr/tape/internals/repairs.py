"""Repairs around a replay of a tape, without which j or its derivative is wrong or raises.

They hold for the blocks that pyadjoint replays itself. Each has a test that fails without it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from checkpoint_schedules import Forward, StorageType
from firedrake import LinearVariationalSolver
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from pyadjoint import Tape, set_working_tape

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
    with set_working_tape(tape), _keeping_step_inputs(tape), _renewing_adjoint_operators(tape):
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
