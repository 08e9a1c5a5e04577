"""What the user's keywords of a solve allow the fast replay to do."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from petsc4py import PETSc

from ..solver_settings import carries_over, options_of
from .forms import LeftToPyadjoint

NULLSPACES = {"nullspace", "transpose_nullspace"}
KEYWORDS = {"solver_parameters", "options_prefix", "appctx", "near_nullspace", *NULLSPACES}
#: With no other option of its own, Newton's method ends at a solution, whatever its start.
PLAIN_NEWTON = ("snes_type", "snes_rtol", "snes_atol", "snes_stol", "snes_max_it")
HARMLESS = ("snes_linesearch_", "snes_monitor", "snes_converged_reason", "snes_view")
#: The preconditioners whose transposes are worth a try. Each such solve is checked.
TRANSPOSABLE = {"lu", "cholesky", "ilu", "jacobi", "bjacobi", "asm", "gamg", "hypre", "none"}


class Settings:
    """The keywords of one taped solve. Those with equal keys can share a solver."""

    def __init__(self, keywords: dict[str, Any], linear: bool) -> None:
        self._keywords = given = {k: v for k, v in keywords.items() if v is not None}
        self.options = options_of(given)
        classes = [value for name, value in self.options.items() if name.endswith("python_type")]
        homes = [name if isinstance(name, str) else name.__module__ for name in classes]
        # A preconditioner of the user's own may not expect to be used for a second design.
        foreign = not all(home.startswith(("firedrake.", "firedrake_htr.")) for home in homes)
        if given.keys() - KEYWORDS or foreign or carries_over(self.options):
            raise LeftToPyadjoint
        self.linear, self.singular = linear, bool(given.keys() & NULLSPACES)
        self.method = self.options.get("snes_type", "ksponly" if linear else "newtonls")
        #: Whether all its matrices so far could be factorised as symmetric ones.
        self.symmetric = not self.singular
        #: Whether all its transposed solves so far were right.
        self.transposes = not (self.singular or classes)
        #: The prefixes of its GAMGs, which keep their first interpolation unless told otherwise.
        self.gamg = [
            name.removesuffix("pc_type")
            for name, value in self.options.items()
            if name.endswith("pc_type") and value == "gamg"
        ]
        objects = [(k, id(v)) for k, v in given.items() if k != "solver_parameters" and v != {}]
        self.key: Hashable = str(sorted(self.options.items(), key=str)), *sorted(objects)

    def keywords(self) -> dict[str, Any]:
        """For a new solver, which writes into its `appctx`."""
        return self._keywords | {"appctx": dict(self._keywords.get("appctx", {}))}

    def keywords_for_many_matrices(self) -> dict[str, Any]:
        """An inner GAMG is set up anew for each, since the outer iterations do not show its age."""
        inner = {f"{prefix}pc_gamg_reuse_interpolation": False for prefix in self.gamg if prefix}
        return self.keywords() | ({"solver_parameters": inner | self.options} if inner else {})

    @property
    def plain(self) -> bool:
        """Whether the outer method is one linear solve, or Newton's to a tolerance."""
        own = [name for name in self.options if name.startswith(("snes_", "npc_"))]
        known = all(name in PLAIN_NEWTON or name.startswith(HARMLESS) for name in own)
        return known and self.method in ("ksponly", "newtonls")

    @property
    def is_direct(self) -> bool:
        return self.options.get("pc_type", "lu") in ("lu", "cholesky")

    @property
    def newton_tolerances(self) -> tuple[float, float, float, int]:
        """The relative and absolute ones, that on the step, and the most iterations."""
        defaults = {"rtol": 1e-8, "atol": 1e-50, "stol": 1e-8, "max_it": 50}
        rtol, atol, stol, most = (self.options.get(f"snes_{k}", v) for k, v in defaults.items())
        return float(rtol), float(atol), float(stol), int(most)

    def iterates(self, ksp: PETSc.KSP) -> bool:
        """Whether the linear solver iterates to a tolerance, and not a fixed number of times."""
        fixed = "ksp_convergence_test" in self.options or ksp.getNormType() == ksp.NormType.NONE
        return not (fixed or ksp.getType() == "preonly")

    def asks_for_mumps_lu(self, pc: PETSc.PC) -> bool:
        """MUMPS pivots in LDLᵀ too, so it takes indefinite matrices. Other packages may not."""
        plain = pc.getOperators()[1].getType() in ("seqaij", "mpiaij")
        factorises = plain and pc.getType() in ("lu", "cholesky")
        lu = self.options.get("pc_type", "lu") == "lu"
        return factorises and lu and pc.getFactorSolverType() == "mumps"

    def can_transpose(self, ksp: PETSc.KSP) -> bool:
        return self.transposes and ksp.pc.getType() in TRANSPOSABLE
