"""The front door for a problem that is given as a function of its mesh."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from firedrake.mesh import MeshGeometry
from pyadjoint import stop_annotating

from .loop import Loop
from .refining.building import Builder
from .refining.meshes import Meshes
from .run.problem import checked_options
from .run.run import Callback


def minimize_adaptive(
    build: Callable[[Any], Any],
    mesh: Any,
    refinements: int = 3,
    options: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    uniform: bool = False,
) -> Any:
    """Optimise from coarse to fine, and solve the finished shape again with sharp materials.

    Args:
        build: takes a mesh, poses the problem on it, and returns the ReducedFunctional, or a
            MinimizationProblem or MaximizationProblem. It is recorded on a tape of its own.
        mesh: the coarsest mesh. It is left as it is.
        refinements: how often the size of the cells may be halved.
        options: those of :doc:`/reference`.
        callback: called with each `Iteration`, as by `minimize`.
        uniform: refine everywhere, and not only near the boundary.

    Returns:
        The 0/1 design on the last mesh, as `minimize` returns it; `result_of` gives its `Result`.
        An exception that ends the run has the best `Result` so far as its attribute `result`.
    """
    if not callable(build) or isinstance(build, MeshGeometry) or hasattr(build, "controls"):
        raise TypeError(
            f"build must be a function that takes a mesh and returns the ReducedFunctional or "
            f"the MinimizationProblem, not a {type(build).__name__}."
        )
    if not isinstance(mesh, MeshGeometry):
        raise TypeError(f"mesh must be a Firedrake mesh, not a {type(mesh).__name__}.")
    whole = isinstance(refinements, numbers.Integral) and not isinstance(refinements, bool)
    if not whole or refinements < 0:
        raise ValueError(f"refinements must be a whole number ≥ 0, not {refinements!r}.")
    if mesh.extruded and refinements:
        raise ValueError(
            "An extruded mesh cannot be refined here. Use a mesh of tetrahedra or hexahedra, "
            "such as BoxMesh, or set refinements=0."
        )
    given = checked_options(options, callback)
    if given.refinements:
        raise ValueError(
            "minimize_adaptive takes refinements as its own argument, not as an option."
        )
    with (
        stop_annotating(),
        closing(Meshes(Builder(build), mesh, int(refinements), bool(uniform), given)) as meshes,
    ):
        loop = Loop(meshes, callback)
        try:
            return loop.solve().design
        except BaseException as error:
            if loop.result:
                error.result = loop.result  # type: ignore[attr-defined]
                error.add_note("The best design so far is in this exception's attribute `result`.")
            raise
