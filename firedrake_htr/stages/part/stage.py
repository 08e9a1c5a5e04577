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
from ...design.shapes import Shapes
from ...levelset.phase_field import C0
from ...objective.constraints import Entry
from ...objective.lagrangian import TOLERANCE
from ...part.background import Background
from ...part.body import Body
from ...part.mmg import MeshingFailed
from ...part.problem import Problem, Rebuild
from ...part.terms import Demands, Growth, Terms
from ...records import Iteration
from ...tape.failures import SolveFailed
from ...tape.peak_block import peaks_of
from ...tape.posing.compiling import without_vectorising
from ...tape.posing.spaces import CannotPose
from ..given_start import GivenStart
from ..shape.stage import ShapeStage
from . import pacing
from .bridges import with_bridges
from .dead_material import is_better, without_its_lumps
from .demands import can_be_made, demands_on, growth_beyond, press
from .descent import Descent, Outcome
from .meshes import FINER, Meshes
from .pacing import EXPONENTS, LANDING, LARGE_GAIN, MESHES, STEPS
from .positions import Positions
from .state import PartState, Task
from .verification import hot_corners, measured, missing_margins, refuse_an_absurd_j, verified

#: The most tries to land on the limits.
LANDINGS = 6
#: By the dimension, the finest that its meshes get while a finer one shows other values.
FINEST = {2: 0.2, 3: 0.6}
#: How often a limit gets a wider margin, if the finest mesh's check still finds it broken.
TIGHTENINGS = 2


@dataclass(frozen=True, eq=False)
class PartInputs:
    """What the part needs of the problem, beside what every stage has."""

    entries: list[Entry]
    kept: Kept
    start: GivenStart | None
    #: Without the layout's notches at inner corners: the part's own stress keeps it from those.
    shapes: Shapes
    rebuild: Rebuild | None


class PartStage:
    """With finish="shape" it takes no step, and only measures."""

    def __init__(self, shape: ShapeStage, inputs: PartInputs, state: PartState) -> None:
        self.state, self._shape, self._inputs, self._work = state, shape, inputs, shape.work
        self.moves = shape.work.options.finish == "part" and not shape.work.options.only_measures
        #: Whether its part is another than the shape.
        self.leaves_the_shape = self.moves or state.given
        self.shapes = inputs.shapes
        self._descent: Descent | None = None
        self._terms: tuple[Body, Terms, Array] | None = None
        #: For each point of the body, how near it comes to a peak.
        self._heights: Array | None = None

    @cached_property
    def background(self) -> Background:
        merit, kept = self._work.merit, self._inputs.kept
        return Background(self.shapes, merit.control_map, kept, peaks_of(merit.j.blocks))

    @cached_property
    def problem(self) -> Problem:
        rebuild = self._inputs.rebuild if self.state.rebuilt else None
        return Problem(self._work.merit.j, self._inputs.entries, rebuild)

    @cached_property
    def _meshes(self) -> Meshes:
        return Meshes(self.background, self.problem)

    @cached_property
    def _growth(self) -> Growth | None:
        return growth_beyond(self._shape)

    @property
    def has_moved(self) -> bool:
        """Whether there is a part, and it is another than the shape."""
        return self.leaves_the_shape and self.state.body is not None

    def close(self) -> None:
        """Forget the present mesh's problem. A further step would pose it anew."""
        if self._descent:
            self._descent.positions.close()
        self._descent = None

    def renew(self) -> None:
        """Solve for the part again, since j has changed."""
        state = self.state
        self.close()
        state.verified = state.values_before = None
        self.problem.feels_the_void, self.problem.unfelt = False, set()
        self._attempt(lambda: self._measure(state.body) if state.body else Outcome("failed"))

    def iterate(self) -> Iteration | None:
        """None means that there is no part, for the reason that the state has."""
        radius = self.state.radius
        tasks = {Task.STEP: self._step, Task.LAND: self._land, Task.VERIFY: self._verify}
        outcome = self._attempt(tasks.get(self.state.task, self._mesh))
        return None if self.state.body is None else self._record(outcome, radius)

    def level_set(self) -> Array:
        """The part on the user's mesh, where it keeps the linear constraints."""
        shape, body = self._shape, self.state.body
        if not (self.moves and body):
            return shape.state.phi
        cut = self.shapes.cut(self.background.level_set(body))
        binding = (self.state.multipliers > 0)[self.problem.linear]
        return (self.shapes.feasible_near(cut, binding) or cut).phi

    def terms(self) -> tuple[Terms, Array]:
        """Those of the present part, and the unknowns at which to ask them."""
        assert self.state.body
        if not (self._terms and self._terms[0] is self.state.body):
            self._terms = self.state.body, *self._terms_of(self.state.body)
        return self._terms[1:]

    def _terms_of(self, body: Body) -> tuple[Terms, Array]:
        motion = self._meshes.motion(body)
        return Terms(motion, self.background, self._demands()), np.zeros(len(motion))

    def _attempt(self, task: Callable[[], Outcome]) -> Outcome:
        began, team = time.perf_counter(), self._work.merit.j.team
        try:
            with team.together(), without_vectorising():
                return task()
        except Exception as error:
            if not team.intact:
                raise
            logging.getLogger("firedrake_htr").debug("The part's stage raised.", exc_info=True)
            self._give_up(error)
            return Outcome("failed")
        finally:
            self.state.seconds += time.perf_counter() - began

    def _give_up(self, error: Exception) -> None:
        """A part that has been solved for stays, and goes to its check."""
        state, why = self.state, str(error).strip().partition("\n")[0].rstrip(".")
        if not isinstance(error, CannotPose | SolveFailed | MeshingFailed):
            why = f"{type(error).__name__}: {why}"
        self.close()
        is_checkable = state.body is not None and state.task != Task.VERIFY
        state.task = Task.VERIFY if is_checkable and not state.failure else Task.NOTHING
        if (isinstance(error, CannotPose) or state.rebuilt) and not state.body:
            state.obstacle = state.obstacle or why
        else:
            state.failure = state.failure or why

    def _check_the_tape(self) -> None:
        """One that cannot be posed again is recorded anew for each part, if there is a `build`."""
        merit, point = self._work.merit, self._shape.state.point
        controls = merit.control_map.controls(point.w, point.scalars)
        problem = Problem(merit.j, self._inputs.entries)
        try:
            problem.check(controls, merit.constraints.excess)
        except CannotPose as error:
            if not self._inputs.rebuild:
                raise
            self.state.rebuilt, self.state.obstacle = True, str(error)

    def _first_body(self) -> Body:
        assert self.background  # It refuses a mesh that no part can be made of.
        self._check_the_tape()
        shape, phi = self._shape, self._shape.state.phi
        if self.state.given and (start := self._inputs.start):
            return self._meshes.given(phi, start.free)
        if self.moves and (held := shape.state.held) is not None:  # A foot, or a contact.
            feet = (held > 0.9) & (shape.field.boundary_nodes() | (not shape.state.slender))
            phi = np.where(feet, np.maximum(phi, shape.field.sizes / 2), phi)
        return self._meshes.first(phi, smooth=self.moves)

    def _next_body(self, body: Body) -> Body:
        """After a cut that does not pay, the next search for lumps is wary."""
        state = self.state
        lighter, state.lighter = state.lighter, None
        if lighter:
            if is_better(lighter, state, self._meshes) and (made := self._finished(lighter)):
                return made
            state.boldness /= 2
        return self._meshes.next(body, state.fineness)

    def _mesh(self) -> Outcome:
        state = self.state
        self.close()
        body = self._next_body(state.body) if state.body else self._first_body()
        state.meshes += 1
        if not (self.moves and len(body.interface())):
            self._measure(body)
            state.task = Task.VERIFY
            return Outcome("accepted")
        descent = self._bridged(self._pose(body))
        assert state.values_before is not None
        state.setback = -descent.fall_from(state.values_before, descent.cost)
        state.task, state.steps, state.landings = Task.STEP, 0, 0
        state.radius = float(np.clip(state.radius, 0.15, 0.5))
        return Outcome("accepted")

    def _bridged(self, descent: Descent) -> Descent:
        body = with_bridges(self.state, descent, self._meshes, self._size())
        if not (body and (made := self._finished(body))):
            return descent
        self.close()
        return self._pose(made)

    def _finished(self, body: Body) -> Body | None:
        """One that has been cut or bridged, once it is smooth; if it can then be made."""
        body = self._meshes.smoothed(body, self.state.fineness)
        return body if can_be_made(self._shape, *self._terms_of(body)) else None

    def _pose(self, body: Body) -> Descent:
        state, motion = self.state, self._meshes.motion(body)
        scalars = self._shape.state.point.scalars.held(state.scalars)
        exponent = EXPONENTS[min(state.meshes, len(EXPONENTS)) - 1]
        margins = 0 * state.multipliers if state.margins is None else state.margins
        positions = Positions(motion, self.background, self.problem, scalars, exponent, margins)
        terms = Terms(motion, self.background, self._demands())
        state.solves += 1
        self._descent = descent = Descent(positions, terms, state.multipliers, state.stiffness)
        self._follow(descent)
        state.sizes = descent.scales.sizes
        if state.values_before is None:
            state.values_before, state.cost_before = descent.position.values, descent.cost
        return descent

    def _posed(self) -> Descent:
        """After a restart, that is on the mesh that the part has."""
        assert self.state.body
        return self._descent or self._pose(self.state.body)

    def _step(self) -> Outcome:
        state, descent = self.state, self._posed()
        negligible, violation = self._negligible(descent), descent.violation
        outcome = self._moved(descent, lambda: descent.step(state.radius, negligible))
        state.radius, state.steps = pacing.next_radius(state.radius, outcome), state.steps + 1
        if pacing.ends_the_steps(state, descent, outcome, violation):
            if self.problem.peaked[0]:
                descent.return_to_the_lowest_peak()
                self._follow(descent)
            state.task = self._after_the_steps(descent, outcome.name == "stationary")
        return outcome

    def _after_the_steps(self, descent: Descent, stationary: bool) -> Task:
        state = self.state
        assert state.values_before is not None
        gain = descent.fall_from(state.values_before, state.cost_before)
        promising = pacing.is_promising(state, descent, gain, self._negligible(descent), stationary)
        is_missed, is_off = press(state, self._shape, *self.terms()), descent.violation > LANDING
        if state.meshes < MESHES:
            further = promising or is_missed or is_off
        else:
            further = promising and gain > LARGE_GAIN * self._size() and not is_off
        if pacing.is_due_a_cut(state, further):
            state.lighter = without_its_lumps(descent, self.background, state.boldness)
        # The steps after a cut go to heal it, so their gain counts together with that before it.
        if not (promising and state.lighter):
            state.values_before, state.cost_before = descent.position.values, descent.cost
        further |= state.lighter is not None
        return Task.MESH if further else self._land_or_verify(descent)

    def _land(self) -> Outcome:
        state, descent = self.state, self._posed()
        state.radius = state.radius if state.landings else 0.5
        outcome = self._moved(descent, lambda: descent.land(state.radius))
        if outcome.name != "accepted":
            state.radius = min(state.radius, outcome.length) / 3
        state.landings += 1
        state.task = self._land_or_verify(descent)
        return outcome

    def _land_or_verify(self, descent: Descent) -> Task:
        unmet = descent.violation > TOLERANCE
        return Task.LAND if unmet and self.state.landings < LANDINGS else Task.VERIFY

    def _verify(self) -> Outcome:
        """Solve on a finer mesh of the same part. If that shows too much, go on with those."""
        state, meshes = self.state, self._meshes
        assert state.body and state.values is not None
        self.close()
        if self._heights is None and self.problem.peaked.any():
            self._measure(state.body)
        corners = hot_corners(meshes, state.body, self._heights)
        finer = meshes.finer(state.body, state.fineness, corners)
        size = self._size() / self._work.merit.j.factor
        state.solves += 1
        found = verified(meshes, finer, state.scalars, corners, state.values, size)
        fineness = state.fineness * FINER[meshes.dim]
        can_go_on = self.moves and len(state.body.interface()) and not state.failure
        missing = missing_margins(self.problem, found.values)
        is_met = (self.problem.excess(state.values) < missing / 10)[missing > 0].all()
        can_tighten = missing.any() and is_met and state.tightenings < TIGHTENINGS
        if can_go_on and fineness >= FINEST[meshes.dim] and not (found.agrees or found.singular_at):
            state.task, state.fineness = Task.MESH, fineness
            state.meshes = min(max(state.meshes, MESHES - 2), MESHES - 1)
        elif can_go_on and can_tighten and not found.singular_at:
            state.margins = missing + (0 if state.margins is None else state.margins)
            state.task, state.steps, state.landings = Task.STEP, STEPS // 2, 0
            state.radius, state.tightenings, state.meshes = 0.15, state.tightenings + 1, MESHES
        else:
            state.task, state.verified = Task.NOTHING, found.values
            state.singular_at = found.singular_at
        return Outcome("stationary")

    def _measure(self, body: Body) -> Outcome:
        self.state.solves += 1
        self._take(body, *measured(self._meshes, body, self.state.scalars))
        return Outcome("accepted")

    def _moved(self, descent: Descent, step: Callable[[], Outcome]) -> Outcome:
        state, before = self.state, descent.positions.solves
        outcome = step()
        state.solves += descent.positions.solves - before
        state.multipliers, state.stiffness = descent.multipliers, descent.stiffness
        if outcome.name == "accepted":
            self._follow(descent)
        return outcome

    def _follow(self, descent: Descent) -> None:
        self._take(descent.body, descent.position.values, descent.position.heights)
        self.state.scalars = descent.scalars

    def _take(self, body: Body, values: Array, heights: Array | None) -> None:
        if not self.state.body:
            refuse_an_absurd_j(values[0], self._shape)
            self.state.obstacle = ""
        self.state.body, self.state.values, self._heights = body, values, heights

    def _size(self) -> float:
        """That of the objective: j's, and the cost of the boundary."""
        body, values = self.state.body, self.state.values
        assert body and values is not None
        costs = [price * body.perimeter(k) for k, price in enumerate(self._demands().prices)]
        return float(abs(self._work.merit.j.factor * values[0]) + sum(costs))

    def _negligible(self, descent: Descent) -> float:
        return pacing.negligible(descent, self._size(), self._work.options.tol)

    def _demands(self) -> Demands:
        return demands_on(self.state, self._shape, self._growth)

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
