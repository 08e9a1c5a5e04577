"""Takes over the blocks that it understands, for the length of one evaluation or derivative.

pyadjoint still walks the tape, so schedules, ensembles and callbacks work as ever. Each block is
computed both ways the first time, forwards and backwards, and forwards again at the run's end. It
is given back if the two differ.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.adjoint_utils import blocks
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import Block, Tape, get_working_tape, no_annotations, stop_annotating

from ...algebra.parallel import Ranks
from ..failures import SolveFailed, naming_failures
from ..internals.solve_block import SOLVES
from ..internals.solvers import of_one_solver, pass_by
from .assemblies import FastAssembly
from .forms import LeftToPyadjoint
from .solves import FastSolve
from .store import Store

#: Subclasses are not among them, since they may compute anything.
KINDS: dict[type, Callable[[Any, Store], Any]] = {
    blocks.AssembleBlock: FastAssembly,
    **dict.fromkeys(SOLVES, FastSolve),
}
LOG = logging.getLogger("firedrake_htr")
METHODS = ("recompute", "evaluate_adj")
#: What stands for a result that the fast way did not give.
NOTHING: Any = object()


class FastReplay:
    """One serves all tapes of a run. `given_back` counts the blocks that failed their check.

    It makes no `checks` of a tape whose like has passed them on another mesh.
    """

    def __init__(self, checks: bool = True) -> None:
        self.checks = checks
        self.store, self.given_back, self._warned = Store(), 0, False
        self._blocks: dict[Block, FastBlock | None] = {}

    def close(self) -> None:
        self.store, self._blocks = Store(), {}

    @contextmanager
    def of(
        self, tape: Tape | None, tolerance: float, forward: bool, cells: Any = None
    ) -> Iterator[None]:
        """`tolerance` is the relative difference between two solves that their settings allow.

        Linear solves keep to any subset of `cells`, which is for a tape that has passed its checks.
        """
        self.store.replay += forward
        taken = [
            fast for block in (tape.get_blocks() if tape else []) if (fast := self._fast(block))
        ]
        self.store.cells = cells
        for fast in taken:
            fast.tolerance = tolerance
            vars(fast.block).update({name: getattr(fast, name) for name in METHODS})
        try:
            yield
        finally:
            for fast in taken:
                for name in METHODS:
                    delattr(fast.block, name)

    @property
    def depends_on_history(self) -> bool:
        """Whether Newton's method has gone from one design's solution to another's, unchecked."""
        return any(fast and fast.depends_on_history for fast in self._blocks.values())

    def check_again(self) -> None:
        """Have the next evaluation computed both ways."""
        for fast in filter(None, self._blocks.values()):
            fast.checked.discard("solution")

    def give_back(self, block: Block, why: str = "") -> None:
        """With it go the other steps of its solver object, which may depend on each other.

        Only a reason that says something of the user's problem is worth a warning.
        """
        for other in self._blocks:
            if other is block or of_one_solver(block, other):
                self._blocks[other] = None
        self.given_back += 1
        if why and not self._warned:
            self._warned = True
            warnings.warn(
                f"The fast replay of a {type(block).__name__} {why}, so pyadjoint replays it. That "
                "is slower, and as right as ever. fast_replay=False leaves all of the tape to it.",
                stacklevel=2,
            )

    def _fast(self, block: Block) -> FastBlock | None:
        if block not in self._blocks:
            self._blocks[block] = None
            if type(block) in KINDS and not any(map(_is_a_method, vars(block))):
                try:
                    with suppress(LeftToPyadjoint), stop_annotating():
                        way = KINDS[type(block)](block, self.store)
                        self._blocks[block] = FastBlock(block, way, self)
                except Exception:
                    LOG.debug("The fast replay cannot take a block.", exc_info=True)
                    self.give_back(block)
        return self._blocks[block]


class FastBlock:
    """The methods of a pyadjoint Block, by the fast `way` and with their checks."""

    def __init__(self, block: Block, way: Any, replay: FastReplay) -> None:
        self.block, self._way, self._replay = block, way, replay
        self._solves = isinstance(way, FastSolve)
        self.tolerance = 0.0
        every = {"solution", "adjoint", *range(len(block.get_dependencies()))}
        self.checked: set[Any] = set() if replay.checks else every
        self._raised = self.depends_on_history = False

    def recompute(self, markings: bool = False) -> None:
        block, (output,) = self.block, self.block.get_outputs()
        if output.is_control or (markings and not output.is_control_dependent):
            return
        fast = self._try(self._way.forward, self._inputs())
        if fast is NOTHING or self._is_unchecked({"solution"}):
            type(block).recompute(block)
            self._compare("solution", fast, output.saved_output)
            self.depends_on_history = False
            return
        self.depends_on_history = self._solves and self._way.depends_on_history
        if isinstance(block, blocks.NonlinearVariationalSolveBlock):
            pass_by(block, get_working_tape().recompute_count)
        output.checkpoint = maybe_disk_checkpoint(fast) if isinstance(fast, Function) else fast

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        block, seed = self.block, self.block.get_outputs()[0].adj_value
        variables = enumerate(block.get_dependencies())
        wanted = [(k, v) for k, v in variables if v.is_control_dependent or not markings]
        if seed is None or not wanted:
            return
        inputs = self._inputs()
        adjoint = self._try(self._way.adjoint, inputs, seed)
        if adjoint is NOTHING or self._is_unchecked({"adjoint", *(k for k, _ in wanted)}):
            derivatives = self._plain_derivatives(inputs, seed, wanted, adjoint)
        else:
            derivatives = [self._way.derivative(inputs, seed, adjoint, k) for k, _ in wanted]
            block.adj_state = adjoint if self._solves else None
        for (_, variable), derivative in zip(wanted, derivatives, strict=True):
            if derivative is not None:
                variable.add_adj_output(derivative)

    def _is_unchecked(self, results: set[Any]) -> bool:
        return self._replay.store.cells is None and not results <= self.checked

    def _plain_derivatives(self, inputs: list[Any], seed: Any, wanted: Any, fast: Any) -> list[Any]:
        """Each fast one is checked from pyadjoint's adjoint, so that only rounding parts them."""
        block = self.block
        seeds = [seed.copy(deepcopy=True) if self._solves else seed]  # It may be written to.
        prepared = block.prepare_evaluate_adj(inputs, seeds, wanted)
        adjoint = prepared["adj_sol"] if self._solves else seed
        self._compare("adjoint", fast, adjoint)
        found = [block.evaluate_adj_component(inputs, seeds, v, k, prepared) for k, v in wanted]
        for (k, _), plain in zip(wanted, found, strict=True) if fast is not NOTHING else ():
            self._compare(k, self._try(self._way.derivative, inputs, seed, adjoint, k), plain)
        return found

    def _inputs(self) -> list[Any]:
        return [variable.saved_output for variable in self.block.get_dependencies()]

    def _try(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        """Whether a solve has failed is for pyadjoint's way to say, with its start and set-up."""
        self._raised = False
        try:
            with naming_failures():
                return compute(*arguments)
        except LeftToPyadjoint:
            pass
        except SolveFailed:
            self._replay.store.drop_solvers()
        except Exception:
            LOG.debug("The fast replay of a block raised.", exc_info=True)
            self._replay.store.drop_solvers()
            self._raised = True
        return NOTHING

    def _compare(self, what: Any, fast: Any, plain: Any) -> None:
        difference = np.nan if fast is NOTHING else _difference(fast, plain)
        if difference <= self.tolerance:  # NaN shows nothing.
            self.checked.add(what)
        elif self._raised or (difference > 0 and self._solves and self._way.is_inexact):
            self._replay.give_back(self.block)
        elif difference > 0:
            why = f"differs from pyadjoint's by {difference:.2g} of its size"
            self._replay.give_back(self.block, why)


def _difference(fast: Any, plain: Any) -> float:
    """Relative to the larger of two numbers, Functions, or lists of one Dirichlet condition."""
    values = [x[0].function_arg if isinstance(x, list) else x for x in (fast, plain)]
    functions = [x for x in values if hasattr(x, "dat")]
    a, b = (
        np.concatenate([part.data_ro.ravel() for part in x.dat])
        if hasattr(x, "dat")
        else np.array([x if isinstance(x, float) else 0.0])
        for x in values
    )
    squares = np.array([np.sum((a - b) ** 2), np.sum(a**2), np.sum(b**2)])
    if functions:
        squares = Ranks(functions[0].comm).add(squares)
    return float(np.sqrt(squares[0] / squares[1:].max())) if squares[0] != 0 else 0.0


def _is_a_method(name: str) -> bool:
    """Whether an attribute of this name replaces a public method of a block."""
    return not name.startswith("_") and callable(getattr(Block, name, None))
