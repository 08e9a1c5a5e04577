"""One run over ever finer meshes, which follow ε down."""

from __future__ import annotations

import time
import warnings
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from firedrake import FunctionSpace

from ..algebra.parallel import Array, Ranks
from ..algorithm.marking import near_the_boundary
from ..geometry.coordinates import placed
from ..geometry.embedding import Embedding
from ..geometry.invariants import Invariants, MeshChanged
from ..geometry.phase_field import PhaseField
from ..geometry.refinement import Refinement, Traits, can_refine_in_part
from ..options import Options
from ..output.checkpoint import stored_ladder
from ..output.mesh_file import read_mesh
from ..records import Status
from ..result import Result
from .assembly import assemble_run
from .building import Builder, BuildFailed, Built
from .driver import Callback, Run
from .posed import controls_of
from .rung import Handover, Rung
from .start import Unsolvable
from .verification import Verification

#: The most refinements, and the most cells that they may lead to on each rank: about 100 GB.
MOST_REFINEMENTS, MOST_CELLS = 16, 50_000_000
#: A band along the boundary holds about this many times the cells of a cut across the domain.
BAND = 20


@dataclass(eq=False)
class _Stand:
    """The run on one mesh, with all that has to be freed after it."""

    rung: Rung
    built: Built
    run: Run
    resources: ExitStack


class Ladder:
    """It holds one mesh's run, and the next one's only until that has solved its first design."""

    def __init__(
        self, builder: Builder, mesh: Any, refinements: int, uniform: bool, given: Options
    ) -> None:
        began = time.perf_counter()
        self._builder, self._given = builder, given
        self._uniform = uniform or not can_refine_in_part(mesh)
        _refuse_the_impossible(mesh, refinements, self._uniform)
        self._traits, self._invariants = Traits.of(mesh), Invariants(mesh)
        with closing(PhaseField(FunctionSpace(mesh, "CG", 1))) as field:
            measures = [field.nodes, field.volume, field.h]
        plan = {"refinements": refinements, "uniform": self._uniform, "first": measures}
        rung, stored = Rung(mesh, 0, None, plan), stored_ladder(given, field.ranks, plan)
        if stored and stored["depth"]:
            rung = Rung(self._resumed_mesh(mesh, stored), stored["depth"], stored["h"], plan)
        self._stand = self._set_up(rung, self._built(rung), None, began)

    def close(self) -> None:
        self._stand.resources.close()

    def climb(self, callback: Callback | None) -> Result:
        failure = ""
        while not (result := self._advance(callback)):
            try:
                self._refine()
            except (BuildFailed, MeshChanged, Unsolvable) as error:
                failure = str(error).partition("\n")[0]
                self._stay(failure)
            except BaseException as error:
                self._leave_result(error)
                raise
        run = self._stand.run
        if failure:
            status = Status.REFINEMENT_FAILED if result.success else result.status
            message = f"it ended after {self._stand.rung.depth} refinement(s), since {failure}"
            result = replace(result, status=status, message=f"{message}. There, {result.message}")
        try:
            mesh = self._stand.rung.mesh
            check = Verification(run, self._builder, mesh, self._traits, self._invariants)
            result = check.of(result)
        except BaseException as error:
            error.result = result  # type: ignore[attr-defined]
            raise
        run.announce(result)
        return result

    def _advance(self, callback: Callback | None) -> Result | None:
        """The result, or None if the run has outgrown its mesh."""
        run = self._stand.run
        with run.team.deferring_interrupts():
            try:
                stopped = run.iterate(callback)
                return None if run.paused else run.conclude(stopped, callback)
            except BaseException as error:
                if run.team.shares(error):
                    self._leave_result(error)
                raise

    def _leave_result(self, error: BaseException) -> None:
        run = self._stand.run
        if (
            run.team.mesh.serial
            or isinstance(error, TypeError | ValueError)
            or run.team.shares(error)
        ):
            error.result = run.interrupted(error)  # type: ignore[attr-defined]
            error.add_note("The best design so far is in this exception's attribute `result`.")

    def _refine(self) -> None:
        old, began = self._stand, time.perf_counter()
        with closing(Refinement(old.rung.mesh, old.rung.depth, self._traits)) as refinement:
            self._stand = self._next(old, refinement, began)
        old.resources.close()
        built = old.built
        del old
        built.free()

    def _next(self, old: _Stand, refinement: Refinement, began: float) -> _Stand:
        run, field, depth = old.run, old.run.feasible.field, old.rung.depth + 1
        before = Embedding(field.space.mesh(), old.rung.mesh)
        if self._uniform:
            refinement.everywhere()
        else:
            marks = near_the_boundary(run.loop.shapes, run.state)
            core, band = (before.extended(nodes.astype(float)) > 0 for nodes in marks)
            refinement.around(core, band, depth, corners=field.dim + 1)
        rung = Rung(refinement.mesh, depth, field.h / 2, old.rung.plan)
        built = self._built(rung)
        after = Embedding(controls_of(built.problem).space.mesh(), rung.mesh)

        def carry(values: Array) -> Array:
            return after.restricted(refinement.carry(before.extended(values)))

        return self._set_up(rung, built, Handover(run.saved(), field, run.scalars, carry), began)

    def _built(self, rung: Rung) -> Built:
        if not rung.depth:
            return self._builder(rung.mesh, "the first mesh")
        which = f"the mesh of refinement {rung.depth}"
        self._invariants.check(rung.mesh, which)
        return self._builder(rung.mesh, which)

    def _set_up(self, rung: Rung, built: Built, handover: Handover | None, began: float) -> _Stand:
        with ExitStack() as resources:
            run = assemble_run(built.problem, self._given, 1.0, resources, rung, handover, began)
            return _Stand(rung, built, run, resources.pop_all())

    def _resumed_mesh(self, first: Any, stored: dict[str, Any]) -> Any:
        """A file holds no levels for multigrid, but uniform ones can be made again."""
        if self._traits.multigrid and self._uniform:
            with closing(Refinement(first, 0, self._traits)) as refinement:
                for _ in range(stored["depth"]):
                    refinement.everywhere()
                return refinement.mesh
        if self._traits.multigrid:
            warnings.warn(
                "The checkpoint's mesh is in no hierarchy, so geometric multigrid has one level "
                "from here on. A run with uniform=True keeps its levels when it resumes.",
                stacklevel=4,
            )
        mesh = read_mesh(str(self._given.checkpoint), first.comm, self._traits)
        return placed(mesh, first) if stored.get("unplaced") else mesh

    def _stay(self, failure: str) -> None:
        """Finish on the present mesh. The checkpoint stays here, for another try."""
        run = self._stand.run
        run.progress.say(f"Finishing on this mesh, since {failure}")
        run.loop.provisional = False
        run.recorder = replace(run.recorder, checkpoint=None)


def _refuse_the_impossible(mesh: Any, refinements: int, uniform: bool) -> None:
    ranks, dim = Ranks(mesh.comm), mesh.topological_dimension
    cells = ranks.add(mesh.cell_set.size)

    def needed(count: int) -> float:
        everywhere = cells * 2.0 ** (dim * count)
        return everywhere if uniform else min(everywhere, BAND * everywhere ** (1 - 1 / dim))

    room = MOST_CELLS * mesh.comm.size
    most = max(n for n in range(MOST_REFINEMENTS + 1) if not n or needed(n) <= room)
    if refinements > most:
        raise ValueError(
            f"refinements={refinements} is too many: each halves the size of the cells, and this "
            f"mesh takes {most} at most, which give about {needed(most):.1e} cells. The limits are "
            f"{MOST_REFINEMENTS}, and {MOST_CELLS:.0e} cells on each rank. Two to four are usual."
        )
    corners = np.sort(FunctionSpace(mesh, "CG", 1).cell_node_map().values, axis=1)
    if refinements and ranks.count(np.diff(corners, axis=1) == 0):
        raise ValueError(
            "A mesh with one cell across a periodic direction cannot be refined here. Use three "
            "or more, or set refinements=0."
        )
