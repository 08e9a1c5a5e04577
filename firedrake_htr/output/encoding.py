"""A run's state as JSON data and nodal vectors, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.parallel import Array
from ..algorithm.state import Fit, Outline, Parts, Point, State, Weights
from ..geometry.phase_field import PhaseField
from ..options import Options
from ..records import Iteration, Level, columns
from ..subproblems.interface import Step

SCALARS = (
    "eps",
    "radius",
    "floor",
    "kappa",
    "convex",
    "done",
    "rejected_j",
    "blocked",
    "first_predicted",
    "stage",
    "guarded",
    "second_try",
    "changes",
    "returns",
    "first_gamma",
    "blank_j",
    "misses",
    "doubts",
    "slope_checks",
    "slope_ratio",
)
FIT = ("values", "lower", "upper", "floor", "curvature")
OPTIONAL_VECTORS = ("first_design", "resolved_dj")


@dataclass(frozen=True)
class Saved:
    state: State
    options: Options
    weights: Weights
    fit: Fit
    counts: dict[str, int]
    times: dict[str, float]
    #: For each member of an ensemble, the present values of j's Constants and Real Functions.
    scalars: list[Any]
    #: In a loaded run, what its script gave at the start. Version 1 has none.
    identity: dict[str, Any] | None = None


def encoded(saved: Saved) -> tuple[dict[str, Any], dict[str, Array]]:
    state, step = saved.state, saved.state.step
    vectors = {"w": state.point.w, "dj": state.point.dj}
    if step:
        vectors["step"] = step.d
    if outline := state.outline:
        vectors |= {"phi": outline.phi, "fractions": outline.point.w}
    if parts := state.point.parts:
        vectors |= {"own_dj": parts.dj, **{f"dc{k}": g for k, g in enumerate(parts.gradients)}}
    if (fit := saved.fit).response is not None:
        vectors |= {
            "anchor": fit.anchor,
            **{f"response{k}": r for k, r in enumerate(fit.response)},
        }
    for name in OPTIONAL_VECTORS:
        if getattr(state, name) is not None:
            vectors[name] = getattr(state, name)
    for k, (s, y) in enumerate(state.pairs):
        vectors[f"s{k}"], vectors[f"y{k}"] = s, y
    for k, level in enumerate(state.levels):
        vectors[f"first{k}"] = level.first_design.dat.data_ro.ravel()
        vectors[f"last{k}"] = level.last_design.dat.data_ro.ravel()
    header = {
        "j": state.point.j,
        "state": {name: getattr(state, name) for name in SCALARS},
        "step": step and [step.value, step.ball, step.multipliers.tolist(), step.bound],
        "outline": outline
        and [outline.point.j, outline.reach, outline.multipliers.tolist(), outline.rivals],
        "weights": {name: np.array(x).tolist() for name, x in vars(saved.weights).items()},
        "parts": [_values(at.point.parts) for at in (state, outline) if at and at.point.parts],
        "fit": {k: getattr(fit, k).tolist() for k in FIT if getattr(fit, k) is not None},
        "pairs": len(state.pairs),
        "levels": [_numbers(level) for level in state.levels],
        "history": [_numbers(iteration) for iteration in state.history],
        "scalars": saved.scalars,
        "counts": saved.counts,
        "times": saved.times,
    }
    return header, vectors


def decoded(header: Any, vectors: dict[str, Array], field: PhaseField, options: Options) -> Saved:
    parts = [values and _parts(values, vectors) for values in header["parts"] or [None]]
    state = State(Point(vectors["w"], header["j"], vectors["dj"], parts[0]), **header["state"])
    if header["step"]:
        value, ball, multipliers, bound = header["step"]
        state.step = Step(vectors["step"], value, ball, np.array(multipliers), bound)
    if header["outline"]:
        j, reach, multipliers, rivals = header["outline"]
        point = Point(vectors["fractions"], j, vectors["dj"], parts[-1])
        state.outline = Outline(vectors["phi"], point, reach, np.array(multipliers), rivals)
    for name in OPTIONAL_VECTORS:
        setattr(state, name, vectors.get(name))
    state.pairs = [(vectors[f"s{k}"], vectors[f"y{k}"]) for k in range(header["pairs"])]
    state.history = [
        Iteration(**{"nodes": field.nodes, **numbers}) for numbers in header["history"]
    ]
    state.levels = [
        Level(
            **numbers,
            first_design=field.function(vectors[f"first{k}"]),
            last_design=field.function(vectors[f"last{k}"]),
        )
        for k, numbers in enumerate(header["levels"])
    ]
    weights = Weights.none(0)
    if parts[0]:
        stored = header["weights"].items()
        weights = Weights(**{k: np.array(x) if isinstance(x, list) else x for k, x in stored})  # type: ignore[arg-type]
    rest = (header[name] for name in ("counts", "times", "scalars", "identity"))
    return Saved(state, options, weights, _fit(header, vectors), *rest)


def _values(parts: Parts) -> list[Any]:
    return [parts.j, *(x.tolist() for x in (parts.excess, parts.multipliers, parts.bending))]


def _parts(values: list[Any], vectors: dict[str, Array]) -> Parts:
    j, (excess, multipliers, bending) = values[0], map(np.array, values[1:])
    gradients = np.array([vectors[f"dc{k}"] for k in range(len(excess))])
    return Parts(j, vectors["own_dj"], excess, gradients, multipliers, bending)


def _fit(header: Any, vectors: dict[str, Array]) -> Fit:
    fit = Fit(**{name: np.array(values) for name, values in header["fit"].items()})
    if "anchor" not in vectors:
        return fit
    response = np.array([vectors[f"response{k}"] for k in range(len(fit))])
    return replace(fit, anchor=vectors["anchor"], response=response)


def _numbers(record: Level | Iteration) -> dict[str, Any]:
    return {name: getattr(record, name) for name in columns(record)}
