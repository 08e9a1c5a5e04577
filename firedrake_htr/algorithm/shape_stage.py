"""A trust-region method for j + γ C0 Per over shapes whose boundary lies within the cells."""

from __future__ import annotations

import itertools

import numpy as np

from ..algebra.parallel import Array
from ..geometry.cut import Cut
from ..geometry.phase_field import C0
from ..records import Iteration
from .plateau import is_in_doubt, is_plateau
from .rounding import Rounding
from .shape_model import Move, ShapeModel
from .shapes import Shapes
from .state import Outline, Pairs, Point, State
from .trials import Trials

#: How far the boundary may move in a step, in cells: at first, at most, and at the least.
FIRST, LONGEST, SHORTEST = 0.5, 1.0, 1e-3
#: The steps that may fail to halve the prediction before the stage asks for less.
PATIENCE = 6
#: And those before it begins to give up the care that a stiff j gets.
CREEP = 25


class ShapeStage:
    """It shares j, the subproblem solver and the curvature pairs with the homotopy."""

    def __init__(self, trials: Trials, shapes: Shapes) -> None:
        self.trials, self.j, self.shapes, self.field = trials, trials.j, shapes, shapes.field
        self.options = trials.model.options
        self.price = self.options.gamma * C0

    def begin(self, state: State, cut: Cut) -> Iteration:
        """Go over to the model's best shape near this one, unless its PDE solve fails."""
        old = state.point
        # Where j's force over half a cell exceeds the price, the phase field is a staircase
        # already. A higher price, for this one step, irons that out.
        forces = np.abs(cut.pull(self.shapes.span * old.own_dj))
        force = 0.5 * self.field.ranks.dot(forces, self.field.sizes) / (cut.perimeter or 1)
        price = max(self.price, 3 * (force - self.price))
        move = self._move(state, cut, price, FIRST, np.nan_to_num(state.levels[-1].multipliers))
        cut = self.shapes.cut(move.phi)
        if new := self.j.point(self.shapes.design(cut)):
            state.point, state.first_design = new, new.w
            state.outline = Outline(cut.phi, new, FIRST, move.multipliers)
        return self.enter(state, old, "accepted" if new else "failed", cut, FIRST)

    def iterate(self, state: State) -> Iteration:
        """Try one step. `state.stage` becomes "nodes" when there is no further one."""
        outline, old = state.outline, state.point
        assert outline is not None
        cut, reach = self.shapes.cut(outline.phi), outline.reach
        move = self._move(state, cut, self.price, reach, outline.multipliers)
        predicted, outline.multipliers = self.price * cut.perimeter - move.value, move.multipliers
        if state.first_predicted is None:
            state.first_predicted = predicted

        outcome, actual, trial = "stationary", None, self.shapes.cut(move.phi)
        # A stiff j's present forces are no measure of those that will remain.
        foreseen = old.own_dj if old.parts else move.slope
        negligible = min(self.negligible(state, cut, dj) for dj in (old.own_dj, foreseen))
        if predicted > negligible or is_in_doubt(state, self.options, predicted, negligible):
            outcome, actual = self._test(state, cut, trial, predicted, negligible)
        if outcome == "accepted":
            assert actual is not None
            outline.phi, outline.point, cut = trial.phi, state.point, trial
            growth = 2.0 if actual > 0.6 * predicted else 1.0 if actual > 0.25 * predicted else 0.5
            outline.reach = min(LONGEST, growth * reach)
        elif outcome != "stationary":
            outline.reach = min(reach, self._length(cut, trial)) / 3
        # A short reach is to blame for a small prediction only if the step goes that far.
        held_back = outcome == "stationary" and reach < 0.1 * FIRST
        state.blocked = outcome == "failed" or (state.blocked and held_back)
        record = self.enter(state, old, outcome, cut, reach, predicted, actual)
        if outcome == "stationary" or outline.reach < SHORTEST:
            state.stage = "nodes"
        return record

    def finish(self, state: State) -> Iteration:
        """Make the shape's nodes the design, and close the stage's level."""
        outline, old = state.outline, state.point
        assert outline is not None
        cut = self.shapes.cut(outline.phi)
        outline.rivals = self._rivals(outline)
        nodes = self.nodes(outline)
        state.point, state.blocked = nodes or old, state.blocked or nodes is None
        record = self.enter(state, old, "accepted" if nodes else "failed", cut, 0.0)
        last = [it for it in state.history if it.stage == "shape"][-1]
        state.close_level(self.field, last.predicted, outline.multipliers)
        state.done = True
        return record

    def nodes(self, outline: Outline) -> Point | None:
        """The 0/1 design with its j, if that can be had. It keeps the shape's derivative.

        A DG0 control's cells are no nodal vector, and are left until the run is over.
        """
        if self.j.view.cellwise:
            return outline.point
        return Rounding(self.j, self.shapes, outline.phi, outline.point, self.trials.agree).design()

    def _move(self, state: State, cut: Cut, price: float, reach: float, multipliers: Array) -> Move:
        solver, point = self.trials.model.solver, state.point
        metric = self.trials.model.metric(point)
        model = ShapeModel(self.shapes, solver, price, point, state.pairs, metric, multipliers)
        negligible = self.negligible(state, cut, point.own_dj)
        return self.trials.agree(model.minimise(cut, reach, negligible))

    def _test(
        self, state: State, cut: Cut, trial: Cut, predicted: float, negligible: float
    ) -> tuple[str, float | None]:
        """The outcome and the actual reduction. An accepted trial becomes the state's point."""
        old, w = state.point, self.shapes.design(trial)
        j = self.j.value(w)
        if j is None:
            return "failed" if predicted > negligible else "stationary", None
        actual = old.j - j + self.price * (cut.perimeter - trial.perimeter)
        if predicted <= negligible and not is_plateau(predicted, actual, negligible):
            return "stationary", actual
        if not actual >= self.options.rho * predicted:
            self.trials.slopes.see(state, old, w, j)
            return "rejected", actual
        if not (new := self.j.point(w)):
            return "failed", actual
        self.trials.slopes.see(state, old, w, j, new.dj)
        state.pairs, state.point = self.learnt(state, new), new
        return "accepted", actual

    def learnt(self, state: State, new: Point) -> Pairs:
        return self.trials.model.learnt(state, new)

    def _length(self, cut: Cut, trial: Cut) -> float:
        """The most that the boundary moved, in cells."""
        on = cut.integrals() > 0
        return self.field.ranks.max((np.abs(trial.phi - cut.phi) / self.field.sizes)[on])

    def negligible(self, state: State, cut: Cut, dj: Array) -> float:
        """A gain that is small beside what the mesh leaves open.

        That is the worth of half a cell where j's forces could bend the boundary within a few
        cells. A boundary that the mesh resolves well is worth finding far more exactly, as long
        as the steps converge, and do not creep along a flat valley.
        """
        cost, field = self.price * cut.perimeter, self.field
        worth = max(self.shapes.half_a_cell(cut, dj), 0.5 * cost * field.h / field.length)
        since = itertools.takewhile(
            lambda it: not (it.stage == "move" and it.accepted), reversed(state.level_so_far())
        )
        steps = [it for it in since if it.predicted]
        slow = sum(
            this.nodes == last.nodes and this.predicted > last.predicted / 2
            for this, last in itertools.pairwise(steps)
        )
        share = (3 * worth / (cost or 1)) ** 2 * 2.0 ** min(max(slow - PATIENCE, 0), 100)
        care = max(1, self.trials.model.care(state) * 0.5 ** (max(slow - CREEP, 0) / 5))
        return 0.2 * self.options.tol / care * worth * min(1, share)

    def _rivals(self, outline: Outline) -> dict[str, list[float]]:
        """j and the objective of the empty and the full design, if feasible and not this one."""
        if self.j.nonlinear:  # The empty design has no stress, and is no rival for all that.
            return {}
        feasible, design, found = self.shapes.feasible, outline.point.w, {}
        for name, w, side in (("empty", feasible.lower, -1), ("full", feasible.upper, 1)):
            other = self.field.ranks.count(w != design) and name != self.shapes.uniform(design)
            allowed = not feasible.overlaps(w) and feasible.around(w).contains(0 * w)
            if not (other and allowed):
                continue
            known = outline.rivals.get(name)  # From another γ.
            if (j := known[0] if known else self.j.value(w)) is not None:
                perimeter = self.shapes.cut(side * 0.5 * self.field.sizes).perimeter
                found[name] = [j, j + self.price * perimeter]
        return found

    def enter(
        self,
        state: State,
        old: Point,
        outcome: str,
        cut: Cut,
        reach: float,
        predicted: float = 0.0,
        actual: float | None = None,
        stage: str = "",
    ) -> Iteration:
        record = Iteration(
            number=len(state.history) + 1,
            level=len(state.levels),
            eps=state.levels[-1].eps,
            radius=reach,
            convex=True,
            outcome=outcome,
            j=self.j.sense * state.point.own_j,
            energy=C0 * cut.perimeter,
            predicted=predicted,
            actual=actual,
            step_size=self.field.ranks.dot(self.field.mass, (state.point.w - old.w) ** 2),
            bound=None,
            gap=None,
            forward_solves=self.j.counts["forward"],
            adjoint_solves=self.j.counts["adjoint"],
            stage=stage or state.stage,
            nodes=self.field.nodes,
        )
        state.history.append(record)
        return record
