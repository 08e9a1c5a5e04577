"""What a taped solve's PETSc options say of it."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc
from petsctools import flatten_parameters

#: The relative difference between two solves that rounding may explain, and that a solver may.
ROUNDING, LOOSEST = 1e-4, 0.03


def options_of(keywords: dict[str, Any]) -> dict[str, Any]:
    """Those of a solver with these keywords, with any from the command line."""
    options = flatten_parameters(keywords.get("solver_parameters") or {})
    if prefix := keywords.get("options_prefix"):
        options |= PETSc.Options(prefix.removesuffix("_") + "_").getAll()
    return options


def carries_over(options: dict[str, Any]) -> bool:
    """Whether a solver keeps a matrix or a preconditioner from one solve to the next."""
    return any("snes_lag_" in name or name.endswith("reuse_preconditioner") for name in options)


def accuracy_of(block: Any) -> float:
    """The relative change from one solve to the next that a block's settings allow.

    Only the outermost iteration counts, since it makes up for all that are inside it.
    """
    if not hasattr(block, "forward_kwargs"):
        return ROUNDING
    options = options_of(block.forward_kwargs)
    if options.get("snes_type", "ksponly" if is_linear(block) else "newtonls") != "ksponly":
        names = [name for name in options if name.startswith("snes_")]
    elif options.get("ksp_type") != "preonly":
        names = [name for name in options if name.startswith("ksp_")]
    else:
        names = list(options)
    tolerances = [float(options[name]) for name in names if name.endswith(("rtol", "stol"))]
    return min(max(30 * max(tolerances, default=0.0), ROUNDING), LOOSEST)


def is_linear(block: Any) -> bool:
    """Whether the user posed it as a linear problem."""
    if solvers := getattr(block, "_ad_solvers", None):
        return bool(solvers["forward_nlvs"]._problem.is_linear)
    return bool(getattr(block, "one_step", block.linear))
