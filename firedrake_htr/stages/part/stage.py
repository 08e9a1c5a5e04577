"""The order of the part's iterations: a mesh and its steps, a few times; the limits; a check."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...algebra.parallel import Array
from ...design.kept import Kept
from ...levelset.phase_field import C0
from ...manufacture.rules import weights as rule_weights
from ...objective.constraints import Entry
from ...part.background import Background
from ...part.body import Body
from ...part.problem import PosedProblem, Problem
from ...part.remeshing import MeshingFailed
from ...part.terms import Demands, Terms
from ...records import Iteration
from ...tape.failures import SolveFailed
from ...tape.posing.spaces import CannotPose
from ..shape.stage import ShapeStage
from .dead_material import without_dead_material
from .descent import TOLERANCE, Descent, Outcome
from .meshes import FINER, Meshes
from .state import PartState, Task

#: The most meshes, the most steps on one, and the most tries to land on the limits.
MESHES, STEPS, LANDINGS = 10, 12, 6
#: A gain is negligible below this share of `tol` times the worth of a cell. A mesh whose steps
#: gain the second many times that is followed by another, if it was cramped.
NEGLIGIBLE, WORTH_A_MESH = 0.03, 10.0
#: By the dimension, the share by which a finer mesh may change a value before the part goes on
#: with such a mesh; and the finest that its meshes get that way.
AGREED, FINEST = {2: 0.01, 3: 0.03}, {2: 0.2, 3: 0.6}
#: A peak at a corner is singular if the cells there, a tenth as large, raise it by this share.
SINGULAR = 0.12
#: Those of a peak's norm, from mesh to mesh.
EXPONENTS = (16.0, 32.0, 50.0)
#: The sharp j is no value of the same problem if it is this many times the shape's.
ABSURD = 1e3


@dataclass(frozen=True, eq=False)
class PartInputs:
    """What the part needs of the problem, beside what every stage has."""

    entries: list[Entry]
    kept: Kept


class PartStage:
    """With finish="shape" it takes no step, and only measures."""

    def __init__(self, shape: ShapeStage, inputs: PartInputs, state: PartState) -> None:
        self.state, self._shape, self._inputs, self._work = state, shape, inputs, shape.work
        self.moves = shape.work.options.finish == "part"
        self._descent: Descent | None = None
        #: For each point of the body, how near it comes to a peak.
        self._heights: Array | None = None
        #: Of the present mesh: its steps, and the tries to land.
        self._steps = self._landings = 0
        #: The values and the terms' cost with which the mesh before it ended.
        self._before: tuple[Array, float] | None = None

    @cached_property
    def background(self) -> Background:
        return Background(self._work.shapes, self._work.merit.control_map, self._inputs.kept)

    @cached_property
    def problem(self) -> Problem:
        return Problem(self._work.merit.j, self._inputs.entries)

    @cached_property
    def _meshes(self) -> Meshes:
        return Meshes(self.background, self.problem)

    @property
    def has_moved(self) -> bool:
        """Whether there is a part, and it is another than the shape."""
        return self.moves and self.state.body is not None

    def close(self) -> None:
        """Forget the present mesh's problem. A further step would pose it anew."""
        if self._descent:
            self._descent.posed.close()
        self._descent = None

    def iterate(self) -> Iteration | None:
        """None means that there is no part, for the reason that the state has."""
        state, began, team = self.state, time.perf_counter(), self._work.merit.j.team
        tasks: dict[Task, Callable[[], Outcome]] = {
            Task.STEP: self._step,
            Task.LAND: self._land,
            Task.VERIFY: self._verify,
        }
        radius, outcome = state.radius, Outcome("failed")
        try:
            with team.together():
                posed = self._descent or state.task == Task.VERIFY
                outcome = tasks.get(state.task, self._mesh)() if posed else self._mesh()
        except Exception as error:
            if not team.intact:
                raise
            logging.getLogger("firedrake_htr").debug("The part's stage raised.", exc_info=True)
            self._give_up(error)
        state.seconds += time.perf_counter() - began
        return None if state.body is None else self._record(outcome, radius)

    def level_set(self) -> Array:
        """The part on the user's mesh, where it keeps the linear constraints."""
        shape, body = self._shape, self.state.body
        if not (self.moves and body):
            return shape.state.phi
        shapes = self._work.shapes
        cut = shapes.cut(self.background.level_set(body))
        binding = (self.state.multipliers > 0)[self.problem.linear]
        return (shapes.feasible_near(cut, binding) or cut).phi

    def terms(self) -> tuple[Terms, Array]:
        """Those of the present part, and the unknowns at which to ask them."""
        assert self.state.body
        motion = self._meshes.motion(self.state.body)
        return Terms(motion, self.background, self._demands()), np.zeros(len(motion))

    def _give_up(self, error: Exception) -> None:
        """A part that has been solved for stays, and goes to its check."""
        state, why = self.state, str(error).strip().partition("\n")[0].rstrip(".")
        if not isinstance(error, CannotPose | SolveFailed | MeshingFailed):
            why = f"{type(error).__name__}: {why}"
        self.close()
        if state.body is not None and state.task != Task.VERIFY:
            state.task = Task.VERIFY
            return
        state.task = Task.NOTHING
        if isinstance(error, CannotPose):
            state.obstacle = why
        else:
            state.failure = why

    def _mesh(self) -> Outcome:
        """Go on with a new mesh of the part, or after a restart with the one that it has."""
        state, shape, merit = self.state, self._shape, self._work.merit
        self.close()
        if state.body is None:
            point = shape.state.point
            controls = merit.control_map.controls(point.w, point.scalars)
            meshes = self._meshes
            self.problem.check(controls, merit.constraints.excess)
            phi = (
                without_dead_material(shape) if self.moves and not state.priced else shape.state.phi
            )
            body = meshes.first(phi, smooth=self.moves)
        else:
            body = (
                self._meshes.next(state.body, state.fineness)
                if state.task == Task.MESH
                else state.body
            )
        if not (self.moves and len(body.interface())):
            self._take(body, self._measured(body))
            state.task = Task.VERIFY
            return Outcome("accepted")
        scalars = shape.state.point.scalars.held(state.scalars)
        motion, demands = self._meshes.motion(body), self._demands()
        state.solves += 1
        exponent = EXPONENTS[min(state.meshes, len(EXPONENTS) - 1)]
        self._descent = Descent(
            *(motion, self.background, self.problem, demands),
            *(scalars, state.multipliers, state.stiffness, exponent),
        )
        self._take(self._descent.body, self._descent.position.values)
        state.meshes, state.radius = state.meshes + 1, float(np.clip(state.radius, 0.15, 0.5))
        state.task = Task.LAND if state.task == Task.LAND else Task.STEP
        self._steps = self._landings = 0
        self._before = self._before or (self._descent.position.values, self._descent.cost)
        return Outcome("accepted")

    def _step(self) -> Outcome:
        state, descent = self.state, self._descent
        assert descent and self._before
        negligible = self._negligible(descent)
        outcome = self._moved(lambda: descent.step(state.radius, negligible))
        if outcome.name == "accepted" and outcome.actual:
            ratio = outcome.actual / outcome.predicted
            state.radius = min(
                1.0, state.radius * (1.5 if ratio > 0.6 else 1 if ratio > 0.2 else 0.6)
            )
        elif outcome.name != "stationary":
            state.radius = min(state.radius, outcome.length) / 2
        self._steps += 1
        if outcome.name == "stationary" or self._steps >= STEPS or state.radius < 0.01:
            gain = descent.fall_from(*self._before)
            self._before, pressed = (descent.position.values, descent.cost), self._press(descent)
            unmet = descent.violations(descent.position.values).max(initial=0) > 0.02
            cramped = outcome.name != "stationary" or descent.is_cramped
            further = pressed or unmet or (cramped and gain > WORTH_A_MESH * negligible)
            state.task = Task.MESH if further and state.meshes < MESHES else self._after_the_steps()
        return outcome

    def _land(self) -> Outcome:
        state, descent = self.state, self._descent
        assert descent
        state.radius = state.radius if self._landings else 0.5
        outcome = self._moved(lambda: descent.land(state.radius))
        if outcome.name != "accepted":
            state.radius = min(state.radius, outcome.length) / 3
        self._landings += 1
        state.task = self._after_the_steps()
        return outcome

    def _after_the_steps(self) -> Task:
        assert self._descent
        unmet = self._descent.violations(self._descent.position.values).max(initial=0) > TOLERANCE
        return Task.LAND if unmet and self._landings < LANDINGS else Task.VERIFY

    def _verify(self) -> Outcome:
        """Solve on a finer mesh of the same part. If that shows too much, go on with those."""
        state, dim = self.state, self._meshes.dim
        assert state.body and state.values is not None
        corners = self._hot_corners(state.body)
        self.close()
        finer = self._meshes.finer(state.body, state.fineness, corners)
        state.verified, state.task = self._measured(finer, corners), Task.NOTHING
        sizes = np.abs(np.append(self._size() / self._work.merit.j.factor, self.problem.limits))
        gaps = np.abs(state.verified - state.values) / np.where(sizes > 0, sizes, np.inf)
        binding = np.append(True, self.problem.excess(state.verified) > -AGREED[dim] * sizes[1:])
        if not (gaps * self.problem.peaked > SINGULAR).any():
            state.singular_at = []
        finer_allowed = state.fineness * FINER[dim] >= FINEST[dim] and not state.singular_at
        allowed = AGREED[dim] * np.where(self.problem.peaked, 2, 1)
        if (
            self.moves
            and len(state.body.interface())
            and finer_allowed
            and (binding & (gaps > allowed)).any()
        ):
            state.fineness *= FINER[dim]
            state.task, state.verified = Task.MESH, None
            state.meshes = max(state.meshes, MESHES - 2) if state.meshes < MESHES else MESHES - 1
        return Outcome("stationary")

    def _hot_corners(self, body: Body) -> Array:
        """The few corners of the part that are nearest to a peak."""
        if (heights := self._heights) is None:
            return body.points[:0]
        motion = self._meshes.motion(body)
        is_corner = motion.corners.copy()
        is_corner[motion.nodes[motion.rim]] = True
        hot = np.flatnonzero(is_corner & (heights > 0.6))
        return body.points[hot[np.argsort(-heights[hot])[:8]]]

    def _measured(self, body: Body, corners: Array | None = None) -> Array:
        """If the highest peak is at one of the corners, that is noted."""
        state = self.state
        posed = PosedProblem(self.problem, body, self.background.sharp(body), state.scalars)
        state.solves += 1
        try:
            values, heights = posed.values(body.points, state.scalars), posed.heights()
        finally:
            posed.close()
        if corners is None:
            self._heights = heights
        elif heights is not None and len(corners):
            place = body.points[heights.argmax()]
            if np.linalg.norm(corners - place, axis=1).min() < 0.3 * self.background.field.h:
                state.singular_at = place.tolist()
        return values

    def _moved(self, step: Callable[[], Outcome]) -> Outcome:
        state, descent = self.state, self._descent
        assert descent
        before, outcome = descent.solves, step()
        state.solves, state.multipliers = (
            state.solves + descent.solves - before,
            descent.multipliers,
        )
        state.stiffness = descent.stiffness
        if outcome.name == "accepted":
            self._take(descent.body, descent.position.values)
            state.scalars = descent.scalars
        return outcome

    def _take(self, body: Body, values: Array) -> None:
        point, j = self._shape.state.point, self._work.merit.j
        scale = abs(point.j) + self._shape.field.ranks.sum(np.abs(point.dj))
        if self.state.body is None and abs(j.factor * values[0]) > ABSURD * (
            scale + self._shape.objective - point.merit
        ):
            raise SolveFailed(
                f"j is {values[0]:.3g} on the part's mesh. An explicit time step is unstable on "
                "its small cells, and a power of grad(w) has no meaning there"
            )
        self.state.body, self.state.values = body, values
        if self._descent:
            self._heights, self.state.sizes = self._descent.position.heights, self._descent.sizes

    def _size(self) -> float:
        """That of the objective: j's, and the cost of the boundary."""
        body, values = self.state.body, self.state.values
        assert body and values is not None
        costs = [price * body.perimeter(k) for k, price in enumerate(self._demands().prices)]
        return float(abs(self._work.merit.j.factor * values[0]) + sum(costs))

    def _negligible(self, descent: Descent) -> float:
        worth = np.clip(0.4 * self._size(), 0.05 * descent.worth, descent.worth)
        return float(NEGLIGIBLE * self._work.options.tol * worth)

    def _demands(self) -> Demands:
        state, work, options = self.state, self._work, self._work.options
        prices = (
            state.priced * C0 * options.gamma * np.array(options.prices(work.shapes.field.count))
        )
        sizes = self._shape.sizes.lengths if options.sizes or options.overhang else {}
        return Demands(prices, sizes, work.rules, state.size_weight, state.rule_weight)

    def _press(self, descent: Descent) -> bool:
        """Raise the weight of a size or a rule that is missed, and tell whether one is."""
        state, terms, s = self.state, descent.terms, descent.distances
        sizes, h = self._work.options.sizes, self.background.field.h
        thin = bool(sizes) and not all(terms.boundary(s).has_size(*pair) for pair in sizes.items())
        off = any(miss.worst > rule_weights.WORST * h for miss in terms.misses(s))
        state.size_weight *= 3.0 if thin else 1.0
        state.rule_weight *= 3.0 if off else 1.0
        return thin or off

    def _record(self, outcome: Outcome, radius: float) -> Iteration:
        state, work, body = self.state, self._work, self.state.body
        assert body and state.values is not None
        prices = work.options.prices(work.shapes.field.count)
        return work.record_values(
            work.merit.j.factor * state.values[0],
            state.values[1:].tolist(),
            stage="part",
            eps=work.log.levels[-1].eps,
            radius=radius,
            convex=True,
            outcome=outcome.name,
            energy=C0 * sum(price * body.perimeter(k) for k, price in enumerate(prices)),
            predicted=outcome.predicted,
            actual=outcome.actual,
            step_size=outcome.length,
            bound=None,
            gap=None,
        )
