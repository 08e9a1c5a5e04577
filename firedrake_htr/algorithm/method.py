"""The stages of a run in their order: the homotopy, the shape, and the shape's nodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.parallel import Array, Team
from ..geometry.cut import Cut
from ..options import Options
from ..records import Iteration
from ..subproblems.interface import SubproblemSolver
from .first_shape import first_shape, is_mixture, sharp
from .homotopy import Homotopy
from .ledger import Ledger
from .marking import has_settled
from .merit import Merit
from .models import MODELS
from .scalars import Scalars
from .search import Search
from .shape_stage import FIRST, ShapeStage
from .shapes import Shapes
from .state import Point, State
from .trials import Trials

#: How often a run goes back for a change of j. A callback that never stops must not hold it.
RETURNS = 3
#: A finer mesh takes over for widths under this many cells.
NARROW = 1.5
#: The share of their size to which scalar controls are fitted: on the way, and at the end.
ROUGH, EXACT = 0.02, 1e-5


def method_for(
    merit: Merit,
    shapes: Shapes,
    solver: SubproblemSolver,
    options: Options,
    team: Team,
    provisional: bool,
) -> Method:
    field = shapes.field
    merit.floor = options.gamma * field.length ** (field.dim - 1)
    model = MODELS[options.model](field, shapes.feasible, solver, options)
    trials = Trials(merit, model, team.agree)
    return Method(Homotopy(trials, Ledger(trials)), ShapeStage(trials, shapes), provisional)


class Method:
    """With finish="nodes", it is the homotopy alone."""

    def __init__(self, homotopy: Homotopy, shape_stage: ShapeStage, provisional: bool) -> None:
        self.homotopy, self.shape_stage, self.shapes = homotopy, shape_stage, shape_stage.shapes
        self.field, self.options, self.merit = homotopy.field, homotopy.options, homotopy.trials.j
        #: Whether a finer mesh is to follow this one.
        self.provisional = provisional
        self.scalars, self.search = Scalars(self.merit), Search(shape_stage, self.iterate)

    def iterate(self, state: State) -> Iteration:
        """Advance the state by one iteration."""
        if state.stage == "nodes":
            return self.search.attempt(state) or self.shape_stage.finish(state)
        if self.scalars and state.outline and self.merit.view.fit.response is None:
            state.pairs = []
            state.move_to(self.scalars.followed(state.point, 0.0, ROUGH))
        before, record = state.point, self._iterate(state)
        fit = self.merit.view.fit
        if self.scalars:
            self._refit(state, record)
        if before.parts:
            foreseen = np.array_equal(fit.values, self.merit.view.fit.values)
            self._reweigh(state, before if foreseen else None, record)
        return record

    def _iterate(self, state: State) -> Iteration:
        if state.outline:
            return self.shape_stage.iterate(state)
        if state.stage == "shape" and not self._starts_again(state):
            return self._begin_shape(state)
        record = self.homotopy.iterate(state)
        if len(state.levels) > record.level and self._hands_over(state):
            state.stage, state.done = "shape", False
        return record

    def _reweigh(self, state: State, before: Point | None, record: Iteration) -> None:
        """Adapt the merit to the nonlinear constraints, and do not end while they are unmet."""
        point, ended = state.point, state.done or state.stage == "nodes"
        if record.accepted:
            point = self.merit.reweighed(point, before)
        elif len(state.levels) > record.level:
            point = self.merit.reweighed(point)
        if ended and not self.provisional and (stiffer := self.merit.tightened(point)):
            point, state.done, state.stage = stiffer, False, record.stage
            if state.outline:
                state.outline.reach = max(state.outline.reach, 0.1 * FIRST)
        state.move_to(point)

    def _refit(self, state: State, record: Iteration) -> None:
        """Adapt the scalar controls: after each level, each step of a shape, and at the end.

        A phase field costs least where it is faint, so a strength that is fitted to it grows
        without end. A sharp design stands in for it. That could break a nonlinear constraint, so
        under one they are fitted to the field itself, after each step.
        """
        point, scalars = state.point, self.scalars
        if state.done or state.stage == "nodes":
            point = scalars.held(point, EXACT)
        elif state.outline and record.accepted and record.actual:
            point = scalars.followed(point, 0.1 * record.actual, EXACT)
        elif len(state.levels) > record.level or (point.parts and record.accepted):
            old = self.merit.view.fit.values
            point = scalars.held(point, ROUGH, None if point.parts else sharp(self.shapes, point.w))
            if not np.allclose(self.merit.view.fit.values, old, 0.2, 0):
                state.pairs = []
        state.move_to(point)

    def outgrown(self, state: State) -> bool:
        """Whether to go on with a finer mesh: between two levels, or once the shape is at rest."""
        if not self.provisional or state.done:
            return False
        if state.outline:
            return state.stage == "nodes"
        if state.first_predicted is not None or (
            state.stage != "shape" and state.eps >= NARROW * self.field.h
        ):
            return False
        if self.options.finish == "nodes" or not state.levels:
            return True
        return not (self._settled(state) or self._starts_again(state))

    def take_over(self, state: State) -> bool:
        """Make a design from a coarser mesh feasible, and solve for it. Return whether it could."""
        trials, shapes, outline = self.homotopy.trials, self.shapes, state.outline
        w = trials.agree(shapes.feasible.nearest(state.point.w))
        if outline:
            cut = shapes.renewed(shapes.cut(outline.phi))
            restored = shapes.restored(cut, outline.multipliers > 0) or shapes.restored(cut)
            if restored:
                outline.phi, outline.reach, state.stage = trials.agree(restored.phi), FIRST, "shape"
                w = shapes.design(shapes.cut(outline.phi))
            else:  # This mesh's constraints allow no shape nearby, so the homotopy looks for one.
                state.close_level(self.field, state.history[-1].predicted, outline.multipliers)
                state.outline, state.stage, state.eps = None, "homotopy", self.field.h
        if point := self.merit.point(w):
            state.point = self.merit.rescaled(point)
            if state.outline:
                state.outline.point = state.point
        return point is not None

    def reopened(self, finished: State, latest: State, way: str, start: Array) -> State:
        """The state that goes on from another γ's in a `Leg`'s way, with the latest records."""
        outline, options = finished.outline, self.options
        state = replace(finished, second_try=False, returns=0, changes=latest.changes, done=False)
        state.first_gamma = None
        state.levels, state.history = list(latest.levels), list(latest.history)
        point = (outline or state).point
        if way == "start" or not outline or self.shapes.uniform(point.w):
            self._start_again(state, self.merit.point(start) or point)
        elif way == "shape":  # Pieces can then grow out of faint grey.
            self._start_again(state, point)
            state.pairs, state.eps = finished.pairs, options.eps0 / options.eps_factor
        else:
            state.point, state.stage = self.merit.rescaled(point), "shape"
            state.outline = replace(outline, point=state.point, reach=FIRST)
        return state

    def _settled(self, state: State) -> bool:
        """Whether a provisional mesh may go on to a shape, as the last one does."""
        return self.field.resolves(state.levels[-1].eps) and has_settled(self.shapes, state)

    def renew(self, state: State) -> bool:
        """Forget what is known of j, which has changed. Return whether it can still be solved."""
        outline, ranks = state.outline, self.field.ranks
        old = outline.point if outline else state.point
        self.hold_scalars(state)
        if not (new := self.merit.point(old.w)):
            return False
        new = self.merit.rescaled(new)
        state.point, state.pairs, state.rejected_j, state.misses = new, [], None, []
        state.changes, state.blank_j = state.changes + 1, None
        if outline:
            outline.point, outline.rivals = new, {}
            outline.reach = FIRST if state.changes <= RETURNS else outline.reach
        ended = state.done or state.stage == "nodes"
        # A design this sharp can only adjust its boundary, which a large change asks more than.
        settled = state.stage != "homotopy" or state.eps < 1.5 * self.field.h
        large = ranks.sum(np.abs(new.dj - old.dj)) > 0.5 * ranks.sum(np.abs(old.dj))
        if state.returns < RETURNS and large and (settled or ended):
            state.returns += 1
            self._start_again(state, new)
        elif state.returns < RETURNS and ended:
            state.returns += 1
            state.stage, state.done = "shape" if outline else "homotopy", False
        elif outline and state.done:
            state.point = self.shape_stage.nodes(outline) or new
        return True

    def hold_scalars(self, state: State) -> None:
        """Keep the scalar controls as they are. The point's derivative is then out of date."""
        view = self.merit.view
        view.fit = view.fit.held(view.scalars((state.outline or state).point.w))

    def is_blind(self, state: State) -> bool:
        """Whether the design has vanished where the material law is flat.

        A misfit is flat at its minimum too, but it rises from there as a square at the slowest.
        """
        point = state.outline.point if state.outline else state.point
        if not self.shapes.vanished(point, self.options.gamma):
            return False
        trials = self.homotopy.trials
        s = 1e-3 * (trials.agree(self.shapes.feasible.undecided()) - point.w)
        near, far = (trials.j.value(point.w + share * s) for share in (1, 2))
        return near is None or far is None or not 0 < far - point.j < 5.5 * (near - point.j)

    def _hands_over(self, state: State) -> bool:
        """Whether the level that has just ended leads to a shape."""
        options, field = self.options, self.field
        if options.finish == "nodes":
            return False
        if not state.done:
            if self.provisional and not self._settled(state):
                return False
            if options.eps_min or options.stop_when_idle or field.resolves(state.eps):
                return False
            # A long stride must not skip the mesh's scale.
            if state.levels[-1].eps > 1.5 * field.h:
                state.eps = field.h
                return False
        cut = self._first_shape(state)
        return cut is not None and (state.done or not is_mixture(self.shapes, state.point.w, cut))

    def _starts_again(self, state: State) -> bool:
        """Give a design that has vanished where j cannot call it back one more try."""
        options, feasible = self.options, self.shapes.feasible
        if state.second_try or not self.shapes.vanished(state.point, options.gamma):
            return False
        state.second_try = True
        point = self.merit.point(self.homotopy.trials.agree(feasible.undecided()))
        if point:
            self._start_again(state, point)
        return point is not None

    def _start_again(self, state: State, point: Point) -> None:
        options, last = self.options, state.history[-1]
        if last.level == len(state.levels):
            step = state.outline or state.step
            assert step is not None
            state.close_level(self.field, last.predicted, step.multipliers)
        state.point = self.merit.rescaled(point)
        state.pairs, state.step, state.outline = [], None, None
        state.eps, state.floor, state.kappa = options.eps0, options.delta_min, options.kappa0
        state.stage, state.done = "homotopy", False
        state.radius, state.convex = options.delta0, True

    def _begin_shape(self, state: State) -> Iteration:
        cut = self._first_shape(state)
        assert cut is not None
        record = self.shape_stage.begin(state, cut)
        if not record.accepted:  # The homotopy goes on, if it has a further level.
            state.stage, state.done = "homotopy", state.eps == state.levels[-1].eps
        return record

    def _first_shape(self, state: State) -> Cut | None:
        w = state.point.w
        binding = (np.array(state.levels[-1].multipliers) > 0) & self.shapes.feasible.active(w)
        return first_shape(self.shapes, w, binding)
