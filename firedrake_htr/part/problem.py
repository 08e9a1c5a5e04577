"""j and the constraints, as numbers that can be posed on any mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from firedrake import Function, TestFunction, assemble, dx
from pyadjoint import stop_annotating

from ..algebra.parallel import Array, Mask
from ..objective.constraints import ConstraintTable, Entry
from ..objective.formula import Form
from ..tape.graph import Graph
from ..tape.objective import Objective
from ..tape.peak_block import exact_peaks, peaks_of
from ..tape.posing.pose import Pose
from ..tape.posing.spaces import CannotPose, Spaces
from ..tape.posing.survey import Survey
from ..tape.recording import own_tape
from .body import Body


class Numbers(Protocol):
    """Some of a problem's, on one body whose points move. All but `values` are of the latest."""

    def values(self, points: Array, scalars: Array) -> Array: ...

    def calibrated(self, exponent: float) -> Array:
        """The values, once each peak's norm has been scaled to the highest value."""

    def derivative(self, number: int) -> tuple[Array, Array]:
        """In the points, and in the scalars."""

    def heights(self, cells: Mask | None = None) -> Array | None:
        """For each point, how near it comes to any peak; or would, if these cells were inside."""

    def close(self) -> None: ...


#: From a body and the fields in its cells, it gives j and the constraints that are not linear.
Rebuild = Callable[[Body, Array], Numbers]


@dataclass(frozen=True, eq=False)
class _Source:
    """What gives a number: a taped functional, or else a form in the `controls` plus an offset."""

    rf: Any = None
    form: Any = None
    controls: dict[Any, Any] | None = None
    offset: float = 0.0

    def on(self, pose: Pose) -> Any:
        if self.rf:
            return self.rf.scale * pose.value(self.rf.functional.block_variable)
        return pose.assembled(self.form, self.controls or {}) + self.offset


class Problem(ConstraintTable):
    """The numbers of the user's script: j, and then each constraint's values in their order.

    With `rebuild`, all but the linear constraints come from the user's `build`, and not the tape.
    """

    def __init__(self, j: Objective, entries: list[Entry], rebuild: Rebuild | None = None) -> None:
        super().__init__(entries)
        self.j, self.rebuild = j, rebuild
        self.sources = [_Source(j.rf), *(n for entry in entries for n in self._sources(entry))]
        #: How much each linear constraint can vary over all designs.
        self.ranges = np.full(len(self.limits), np.inf)
        sums = [np.abs(row).sum() for entry in entries if entry.affine for row in entry.affine[0]]
        self.ranges[self.linear] = j.team.mesh.add(np.array(sums))
        self.functionals = [number.rf for number in self.sources if number.rf]
        self.survey = Survey(self.functionals, [n.form for n in self.sources if not n.rf])
        #: Whether the part's elements are quadratic.
        self.raised = self.survey.raised and not rebuild
        #: Whether a solve depends on the void's cells, and the patches and regions that the
        #: void had when none did.
        self.feels_the_void = False
        self.unfelt: set[int] = set()
        #: Which of the numbers a `peak` has a part in.
        self.peaked = np.array(
            [bool(n.rf and peaks_of(Graph([n.rf]).blocks)) for n in self.sources]
        )

    def excess(self, values: Array) -> Array:
        return self.signs * (values[1:] - self.limits)

    def check(self, controls: Array, excess: Any) -> None:
        """Posed again on its own mesh, the tape must give what it gives itself."""
        j, mesh = self.j, self.j.controls.space.mesh()
        solving = [n for n, is_linear in zip(self.sources, [0, *self.linear], strict=True)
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

    def _sources(self, entry: Entry) -> list[_Source]:
        controls = self.j.controls
        if not entry.formula:
            return [_Source(entry.constraint.rf)]
        if isinstance(formula := entry.formula, Form):
            held = dict(zip(formula.copies, controls.functions, strict=True))
            return [_Source(form=formula.form, controls=held)]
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
            found.append(_Source(None, form, {w: w for w in fields}, float(offset)))
        return found
