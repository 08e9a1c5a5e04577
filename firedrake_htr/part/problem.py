"""j and the constraints with sharp materials, on a body whose points move."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble, dx
from pyadjoint import stop_annotating

from ..algebra.parallel import Array, Mask, Ranks
from ..meshing.plex import overlap_of
from ..objective.constraints import Entry
from ..objective.formula import Form
from ..tape.graph import Graph
from ..tape.objective import Objective
from ..tape.peak_block import calibrate, exact_peaks, peaks_of
from ..tape.posing.pose import Pose
from ..tape.posing.posed import Posed
from ..tape.posing.spaces import CannotPose, Spaces
from ..tape.posing.survey import Survey
from ..tape.recording import own_tape
from .body import Body
from .spreading import SpreadBody

#: By the dimension, the most cells on each rank. Elasticity then takes about 8 GiB there.
MOST_CELLS = {2: 1_500_000, 3: 400_000}


@dataclass(frozen=True, eq=False)
class _Number:
    """A taped functional, or else a form in the `controls` plus an offset."""

    rf: Any = None
    form: Any = None
    controls: dict[Any, Any] | None = None
    offset: float = 0.0

    def on(self, pose: Pose) -> Any:
        if self.rf:
            return self.rf.scale * pose.value(self.rf.functional.block_variable)
        return pose.assembled(self.form, self.controls or {}) + self.offset


class Problem:
    """The numbers of the user's script: j, and then each constraint's values in their order.

    A constraint's excess is sign × (value − limit). The `linear` ones take no solve.
    """

    def __init__(self, j: Objective, entries: list[Entry]) -> None:
        self.j, rows = j, [entry for entry in entries for _ in range(entry.size)]
        self.numbers = [_Number(j.rf), *(n for entry in entries for n in self._numbers(entry))]
        self.limits = np.array([0.0 if e.formula else e.constraint.limit for e in rows])
        self.signs = np.array([-1.0 if e.formula else e.constraint.sign for e in rows])
        self.equality = np.array([flag for entry in entries for flag in entry.equality], bool)
        self.linear = np.array([entry.affine is not None for entry in rows], bool)
        self.names = [f"constraint {entry.number}" for entry in rows]
        self.functionals = [number.rf for number in self.numbers if number.rf]
        self.survey = Survey(self.functionals, [n.form for n in self.numbers if not n.rf])
        #: Which of the numbers a `peak` has a part in.
        self.peaked = np.array(
            [bool(n.rf and peaks_of(Graph([n.rf]).blocks)) for n in self.numbers]
        )

    def excess(self, values: Array) -> Array:
        return self.signs * (values[1:] - self.limits)

    def check(self, controls: Array, excess: Any) -> None:
        """Posed again on its own mesh, the tape must give what it gives itself."""
        j, mesh = self.j, self.j.controls.space.mesh()
        solving = [n for n, is_linear in zip(self.numbers, [0, *self.linear], strict=True)
                   if n.rf and not is_linear]  # fmt: skip
        functionals = [number.rf for number in solving]
        if j.value(controls) is None or excess(controls) is None:
            raise CannotPose(f"at the shape, {j.failure}")
        with exact_peaks(Graph(functionals).blocks):
            taped = [rf.functional.block_variable.saved_output for rf in functionals]
        new = dict(zip(j.controls.functions, j.controls.made(controls), strict=True))
        with own_tape() as tape:
            pose = Pose(Spaces(mesh, mesh), functionals, new)
            numbers = [pose.value(rf.functional.block_variable) for rf in functionals]
            with stop_annotating():
                for block in tape.get_blocks():
                    block.recompute()
        for then, number in zip(taped, numbers, strict=True):
            now = number.block_variable.saved_output
            if not abs(now - then) <= 10 * j.tolerance * max(abs(then), abs(now)):
                raise CannotPose(f"a copy of its tape gives {now:.6g} where it gives {then:.6g}")
        tape.clear_tape()

    def _numbers(self, entry: Entry) -> list[_Number]:
        controls = self.j.controls
        if not entry.formula:
            return [_Number(entry.constraint.rf)]
        if isinstance(formula := entry.formula, Form):
            held = dict(zip(formula.copies, controls.functions, strict=True))
            return [_Number(form=formula.form, controls=held)]
        if not entry.affine:
            raise CannotPose(f"constraint {entry.number} is a class of your own, and not linear")
        space, found = controls.space, []
        fields = [f for k, f in enumerate(controls.functions) if k not in controls.scalars]
        mass = assemble(TestFunction(space) * dx).dat.data_ro
        for row, offset in zip(*entry.affine, strict=True):
            densities = [Function(space) for _ in fields]
            for k, density in enumerate(densities):
                density.dat.data_wo[:] = row[k :: controls.count] / mass
            form = sum(map(lambda density, w: density * w, densities, fields)) * dx
            found.append(_Number(None, form, {w: w for w in fields}, float(offset)))
        return found


class PosedProblem:
    """The problem on one body's mesh. Its derivatives are in the points and in the scalars."""

    def __init__(self, problem: Problem, body: Body, sharp: Array, scalars: Array) -> None:
        j, old = problem.j, problem.j.controls.space.mesh()
        if len(body.cells) > (most := MOST_CELLS[body.dim]) * old.comm.size:
            raise CannotPose(
                f"that mesh has {len(body.cells):,} cells, and each rank takes {most:,} at most"
            )
        self._problem, self.spread = problem, SpreadBody(body, Ranks(old.comm), overlap_of(old))
        mesh, fields = self.spread.mesh, iter(map(self.spread.function, sharp.T))
        reals = [Function(FunctionSpace(mesh, "R", 0), val=value) for value in scalars]
        each = iter(reals)
        controls = {
            function: next(each if k in j.controls.scalars else fields)
            for k, function in enumerate(j.controls.functions)
        }
        spaces, self._linear = (
            Spaces(old, mesh, True, problem.survey.raised),
            np.append(0, problem.linear) > 0,
        )

        def posed(chosen: Mask) -> Posed:
            numbers = [n for n, wanted in zip(problem.numbers, chosen, strict=True) if wanted]

            def record() -> list[Any]:
                pose = Pose(spaces, [n.rf for n in numbers if n.rf], controls)
                return [number.on(pose) for number in numbers]

            return Posed(mesh, reals, record, j.team, bool(j.fast and not j.failed_checks))

        self._solving, self._plain = posed(~self._linear), posed(self._linear)

    def close(self) -> None:
        self._solving.close()
        self._plain.close()

    def linear_values(self, points: Array, scalars: Array) -> Array:
        """Those of the linear constraints."""
        return self._plain.replay(np.append(self.spread.coordinates(points), scalars))

    def values(self, points: Array, scalars: Array) -> Array:
        values = np.empty(len(self._linear))
        values[self._linear] = self.linear_values(points, scalars)
        values[~self._linear] = self._solving.replay(
            np.append(self.spread.coordinates(points), scalars)
        )
        return values

    def calibrated(self, values: Array, exponent: float) -> Array:
        """The latest values, once each peak's norm has been scaled to the highest value there."""
        calibrate(self._solving.tape.get_blocks(), exponent)
        values = values.copy()
        values[~self._linear] = self._solving.values()
        return values

    def derivative(self, number: int) -> tuple[Array, Array]:
        """That of one of the latest values."""
        alike = self._linear == self._linear[number]
        posed = self._plain if self._linear[number] else self._solving
        slopes = posed.derivative(int(alike[:number].sum()))
        count = len(slopes) - len(self._problem.j.controls.scalars)
        return self.spread.pulled(slopes[:count]), slopes[count:]

    def heights(self) -> Array | None:
        """For each point, how near it comes to any of the latest peaks, as a share."""
        found = [block.heights() for block in peaks_of(self._solving.tape.get_blocks())]
        return self.spread.at_points(np.max(found, axis=0)) if found else None
