"""The headers of earlier formats, rewritten in the present one. The vectors keep their names.

Versions 1 and 2 had one flat state for all stages. Up to version 3 the scalars and the multipliers
were apart from the points. This is the only module that knows that.
"""

from __future__ import annotations

import math
from typing import Any

from ..options import MEMORY

#: What the entries that version 1 lacks stand for: one nodal field, on one mesh, in the homotopy.
HEADER: dict[str, Any] = {
    "controls": ["nodes"],
    "fit": {"values": [], "lower": [], "upper": [], "floor": []},
    "nonlinear": [[], [], []],
    **dict.fromkeys(["parts", "outline", "ladder", "identity", "scalars"]),
}
STATE: dict[str, Any] = {
    "stage": "homotopy",
    "guarded": True,
    "second_try": False,
    "misses": [],
    "slope_ratio": None,
    **dict.fromkeys(["changes", "returns", "doubts", "slope_checks"], 0),
}
#: The entries that describe the problem, and have not changed.
KEPT = (
    *("vectors", "controls", "options", "derived"),
    *("fingerprint", "scale", "identity", "nonlinear", "rhs", "equality"),
)


def migrated(header: Any, version: int, nodes: int) -> Any:
    """`nodes` is the size of the stored vectors."""
    if version < 3:
        header = _to_version_3(header, version, nodes)
    if version < 4 and "stages" in header.get("run", ()):
        _to_version_4(header)
    return header


def _to_version_4(header: Any) -> None:
    stages = header["run"]["stages"]
    log, homotopy, shape = stages["log"], stages["homotopy"], stages.get("shape")
    setting = {name: stages.pop(name) for name in ("scalars", "weights")}
    for name in ("offsets", "corrections"):
        setting["weights"].pop(name, None)
    for point in (homotopy["point"], shape and shape["point"], stages.get("rounded")):
        if point:
            point["setting"] = setting
    if shape:
        shape["ramps"] = [
            {name: shape.pop(prefix + name, 0) for name in ("weight", "rises")}
            for prefix in ("", "rule_")
        ]
    if header["options"]["finish"] == "shape" and "finish" in header["derived"]:
        header["options"]["finish"] = "part"
    history = log["history"]
    check = stages["derivative_check"]
    check["origin"] = next(iter(check["origin"]), None)
    (shape or homotopy)["blocked"] = log.pop("blocked", False)
    homotopy["ends"] = [
        {"w": level["last_design"], "has_moved": level["accepted"] > 0}
        | {name: level[name] for name in ("eps", "multipliers")}
        for level in log["levels"]
        if level.get("stage", "homotopy") == "homotopy"
    ]
    if not shape:
        outcomes = [row["outcome"] for row in history if row["level"] == len(log["levels"])]
        homotopy["steps"], homotopy["has_moved"] = len(outcomes), "accepted" in outcomes
        homotopy["between_levels"] &= not homotopy["steps"]
    if history and history[-1]["outcome"] == "rejected":
        homotopy["refused_reduction"] = history[-1]["actual"]
    stages["course"] = {"has_moved": any(record["outcome"] == "accepted" for record in history)}
    if history:  # A record has j with the user's sign.
        now = (stages.get("rounded") or (shape or homotopy)["point"])["j"]
        stages["course"]["first_j"] = math.copysign(1, now * history[-1]["j"]) * history[0]["j"]


def _to_version_3(header: Any, version: int, nodes: int) -> Any:
    old = {**HEADER, **header, "state": {**STATE, **header["state"]}}
    options = old["options"] = {"gamma_factors": None, "exclusive": False, **old["options"]}
    if options["memory"] == MEMORY:  # It may have been stored as the default.
        old["derived"].append("memory")
    if version == 1:  # Every run finished on the nodes, and `tol` had that finish's default.
        options["finish"] = "nodes"
        old["derived"] += ["finish", "tol"] if options["tol"] == 2e-3 else ["finish"]
    meshes = old["ladder"]
    if meshes:  # The stored mesh had the coordinates of the first one's DMPlex.
        meshes |= {"h": meshes["first"][2] / 2 ** meshes["depth"], "unplaced": True}
    run = {
        "stages": _stages(old, nodes),
        "changes": {"count": old["state"]["changes"], "returns": old["state"]["returns"]},
        "first_gamma": None,
        "constants": old["scalars"],
        "counts": old["counts"],
        "times": old["times"],
    }
    return {**{name: old[name] for name in KEPT}, "meshes": meshes, "run": run}


def _stages(old: Any, nodes: int) -> Any:
    state, limits = old["state"], old["parts"] or [None]
    point, shape, blank = _point("w", old["j"], limits[0]), None, {}
    if old["outline"]:
        merit, radius, multipliers, rivals = old["outline"]
        shape = {
            "phi": "phi",
            "point": _point("fractions", merit, limits[-1]),
            "radius": radius,
            "multipliers": multipliers,
            "at_rest": state["stage"] == "nodes",
        }
        blank = {name: j for name, (j, _) in rivals.items()}
    return {
        "weights": _weights(old),
        "scalars": _scalars(old),
        "homotopy": _homotopy(old, point),
        "shape": shape,
        "rounded": point if shape and state["done"] else None,
        "log": {
            "history": [{"nodes": nodes, **record} for record in old["history"]],
            "levels": [
                {**level, "first_design": f"first{k}", "last_design": f"last{k}"}
                for k, level in enumerate(old["levels"])
            ],
            "first_predicted": state["first_predicted"],
            "first_design": _if_stored(old, "first_design"),
            "blocked": state["blocked"],
        },
        "pairs": [{"s": f"s{k}", "y": f"y{k}"} for k in range(old["pairs"])],
        "blank": {"j": blank, "scalars": old["fit"]["values"]},
        "derivative_check": {
            "misses": state["misses"],
            "origin": [old["j"]],
            "doubts": state["doubts"],
            "tests": state["slope_checks"],
            "ratio": state["slope_ratio"],
        },
    }


def _homotopy(old: Any, point: Any) -> Any:
    state, levels, history, step = old["state"], old["levels"], old["history"], None
    if old["step"]:
        names = "value", "ball", "multipliers", "bound"
        step = {"d": "step", **dict(zip(names, old["step"], strict=True))}
    # The last level leaves ε as it is, also when a shape is still to follow it.
    handing_over = state["stage"] == "shape" and not old["outline"]
    was_last = handing_over and math.isclose(state["eps"], levels[-1]["eps"])
    same = "eps", "radius", "floor", "kappa", "convex", "guarded", "second_try"
    return {
        **{name: state[name] for name in same},
        "point": point,
        "finished": was_last or (state["done"] and not old["outline"]),
        "between_levels": bool(step and history and history[-1]["level"] < len(levels)),
        "step": step,
        "refused": state["rejected_j"] is not None,
        "resolved_dj": _if_stored(old, "resolved_dj"),
    }


def _point(w: str, merit: float, limits: list[Any] | None) -> Any:
    if not limits:
        return {"w": w, "j": merit, "dj": "dj"}
    j, excess, multipliers, curvatures = limits
    values = {
        "excess": excess,
        "gradients": [f"dc{k}" for k in range(len(excess))],
        "merit": merit,
        "dmerit": "dj",
        "multipliers": multipliers,
        "curvatures": curvatures,
    }
    return {"w": w, "j": j, "dj": "own_dj", "limits": values}


def _weights(old: Any) -> Any:
    names = {
        "multipliers": "price",
        "penalties": "stiffness",
        "units": "unit",
        "sizes": "size",
        "two_sided": "held",
    }
    weights = old["weights"] if old["parts"] else {}
    arrays = {name: weights.get(before, []) for name, before in names.items()}
    return {**arrays, "tightness": weights.get("tightness", 1.0)}


def _scalars(old: Any) -> Any:
    scalars = dict(old["fit"])
    scalars["least_sizes"] = scalars.pop("floor")
    if _if_stored(old, "anchor"):
        rows = [f"response{k}" for k in range(len(scalars["values"]))]
        scalars |= {"anchor": "anchor", "response": rows}
    return scalars


def _if_stored(old: Any, vector: str) -> str | None:
    return vector if vector in old["vectors"] else None
