"""The files that follow a run: its checkpoint and its ParaView series."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

from ..algebra.parallel import Team
from ..checkpoint.encoding import encode
from ..checkpoint.file import Checkpoint
from ..checkpoint.mesh_file import MeshFile
from ..options import Options
from ..output.paraview import Series
from .resume import description
from .saved import Saved
from .setup import Setup


@dataclass(frozen=True)
class Recorder:
    """In an ensemble, the first member writes the files."""

    team: Team
    checkpoint: Checkpoint | None = None
    series: Series | None = None

    @classmethod
    def of(cls, setup: Setup, meshes: dict[str, Any] | None = None, mesh: Any = None) -> Recorder:
        """With no series yet. An adaptive run describes its `meshes`, and stores a refined one."""
        given, problem = setup.given, {"meshes": meshes}
        if not given.checkpoint:
            return cls(setup.team)
        problem |= description(setup)
        stored = None
        if meshes and mesh is not None:
            stored = MeshFile(mesh, os.path.realpath(given.checkpoint), meshes["depth"])
            setup.resources.callback(stored.close)
        with setup.team.together():
            checkpoint = Checkpoint(given.checkpoint, given, setup.shapes.feasible, problem, stored)
        return cls(setup.team, checkpoint)

    def with_series(self, setup: Setup, append: bool) -> Recorder:
        series = None
        with self.team.together():
            if setup.given.paraview and self.team.members.root:
                series = Series(setup.given.paraview, setup.shapes.field, append)
        return replace(self, series=series)

    def numbered(self, number: int, options: Options) -> Recorder:
        """With the checkpoint of a later γ on a path."""
        later = self.checkpoint and self.checkpoint.numbered(number, options)
        return replace(self, checkpoint=later)

    def store(self, saved: Saved, options: Options, frame: int | None) -> None:
        """Save the run and, if the design is a new one, show it under the number `frame`."""
        with self.team.together():
            if self.checkpoint and self.team.members.root:
                self.checkpoint.save(*encode(saved), options)
            if self.series and frame is not None:
                self.series.write(saved.stages.point.w, frame)
