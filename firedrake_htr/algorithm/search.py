"""The way out of a local minimum: jump, let the boundary settle, and keep only what is better."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array
from ..geometry.cut import Cut
from ..records import Iteration
from .curvature import curvature
from .moves import Moves
from .shape_stage import LONGEST, ShapeStage
from .slopes import CHECKS
from .state import State

#: The moves that may fail, and those that may succeed, for one shape stage.
MISSES, HITS = 2, 20
#: The most steps that settle a move, and how many times its latest gain it may still be behind.
STEPS, BEHIND = 20, 4.0


class Search:
    """A move with all its steps is one iteration, so the state never holds a worse shape."""

    def __init__(self, stage: ShapeStage, step: Callable[[State], Iteration]) -> None:
        self._stage, self._step, self._merit, self._shapes = stage, step, stage.j, stage.shapes

    def attempt(self, state: State) -> Iteration | None:
        """Try the next move from a shape that is at rest, if there is one."""
        stage, outline, old = self._stage, state.outline, state.point
        assert outline is not None
        cut = self._shapes.cut(outline.phi)
        if not (moved := self._next(state, cut)):
            return None
        before = old.j + stage.price * cut.perimeter
        goal, view = before - stage.negligible(state, cut, old.dj), self._merit.view
        fit, found = view.fit, None
        try:
            found, objective = self._settled(state, moved, goal)
        finally:
            view.fit = view.fit if found else fit
        if found and found.outline:
            state.point, state.outline, state.pairs = found.point, found.outline, found.pairs
            cut = self._shapes.cut(found.outline.phi)
        outcome = "accepted" if found else "failed" if objective is None else "rejected"
        actual = None if objective is None else before - objective
        state.stage = "shape" if found else "nodes"
        return stage.enter(state, old, outcome, cut, 0.0, 0.0, actual, "move")

    def _next(self, state: State, cut: Cut) -> Cut | None:
        shapes, field, point, outline = self._shapes, self._shapes.field, state.point, state.outline
        assert outline is not None
        tried = [it.accepted for it in state.level_so_far() if it.stage == "move"]
        # A merit whose weights adapt cannot compare two layouts.
        if point.parts or state.blocked or tried.count(False) >= MISSES or sum(tried) >= HITS:
            return None
        mass = self._stage.trials.model.metric(point)
        shift, low_rank = curvature(field, state.pairs, point, mass)

        def rise(s: Array) -> float:
            bent = shift * mass * s + (low_rank.times(s, field.ranks) if low_rank else 0)
            return 0.5 * field.ranks.dot(s, bent)

        force = shapes.span * point.dj - outline.multipliers @ shapes.rows
        refused = len(list(itertools.takewhile(lambda kept: not kept, reversed(tried))))
        moves = Moves(shapes, cut, force, self._stage.price, rise)
        found = next(itertools.islice(moves, refused, None), None)
        phi = self._stage.trials.agree(found and found.phi)
        return None if phi is None else shapes.cut(phi)

    def _settled(self, state: State, cut: Cut, goal: float) -> tuple[State | None, float | None]:
        """A state below the goal that steps from this shape reach, and the least objective."""
        stage, shapes = self._stage, self._shapes
        assert state.outline is not None
        if not (point := self._merit.point(shapes.design(cut))):
            return None, None
        trial = replace(
            state,
            point=point,
            outline=replace(state.outline, phi=cut.phi, point=point, reach=LONGEST),
            pairs=stage.learnt(state, point),
            stage="shape",
            history=[it for it in state.history if it.level < len(state.levels)],
            slope_checks=CHECKS,
        )
        objective, gain = point.j + stage.price * cut.perimeter, 0.0
        field = shapes.field
        jump = field.ranks.dot(field.mass, np.abs(point.w - state.point.w))
        for _ in range(STEPS):
            if objective < goal:
                break
            record = self._step(trial)
            objective = trial.point.j + stage.options.gamma * record.energy
            gain = max(record.predicted, record.actual or 0.0, gain / 2)
            undone = field.ranks.dot(field.mass, np.abs(trial.point.w - state.point.w)) < jump / 2
            if undone or trial.stage != "shape" or objective - goal > BEHIND * gain:
                break
        return trial if objective < goal else None, objective
