"""The bounds, as pyadjoint's users write them."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function

from ..algebra.parallel import Array, Ranks
from ..design.controls import Controls


def pairs_of_minimize(bounds: Any, count: int) -> list[tuple[Any, Any]]:
    """A problem's [(lb, ub), …] from the [[lbs], [ubs]] of `minimize`."""
    if count == 1 or bounds is None:
        return pairs(bounds, count)
    sides = _is_sequence(bounds) and len(bounds) == 2
    if not (sides and all(_is_sequence(side) and len(side) == count for side in bounds)):
        raise ValueError(
            f"Write bounds=[[lbs], [ubs]], with an entry for each of the {count} controls: "
            "a number, None or a Function."
        )
    return pairs(list(zip(*bounds, strict=True)), count)


def pairs(bounds: Any, count: int) -> list[tuple[Any, Any]]:
    """(lb, ub) for each control, each a float, a Function or None."""
    return [_pair(pair) for pair in ([bounds] * count if count == 1 or bounds is None else bounds)]


def bound_arrays(controls: Controls, bounds: Any, exclusive: bool) -> tuple[Array, Array]:
    """Those of the controls' array."""
    ranks, sides = Ranks(controls.space.comm), np.empty((2, controls.size))
    for k, pair in enumerate(pairs(bounds, len(controls))):
        for side, bound, default in zip(sides, pair, (0.0, 1.0), strict=True):
            side[controls.parts[k]] = (
                _scalar(bound, np.inf if default else -np.inf)
                if k in controls.scalars
                else _binary(controls.space, default if bound is None else bound)
            )
    (lower, upper), binary = sides, slice(controls.binary)
    if (lower[controls.binary :] > upper[controls.binary :]).any():
        raise ValueError("The bounds of a scalar control have lb > ub. Where lb = ub, it is fixed.")
    if bad := ranks.count(lower[binary] > upper[binary] + 1e-12):
        raise ValueError(f"The bounds have lb > ub at {bad} nodes. Where lb = ub, w is fixed.")
    np.copyto(lower[binary], upper[binary], where=upper[binary] - lower[binary] <= 1e-12)
    if exclusive:
        if ranks.count(sides[:, binary] % 1 != 0):
            raise ValueError("The bounds of exclusive materials must be 0 or 1 at every node.")
        taken = lower[binary].reshape(-1, controls.count).sum(axis=1)
        if bad := ranks.count(taken > 1):
            raise ValueError(f"The bounds fix two exclusive materials at {bad} nodes. Keep one.")
        np.copyto(upper[binary], lower[binary], where=np.repeat(taken > 0, controls.count))
    return lower, upper


def _pair(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = (bounds.lb, bounds.ub)
    pair = (None, None) if bounds is None else _only_item(bounds)
    if _is_sequence(pair) and len(pair) == 2:
        lower, upper = (_only_item(bound) for bound in pair)
        try:
            return _bound(lower), _bound(upper)
        except (TypeError, ValueError, NotImplementedError):
            pass
    raise ValueError("Write bounds=(lb, ub), each a number or a Function in the control's space.")


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _only_item(value: Any) -> Any:
    return value[0] if _is_sequence(value) and len(value) == 1 else value


def _bound(value: Any) -> Any:
    field = isinstance(value, Function) and value.ufl_element().family() != "Real"
    return value if field or value is None else float(value)


def _scalar(bound: Any, default: float) -> float:
    if isinstance(bound, Function) or (bound is not None and np.isnan(bound)):
        raise ValueError("A bound of a scalar control must be a number or None.")
    return default if bound is None else bound


def _binary(space: Any, bound: Any) -> Array:
    if isinstance(bound, Function) and bound.function_space() != space:
        raise ValueError("A Function in bounds must be in the control's space: interpolate it.")
    owned = space.dof_dset.size
    values = bound.dat.data_ro if isinstance(bound, Function) else np.full(owned, bound)
    if Ranks(space.comm).count(~(np.abs(values - 0.5) <= 0.5 + 1e-12)):
        raise ValueError(
            "The bounds must lie within [0, 1], and some are outside or NaN. For materials a "
            "and b, keep w in [0, 1] and write a + (b - a) * w in the PDE."
        )
    return np.clip(values, 0, 1)
