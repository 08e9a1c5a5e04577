"""pyadjoint's two front doors: a solver class, and the method behind `minimize`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from firedrake import Function
from pyadjoint import stop_annotating
from pyadjoint.optimization.optimization_problem import MaximizationProblem, MinimizationProblem
from pyadjoint.optimization.optimization_solver import OptimizationSolver

from .cad.matching import follow
from .design.controls import Controls
from .loop import Loop
from .objective.constraints import constraint_list
from .options import Options
from .refining.building import Builder
from .refining.meshes import Meshes
from .refining.reposing import Reposer
from .result import Result
from .run.bounds import pairs_of_minimize
from .run.problem import checked_options, controls_of
from .run.recorder import Recorder
from .run.run import Callback
from .run.setup import Setup
from .run.start import open_run
from .tape.objective import unread_scale, unwrapped


class HomotopyTrustRegionSolver(OptimizationSolver):
    """Minimises j(w) + γ C0 Per({w = 1}) over binary designs w.

    Args:
        problem: a MinimizationProblem or MaximizationProblem of j alone, with the controls,
            bounds and constraints of :doc:`/problems`.
        parameters: the options of :doc:`/reference`. None is required.
        callback: called on every rank with each `Iteration`. Returning True, or raising
            StopIteration, on any rank ends the run.

    Attributes:
        result: the `Result` of the latest `solve`, also after Ctrl-C or an exception.
    """

    def __init__(
        self,
        problem: MinimizationProblem | MaximizationProblem,
        parameters: Mapping[str, Any] | None = None,
        callback: Callback | None = None,
    ) -> None:
        if not isinstance(problem, MinimizationProblem | MaximizationProblem):
            raise TypeError(
                f"The problem cannot be a {type(problem).__name__}: write MinimizationProblem(rf)."
            )
        super().__init__(problem, parameters)
        _checked(problem, parameters, callback)
        self.callback = callback
        self.result: Result | None = None

    def solve(self) -> Any:
        """Return a new Function for each control, and leave the tape evaluated at them."""
        self.result = None
        with _loop(self.problem, self.parameters, self.callback) as loop:
            try:
                return loop.solve().design
            finally:
                self.result = loop.result


def homotopy_tr(
    rf: Any,
    options: Mapping[str, Any] | None = None,
    bounds: Any = None,
    constraints: Any = None,
    callback: Callback | None = None,
    **keywords: Any,
) -> list[Function]:
    """What `minimize(rf, method="HomotopyTR", ...)` calls."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dictionary, not {type(options).__name__}.")
    habits: dict[str, Any] = {
        name: keywords.pop(name) for name in ("tol", "disp") if name in keywords
    }
    if keywords:
        raise TypeError(
            f"HomotopyTR does not take the keyword {next(iter(keywords))!r}. It takes options, "
            'bounds, constraints, callback and tol; write settings as options={"gamma": 0.01}. '
            "The start is the control's value on the tape."
        )
    if not (math.isfinite(rf.scale) and rf.scale):
        raise ValueError(f"scale must be finite and not zero, not {rf.scale}.")
    bounds = pairs_of_minimize(bounds, len(Controls(unwrapped(rf))))
    problem = MinimizationProblem(unwrapped(rf), bounds, constraint_list(constraints))
    with _loop(problem, {**habits, **(options or {})}, callback, unread_scale(rf)) as loop:
        design = loop.solve().design
    return design if isinstance(design, list) else [design]


def _checked(problem: Any, parameters: Any, callback: Any) -> Options:
    options = checked_options(parameters, callback)
    controls_of(problem)
    return options


@contextmanager
def _loop(
    problem: Any, parameters: Any, callback: Callback | None, scale: float = 1.0
) -> Iterator[Loop]:
    options = _checked(problem, parameters, callback)
    with stop_annotating(), ExitStack() as resources:
        if options.refinements:
            build = Reposer(problem, options, resources, scale)
            meshes = Meshes(Builder(build), build.mesh, options.refinements, False, options, scale)
            yield Loop(resources.enter_context(closing(meshes)), callback, build.on_the_users_mesh)
        else:
            follow(controls_of(problem).space.mesh(), options.geometry)
            setup = Setup(problem, options, resources, scale)
            yield Loop(open_run(setup, Recorder.of(setup)), callback)
