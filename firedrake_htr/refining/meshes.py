"""The ever finer meshes of a run with refinements, and the problem and the run on each."""

from __future__ import annotations

import time
import warnings
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from firedrake import FunctionSpace

from ..algebra.parallel import Array, Ranks
from ..cad.matching import follow
from ..checkpoint.file import stored_meshes
from ..checkpoint.mesh_file import read_mesh
from ..levelset.phase_field import PhaseField
from ..meshing.coordinates import placed
from ..meshing.embedding import Embedding
from ..meshing.faces import attach, geometry_of
from ..meshing.invariants import Invariants, MeshChanged
from ..meshing.refinement import Refinement, Traits, can_refine_in_part
from ..options import Options
from ..records import Status
from ..result import Result
from ..run.changes import repeat_changes
from ..run.problem import controls_of
from ..run.recorder import Recorder
from ..run.run import Run
from ..run.setup import Setup
from ..run.start import Unsolvable, open_run
from .building import Builder, BuildFailed, Built
from .marking import has_outgrown_the_mesh, near_the_boundary
from .rebuilt import Rebuilt
from .transfer import transferred
from .verification import Verification

#: The most refinements, and the most cells that they may lead to on each rank: about 100 GB.
MOST_REFINEMENTS, MOST_CELLS = 16, 50_000_000
#: A band along the boundary holds about this many times the cells of a cut across the domain.
BAND = 20


@dataclass(eq=False)
class _MeshRun:
    """The run on the user's mesh with its cells halved `depth` times, and what it holds."""

    mesh: Any
    depth: int
    built: Built
    run: Run
    resources: ExitStack
    verification: Verification


class Meshes:
    """It holds one mesh's run, and the next one's only until that has solved its first design."""

    def __init__(
        self,
        builder: Builder,
        mesh: Any,
        refinements: int,
        uniform: bool,
        given: Options,
        scale: float = 1.0,
    ) -> None:
        self._scale = scale
        began = time.perf_counter()
        self._builder, self._given, self._refinements = builder, given, refinements
        self._first, self._uniform = mesh, uniform or not can_refine_in_part(mesh)
        _refuse_the_impossible(mesh, refinements, self._uniform)
        follow(mesh, given.geometry)
        self._traits, self._invariants = Traits.of(mesh), Invariants(mesh)
        with closing(PhaseField.of(FunctionSpace(mesh, "CG", 1))) as field:
            measures = [field.nodes, field.volume, field.h]
        #: What a checkpoint must agree with.
        self._plan = {"refinements": refinements, "uniform": self._uniform, "first": measures}
        #: Why no further mesh could be had, if so.
        self._failure = ""

        self._now = self._opened(stored_meshes(given, field.ranks, self._plan), began)

    @property
    def run(self) -> Run:
        return self._now.run

    def close(self) -> None:
        self._now.resources.close()

    def are_outgrown(self) -> bool:
        """Whether it is time for the next mesh."""
        return not self.is_last and has_outgrown_the_mesh(self.run.stages)

    def refine(self) -> None:
        """Carry the run to the next mesh. If that cannot be had, the present one is the last."""
        try:
            with (
                self.run.setup.team.raising_alike(TypeError, ValueError),
                closing(Refinement(self._now.mesh, self._now.depth, self._traits)) as refinement,
            ):
                new = self._next(self._now, refinement)
        except (BuildFailed, MeshChanged, Unsolvable) as error:
            self._stay(str(error).partition("\n")[0])
        else:
            self._go_over_to(new)

    def reopen(self, number: int) -> None:
        """Let the γ that a path has chosen go on, in the checkpoint of this number."""
        run = self.run
        run.recorder = run.recorder.numbered(number, run.stages.options)
        if checkpoint := run.recorder.checkpoint:
            self._given = checkpoint.given
            if stored := stored_meshes(self._given, run.stages.field.ranks, self._plan):
                self._go_over_to(self._opened(stored, time.perf_counter()))
                return
        run.stages.rounded = None
        run.store()

    def verified(self, result: Result) -> Result:
        """The last result, with the values of the built part."""
        now = self._now
        if self._failure:
            status = Status.REFINEMENT_FAILED if result.success else result.status
            message = f"it ended after {now.depth} refinement(s), since {self._failure}"
            result = replace(result, status=status, message=f"{message}. There, {result.message}")
        return result if now.run.stages.built else now.verification.of(result)

    @property
    def is_last(self) -> bool:
        return bool(self._failure) or self._now.depth == self._refinements

    def _opened(self, stored: dict[str, Any] | None, began: float) -> _MeshRun:
        """The run from its beginning, or from the checkpoint that has the `stored` meshes."""
        mesh, depth, h = self._first, 0, None
        if stored and stored["depth"]:
            mesh, depth, h = self._resumed_mesh(mesh, stored), stored["depth"], stored["h"]
        built = self._built(mesh, depth)
        with ExitStack() as resources:
            setup = self._setup(built, mesh, depth, h, resources)
            setup.began = began
            run = open_run(setup, self._recorder(setup, mesh, depth))
            return self._mesh_run(mesh, depth, built, run, resources)

    def _go_over_to(self, new: _MeshRun) -> None:
        self._now.resources.close()
        built, self._now = self._now.built, new
        built.free()

    def _next(self, old: _MeshRun, refinement: Refinement) -> _MeshRun:
        field, depth, saved = old.run.stages.field, old.depth + 1, old.run.saved()
        before = Embedding(field.space.mesh(), old.mesh)
        if self._uniform:
            refinement.everywhere()
        else:
            marks = near_the_boundary(old.run.stages.shapes, old.run.stages.point.w)
            core, band = (before.extended(nodes.astype(float)) > 0 for nodes in marks)
            refinement.around(core, band, depth, corners=field.dim + 1)
        mesh = refinement.mesh
        built = self._built(mesh, depth)
        after = Embedding(controls_of(built.problem).space.mesh(), mesh)

        def carry(values: Array) -> Array:
            return after.restricted(refinement.carry(before.extended(values)))

        with ExitStack() as resources:
            setup, coarse = self._setup(built, mesh, depth, field.h / 2, resources), old.run.setup
            latest = coarse.problem.j.parameters.scalars()
            setup.constants = repeat_changes(setup.problem.j, coarse.constants, latest)
            setup.add_costs(saved.counts, saved.times)
            setup.began = coarse.began
            recorder = self._recorder(setup, mesh, depth).with_series(setup, append=True)
            fine = setup.shapes.field
            setup.announce(f"Refined to {fine.nodes} nodes, with cells of size {fine.h:.3g}.")
            run = Run(setup, recorder, transferred(old.run, setup, carry), saved.changes)
            run.store()
            return self._mesh_run(mesh, depth, built, run, resources)

    def _setup(
        self, built: Built, mesh: Any, depth: int, h: float | None, held: ExitStack
    ) -> Setup:
        """A part has the control's mesh alone, so `build` cannot take that of a Submesh."""
        is_whole = controls_of(built.problem).space.mesh() is mesh
        rebuild = partial(Rebuilt, self._builder) if is_whole else None
        left = self._refinements - depth
        return Setup(built.problem, self._given, held, self._scale, h, left, rebuild)

    def _mesh_run(self, mesh: Any, depth: int, built: Built, run: Run, held: ExitStack) -> _MeshRun:
        check = Verification(run, self._builder, mesh, self._traits, self._invariants)
        return _MeshRun(mesh, depth, built, run, held.pop_all(), check)

    def _built(self, mesh: Any, depth: int) -> Built:
        if not depth:
            return self._builder(mesh, "the first mesh")
        which = f"the mesh of refinement {depth}"
        self._invariants.check(mesh, which)
        return self._builder(mesh, which)

    def _recorder(self, setup: Setup, mesh: Any, depth: int) -> Recorder:
        meshes = {**self._plan, "depth": depth, "h": setup.shapes.field.h}
        return Recorder.of(setup, meshes, mesh if depth else None)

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
                stacklevel=5,
            )
        mesh = read_mesh(str(self._given.checkpoint), first.comm, self._traits)
        attach(mesh, geometry_of(first))
        return placed(mesh, first) if stored.get("unplaced") else mesh

    def _stay(self, failure: str) -> None:
        """Finish on the present mesh. The checkpoint stays as it is, for another try."""
        run, self._failure = self._now.run, failure
        run.setup.progress.say(f"Finishing on this mesh, since {failure}")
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
