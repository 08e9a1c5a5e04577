"""Which width ε the homotopy takes next, and which is its last."""

from __future__ import annotations

from ..stage import Workspace
from .state import HomotopyState

#: Without `eps_min`, a design that stays grey gets levels down to this share of the sharp width.
DEEPEST = 1e-5
#: Grey nodes that a well this many times as deep has left alone are held there by symmetry.
DEEPER = 15


def next_width(work: Workspace, eps: float) -> float:
    """Before a shape stage, a large `eps_factor` must not skip the scale of the mesh."""
    narrower, field = eps / work.options.eps_factor, work.shapes.field
    skips = not field.resolves(narrower) and not field.is_narrow(eps)
    return field.h if skips and work.options.hands_over_at_the_mesh_scale else narrower


def was_last_level(work: Workspace, state: HomotopyState) -> bool:
    options, feasible, eps = work.options, work.shapes.feasible, state.eps
    symmetric = not any(end.has_moved for end in state.ends if end.eps < DEEPER * eps)
    binary = feasible.grey_nodes(state.point.w, 1e-9) <= feasible.spare_nodes(symmetric)
    if options.stop_when_idle and binary and not state.ends[-1].has_moved:
        return True
    if options.eps_min is not None:
        # The tolerance lets eps_min = 8e-3 admit 1/5³, however that rounds.
        return eps / options.eps_factor < options.eps_min * (1 - 1e-6)
    sharp = feasible.field.sharp_everywhere
    return (eps <= sharp and binary and not options.stop_when_idle) or eps <= DEEPEST * sharp
