"""A trust-region method for j plus the terms, over shapes whose boundary lies within the cells."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...algebra.parallel import Array, Mask, Nodal
from ...design.shapes import Shapes
from ...levelset.cut import Cut
from ...levelset.phase_field import C0
from ...objective.point import Point
from ...objective.quadratic_model import QuadraticModel
from ...objective.scalar_fit import EXACT, ROUGH, ScalarFit
from ...objective.terms import Perimeter, Sum, Term
from ...records import Iteration
from ..acceptance import try_step
from ..stage import Stage, Workspace
from ..stiffness import stiffness
from .least_sizes import LeastSizes
from .penalty import Penalty, Ramp
from .process_rules import ProcessRules
from .step import minimise

#: The trust region's radius is how far the boundary may move in a step, in cells: at first, at
#: most, and at the least. Beyond one cell the level set would have to be redistanced on the way.
FIRST, LONGEST, SHORTEST = 0.5, 1.0, 1e-3


@dataclass(eq=False)
class ShapeState:
    """The shape {φ > 0}, and the point of the design that j sees of it."""

    phi: Nodal
    point: Point
    radius: float
    #: Those of the linear constraints.
    multipliers: Array
    #: Whether no step of the boundary is left to take.
    at_rest: bool = False
    #: Whether no move and no mending is left either.
    settled: bool = False
    #: Whether failed solves have left the steps as short as they are.
    blocked: bool = False
    #: Whether the point is still the homotopy's, as it is until the first step.
    new: bool = False
    #: One for each of the stage's penalties.
    ramps: list[Ramp] = field(default_factory=lambda: [Ramp(), Ramp()])
    #: How many moves were kept and refused, and 1 at the nodes that the refused ones had changed.
    kept_moves: int = 0
    refused_moves: int = 0
    refused_nodes: Nodal | None = None
    #: Whether a move has removed a part that was too thin. No other may then bring it back.
    thinned: bool = False
    #: How often a shape that broke a rule of the process has been mended.
    rule_mendings: int = 0
    #: How often false joints have been mended, and the place of one that is left.
    mendings: int = 0
    false_joint: list[float] = field(default_factory=list)
    #: The most perimeter that it had before a mending.
    unmended_perimeter: float = 0.0
    #: Whether its material cannot give all members the width that the mesh represents.
    slender: bool = False
    #: The size of the cells at those joints, over the mesh's typical one.
    joint_cells: float = 1.0
    #: It is 1 at the nodes that stay in the shape, as a contact or a printed foot needs.
    held: Nodal | None = None


class ShapeStage(Stage):
    state: ShapeState

    def __init__(self, work: Workspace, state: ShapeState) -> None:
        self.work, self.state, self.field = work, state, work.shapes.field
        self.price = work.options.gamma * C0
        self._cut = self.shapes.cut(state.phi), state.phi

    @property
    def shapes(self) -> Shapes:
        held = self.state.held
        return self.work.shapes if held is None else self.work.shapes.holding(held > 0.9)

    @property
    def cut(self) -> Cut:
        if self._cut[1] is not self.state.phi:
            self._cut = self.shapes.cut(self.state.phi), self.state.phi
        return self._cut[0]

    @property
    def sizes(self) -> LeastSizes:
        return LeastSizes(self, 0)

    @property
    def rules(self) -> ProcessRules:
        return ProcessRules(self, 1)

    @property
    def penalties(self) -> list[Penalty]:
        return [self.sizes, self.rules]

    @property
    def terms(self) -> Sum:
        """What is minimised beside j."""
        terms: list[Term] = [Perimeter(self.price)]
        return Sum(terms + [term for penalty in self.penalties for term in penalty.terms()])

    @property
    def objective(self) -> float:
        return self.state.point.merit + self.terms.value(self.cut)

    def wake(self, radius: float = FIRST) -> None:
        """Go on, since the objective or the mesh has changed."""
        self.state.radius, self.state.at_rest, self.state.settled = radius, False, False

    def wake_mended(self) -> None:
        """A mended shape has far to go, which the penalties that land it on its limits forbid."""
        self.move_to(self.work.merit.lagrangian.rescale(self.state.point))
        self.wake()

    def wake_gently(self) -> None:
        """Go on after a weight has risen, which calls for short steps only."""
        self.wake(max(self.state.radius, 0.2 * FIRST))

    def begin_penalties(self) -> None:
        for penalty in self.penalties:
            penalty.begin()

    def iterate(self) -> Iteration:
        scalars = self.state.point.scalars
        if scalars and scalars.response is None and not self.state.new:
            self.work.lbfgs.forget()  # Its pairs are for scalars that stood still.
            self.move_to(ScalarFit(self.work.merit).follow(self.state.point, 0.0, ROUGH))
        return super().iterate()

    def step(self) -> Iteration:
        if self.state.new:
            return self._first_step()
        state, log = self.state, self.work.log
        old, cut, radius = state.point, self.cut, state.radius
        model, terms = self._model(), self.terms
        before, moved = terms.value(cut), self._minimised(Sum([model, terms]))
        exact_gain = before - terms.value(moved)
        predicted = exact_gain - model.value(moved)
        if log.first_predicted is None:
            log.first_predicted = predicted

        w = self.shapes.design(moved)
        trial = try_step(self.work, old, w, predicted, exact_gain, self.negligible())
        if trial.accepted and trial.actual:
            self.take(moved, trial.point)
            ratio = trial.actual / predicted
            state.radius = min(LONGEST, radius * (2 if ratio > 0.6 else 1 if ratio > 0.25 else 0.5))
        elif trial.outcome != "stationary":
            state.radius = min(radius, self._distance(cut, moved)) / 3
        state.at_rest = trial.outcome == "stationary" or state.radius < SHORTEST

        # Failed solves are to blame for the stage's end if they have left the radius this short.
        held_back = trial.outcome == "stationary" and radius < 0.1 * FIRST
        state.blocked = trial.outcome == "failed" or (state.blocked and held_back)
        for penalty in self.penalties:
            penalty.press(predicted)
        return self.record("shape", old, trial.outcome, radius, predicted, trial.actual)

    def fit_scalars(self, record: Iteration) -> Point:
        """They follow the design, and are fitted anew when that gains a tenth of the last step."""
        point, fit = self.state.point, ScalarFit(self.work.merit)
        if self.state.at_rest:
            return fit.hold(point, EXACT)
        if record.accepted and record.actual:
            return fit.follow(point, 0.1 * record.actual, EXACT)
        return fit.hold(point, ROUGH) if point.limits and record.accepted else point

    def negligible(self) -> float:
        """A gain that is small beside what the mesh leaves open.

        That is the worth of half a cell where j's forces could bend the boundary within a few
        cells. A boundary that the mesh resolves well is worth finding far more exactly. Under a
        limit that is far from met, its penalty outweighs all that.
        """
        cut, point, field = self.cut, self.state.point, self.field
        cost = self.price * cut.perimeter
        worth = max(self.shapes.half_a_cell(cut, point.dj), 0.5 * cost * field.h / field.length)
        resolved = min(1, (3 * worth / (cost or 1)) ** 2)
        gain = 0.2 * self.work.options.tol / stiffness(self.work, point) * worth * resolved
        return max(gain, 1e-3 * (point.merit - point.j))

    def record(
        self,
        stage: str,
        old: Point,
        outcome: str,
        radius: float = 0.0,
        predicted: float = 0.0,
        actual: float | None = None,
        point: Point | None = None,
    ) -> Iteration:
        """Log an iteration from `old` to the present shape, or to another `point` of that shape."""
        point = point or self.state.point
        return self.work.record(
            point,
            stage=stage,
            eps=self.work.log.levels[-1].eps,
            radius=radius,
            convex=True,
            outcome=outcome,
            energy=C0 * self.cut.perimeter,
            predicted=predicted,
            actual=actual,
            step_size=self.field.ranks.dot(self.field.mass, (point.w - old.w) ** 2),
            bound=None,
            gap=None,
        )

    def _first_step(self) -> Iteration:
        """Go from the homotopy's phase field to the model's best shape near it."""
        old = self.state.point
        # Where j's force over half a cell exceeds the price, the phase field is a staircase
        # already. A higher price, for this one step, irons that out. Without it, walls are wavy
        # under a small γ, though j is no worse.
        ironing = Perimeter(max(0, 3 * self._force() - 4 * self.price))
        self.begin_penalties()
        moved = self._minimised(Sum([self._model(), self.terms, ironing]))
        new = self.work.merit.point(self.shapes.design(moved), old.setting)
        self.take(moved, new or old)
        if new:
            self.state.new, self.work.log.first_design = False, new.w
        return self.record("shape", old, "accepted" if new else "failed", FIRST)

    def _force(self) -> float:
        """The mean of |∇j| on the boundary, times half a cell."""
        forces = np.abs(self.cut.pull(self.shapes.span * self.state.point.dj))
        return 0.5 * self.field.ranks.dot(forces, self.field.sizes) / (self.cut.perimeter or 1)

    def pressure(self) -> float:
        """The mean of |∇j| on the boundary."""
        return 2 * self._force() / self.field.h

    def take_regardless(self, cut: Cut | None) -> bool:
        """Take this shape whatever its j, if there is one and its solve succeeds."""
        setting = self.state.point.setting
        if cut and (point := self.work.merit.point(self.shapes.design(cut), setting)):
            self.take(cut, point)
            return True
        return False

    def _model(self) -> QuadraticModel:
        point = self.state.point
        return QuadraticModel(self.shapes, point.w, point.dmerit, self.work.lbfgs.hessian(point))

    def _minimised(self, model: Term) -> Cut:
        """The model's best shape within the radius. It renews the multipliers."""
        state, work, negligible = self.state, self.work, self.negligible()
        cut, multipliers = minimise(
            model, self.shapes, work.solver, self.cut, state.radius, state.multipliers, negligible
        )
        phi, state.multipliers = work.agree((cut.phi, multipliers))
        cut = self.shapes.cut(phi)
        if self.field.ranks.count(lost := work.rules.lost_footings(cut) & (self.cut.phi > 0)):
            self.hold(lost)
            return self._minimised(model)
        return cut

    def take(self, cut: Cut, point: Point) -> None:
        self.state.phi, self.state.point, self._cut = cut.phi, point, (cut, cut.phi)

    def hold(self, nodes: Mask) -> None:
        """Keep these nodes in the shape from now on."""
        if self.field.ranks.count(nodes := nodes & (self.cut.phi > 0)):
            self.state.held = np.maximum(
                1.0 * nodes, 0 if self.state.held is None else self.state.held
            )

    def _distance(self, cut: Cut, moved: Cut) -> float:
        """The most that the boundary moved, in cells."""
        on = cut.integrals() > 0
        return self.field.ranks.max((np.abs(moved.phi - cut.phi) / self.field.sizes)[on])
