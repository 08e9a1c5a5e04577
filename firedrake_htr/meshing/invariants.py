"""What no refinement and no cut may change: the measures of a domain and of its marked parts."""

from __future__ import annotations

import math
from typing import Any

from firedrake import Constant, assemble, dS, ds, dS_v, ds_v, dx

from .coordinates import degree_of
from .faces import geometry_of
from .labels import CELL_MARKERS, label_values, marked_sides

#: The share by which a measure may change as a mesh comes nearer to its geometry's faces.
FACETING = 0.2


class MeshChanged(RuntimeError):
    """A mesh that was made from the user's is not of the same domain."""


class Invariants:
    """Those of the user's mesh."""

    def __init__(self, mesh: Any) -> None:
        # Without a halo, an integral over interior facets reads past the end of its arrays.
        halo = mesh.comm.allreduce(mesh.cell_set.total_size - mesh.cell_set.size)
        self._interior = mesh.comm.size == 1 or halo > 0
        self._measures, self._faceting = self._of(mesh), FACETING * bool(geometry_of(mesh))

    def check(self, mesh: Any, which: str, tolerance: float = 1e-3) -> None:
        """The tolerance allows for the quadrature on curved cells."""
        found, tolerance = self._of(mesh), max(tolerance, self._faceting)
        for name in self._measures | found:
            then, now = self._measures.get(name, 0.0), found.get(name, 0.0)
            if not math.isclose(now, then, rel_tol=tolerance):
                raise MeshChanged(
                    f"{which} is not of your domain: {name} is {now:.6g} there, and "
                    f"{then:.6g} on your mesh"
                )

    def _of(self, mesh: Any) -> dict[str, float]:
        degree = 0 if mesh.is_piecewise_linear_simplex_domain() else 4 * degree_of(mesh)

        def integral(measure: Any, marker: int | None = None) -> float:
            return float(assemble(Constant(1) * measure(marker, domain=mesh, degree=degree)))

        outer, inner = (ds_v, dS_v) if mesh.extruded else (ds, dS)
        found = {"the volume": integral(dx), "the boundary's measure": integral(outer)}
        found |= {
            f"the volume of dx({k})": integral(dx, k) for k in label_values(mesh, CELL_MARKERS)
        }
        outside, inside = marked_sides(mesh)
        found |= {f"the measure of ds({k})": integral(outer, k) for k in outside}
        return found | {
            f"the measure of dS({k})": integral(inner, k) for k in inside if self._interior
        }
