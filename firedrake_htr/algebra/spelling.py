"""What to say of PETSc options that nothing read."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable

#: Common options. One of these may go unread and do no harm; a near miss of one is a slip.
KNOWN = """
    ksp_type ksp_rtol ksp_atol ksp_divtol ksp_max_it ksp_norm_type ksp_monitor ksp_view
    ksp_monitor_true_residual ksp_converged_reason ksp_gmres_restart mat_type snes_type snes_rtol
    snes_atol snes_max_it snes_monitor pc_type pc_factor_mat_solver_type pc_factor_levels
    pc_factor_mat_ordering_type pc_factor_shift_type pc_gamg_type pc_gamg_threshold
    pc_gamg_agg_nsmooths pc_hypre_type pc_mg_type sub_pc_type sub_ksp_type mg_levels_ksp_type
    mg_levels_ksp_max_it mg_levels_pc_type mg_coarse_ksp_type mg_coarse_pc_type
""".split()  # noqa: SIM905


def report_unused(names: list[str]) -> None:
    """Refuse the misspelt keys of `solver_parameters`, and warn of the others."""
    slips = [
        f"{name!r}: did you mean {near!r}?"
        for name in names
        for near in difflib.get_close_matches(name.lower(), KNOWN, n=1, cutoff=0.85)
        if name not in KNOWN
    ]
    if slips:
        raise ValueError(f"PETSc does not know these solver_parameters. {' '.join(slips)}")
    if names:
        warnings.warn(
            f"PETSc did not use these solver_parameters: {', '.join(names)}. Check their spelling; "
            "they are for the subproblems' linear systems, and not for your PDE.",
            stacklevel=2,
        )


def in_words(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{x:.4g}" for x in point) + ")"
