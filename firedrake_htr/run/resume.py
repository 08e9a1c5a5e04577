"""Reading a checkpoint, and making sure that it is of the problem that the script poses now."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checkpoint.encoding import decode
from ..checkpoint.file import Checkpoint
from ..options import Options
from ..tape.objective import Objective, local_part
from ..tape.peak_block import soften
from .saved import Saved
from .setup import Setup


@dataclass(frozen=True, eq=False)
class Resumed:
    saved: Saved
    options: Options
    #: Whether j has to be renewed, as after a callback's change.
    j_has_changed: bool


def description(setup: Setup) -> dict[str, Any]:
    """What a checkpoint stores of the problem, beside its bounds and its linear constraints."""
    problem, j, nonlinear = setup.problem, setup.problem.j, setup.problem.nonlinear
    kind, gather = "cells" if j.controls.cellwise else "nodes", j.team.members.comm.allgather
    return {
        "controls": [
            [*problem.lower[part], *problem.upper[part]] if k in j.controls.scalars else kind
            for k, part in enumerate(j.controls.parts)
        ],
        "fingerprint": _fingerprint(j),
        "scale": j.factor,
        "identity": {"scalars": gather(setup.constants), "digest": gather(j.parameters.digest())},
        "nonlinear": [a.tolist() for a in (nonlinear.limits, nonlinear.signs, nonlinear.equality)],
    }


def _fingerprint(j: Objective) -> list[float]:
    """What the script gave without a replay: the controls' mean, and the taped value."""
    controls, local = j.controls, local_part(j.rf)
    values = controls.flat(controls.functions)
    mean = j.team.mesh.sum(values[: controls.binary]) / controls.space.dim()
    taped = float(getattr(local, "functional", 0.0)) * getattr(local, "scale", 1.0)
    return [mean + float(values[controls.binary :].sum()), float(j.team.members.add(taped))]


def resumed(setup: Setup, checkpoint: Checkpoint | None) -> Resumed | None:
    """What the checkpoint holds, if anything. It raises if that is of another problem.

    It takes a forward solve only where the tape's inputs cannot vouch for the problem.
    """
    if checkpoint is None:
        return None
    with setup.team.together(), checkpoint.naming_faults():
        if not (stored := checkpoint.load()):
            return None
        saved = decode(Saved, stored.header["run"], stored.vectors, setup.shapes.field)
        checkpoint.check_functional(stored.header, saved.stages.point.merit, saved.changes.count)
    then, now = stored.header["identity"], checkpoint.problem["identity"]
    if saved.changes.count:  # This script may be in its changed state, and the next one will not.
        checkpoint.problem["identity"] = then

    soften(setup.problem.j.blocks, saved.peaks)
    if _same_inputs(setup, checkpoint, saved, then, now):
        return Resumed(saved, stored.options, False)
    symptom = _difference(setup, saved, stored.options.gamma)
    if symptom and not saved.changes.count:
        raise checkpoint.refusal(f"was written for other parameters or data: {symptom}")
    if symptom:
        warnings.warn(
            f"The checkpoint's run had a callback that changed j, and {symptom}. Only Constants "
            "and Real Functions are restored, so it goes on with the script's present data.",
            stacklevel=2,
        )
    return Resumed(saved, stored.options, bool(symptom))


def _same_inputs(
    setup: Setup, checkpoint: Checkpoint, saved: Saved, then: Any, now: dict[str, Any]
) -> bool:
    """Whether j's Constants and data prove it the same. Put back what a callback had changed."""
    j, team = setup.problem.j, setup.team
    if not (then and saved.constants) or len(then["scalars"]) != len(now["scalars"]):
        return False
    member, own = team.members.comm.rank, j.parameters.scalars()
    first, latest = then["scalars"][member], saved.constants[member]
    alike = list(map(len, own)) == list(map(len, first))
    with team.together():
        if alike and not (_close(own, first) or _close(own, latest)):
            pairs = ", ".join(f"{a} is now {b}" for a, b in zip(first, own, strict=True) if a != b)
            raise checkpoint.refusal(f"was written with other Constants in j: {pairs}")
    if team.any(not alike):
        return False
    if saved.changes.count:
        j.parameters.restore(latest)
        return False
    # A finished run has to put the tape at its design in any case.
    finished = saved.stages.rounded or (saved.stages.homotopy.finished and not saved.stages.shape)
    vouched = not setup.problem.nonlinear.has_formulas and _close(now["digest"], then["digest"])
    return vouched and not finished


def _difference(setup: Setup, saved: Saved, gamma: float) -> str:
    """How j or a constraint differs from its stored value at the stored design, if it does."""
    j, nonlinear, field = setup.problem.j, setup.problem.nonlinear, setup.shapes.field
    point = saved.stages.point
    controls = setup.merit.control_map.controls(point.w, point.scalars)
    with setup.merit.solving_at(controls, point.setting):
        found = j.value(controls)
        excess = nonlinear.excess(controls) if point.limits and found is not None else None
    scale = abs(point.j) + gamma * field.length ** (field.dim - 1)
    if found is None or abs(found - point.j) > j.tolerance * scale:
        now = j.failure if found is None else f"is now {j.sense * found:.6g}"
        return f"j at its design was {j.sense * point.j:.6g}, and {now}"
    if not point.limits:
        return ""
    if excess is None:
        return f"at its design, {j.failure}"
    then, values = nonlinear.values(point.limits.excess), nonlinear.values(excess)
    off = np.abs(values - then) > j.tolerance * (np.abs(then) + point.weights.sizes)
    return "; ".join(
        f"constraint {nonlinear.numbers[k]} was {then[k]:.6g}, and is now {values[k]:.6g}"
        for k in np.flatnonzero(off)
    )


def _close(these: list[Any], those: list[Any]) -> bool:
    """Data that come from a solve differ a little on another number of ranks."""
    return all(
        a is not None and b is not None and len(a) == len(b) and np.allclose(a, b, 1e-7, 0)
        for a, b in zip(these, those, strict=True)
    )
