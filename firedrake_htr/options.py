"""The options, each with its check, and the defaults that come from the problem."""

from __future__ import annotations

import contextlib
import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from .manufacture.rules import options as rules

#: γ, when it is not given, begins as this share of j's variation at a grey design, per
#: cross-section of the domain. It ends as no more than the second share of the design's worth.
GAMMA_SHARE, WORTH_SHARE = 2e-3, 1e-2

#: A least size shapes the design, so that γ need only keep it smooth, and gets this factor.
SMOOTHING = 0.1

#: The option for the least size on each side of the boundary: in the material, and in the void.
SIZES = {1: "min_width", -1: "min_gap"}

#: The default `tol` for each finish. Before a shape stage, the levels need only find the layout.
TOL = {"nodes": 2e-3, "shape": 5e-2}

#: The steps that are remembered when `memory` is not given: as a rule, and for a stiff j.
MEMORY, LONGEST_MEMORY = 10, 50

#: The range of the options' numbers, and the most that `eps0` may be in lengths of the domain.
SMALLEST, LARGEST, WIDEST = 1e-100, 1e100, 1e9

#: Options of other optimisers, and what to write instead.
HABITS = {
    "ftol": "write tol",
    "gtol": "write tol",
    "xtol": "write tol, or delta_min for the smallest step",
    "maxfun": "write maxiter: most iterations solve the PDE once",
    "maxfev": "write maxiter: most iterations solve the PDE once",
    "maxcor": "write memory",
    "iprint": "write verbose",
    "eps": "write eps0 for the first width, or eps_min for the last",
    "epsilon": "write eps0 for the first width, or eps_min for the last",
    "r": "write eps_factor",
    "bounds": "pass bounds= to minimize or MinimizationProblem",
    "constraints": "pass constraints= to minimize or MinimizationProblem",
    "callback": "pass callback= to minimize or HomotopyTrustRegionSolver",
}


def _option(default: Any, wanted: str, convert: Callable[[Any], Any]) -> Any:
    """A field whose `convert` returns the plain value, or None to refuse it."""
    return field(default=default, metadata={"wanted": wanted, "convert": convert})


def _number(default: Any, above: float = 0, below: float = math.inf, closed: bool = False) -> Any:
    def convert(value: Any) -> float | None:
        if isinstance(value, bool | str | bytes):
            return None
        number = float(value)  # A Firedrake Constant converts too.
        return number if above < number < below or (closed and number == above) else None

    wanted = f"a finite number {'≥' if closed else '>'} {above}"
    return _option(default, wanted + (f" and < {below}" if below < math.inf else ""), convert)


def _count(default: int | None, least: int) -> Any:
    def convert(value: Any) -> int | None:
        whole = isinstance(value, numbers.Real) and value == int(float(value))
        return int(value) if whole and not isinstance(value, bool) and value >= least else None

    return _option(default, f"a whole number ≥ {least}", convert)


def _flag(default: bool) -> Any:
    def convert(value: Any) -> bool | None:
        return bool(value) if isinstance(value, numbers.Integral | np.bool_) else None

    return _option(default, "True or False", convert)


def _choice(default: str | None, *others: str) -> Any:
    choices = (default, *others) if default else others
    wanted = "one of " + ", ".join(map(repr, choices))
    return _option(default, wanted, lambda value: value if value in choices else None)


def _path(suffix: str) -> Any:
    def convert(value: Any) -> str | None:
        path = os.fsdecode(value)
        return path if path and path.endswith(suffix) else None

    return _option(None, "a file's path" + (suffix and f" that ends in {suffix}"), convert)


def _factors(value: Any) -> list[float] | None:
    factors = [] if isinstance(value, str | bytes) else [float(factor) for factor in value]
    return factors if factors and all(0 < factor < math.inf for factor in factors) else None


def _gammas(value: Any) -> bool | list[float] | None:
    return bool(value) if isinstance(value, bool | np.bool_) else _factors(value)


@dataclass(frozen=True)
class Options:
    """Checked options; docs/reference.md explains each. `resolved` fills in the missing numbers."""

    gamma: float = _number(None)
    gamma_factors: list[float] | None = _option(None, "a list of finite numbers > 0", _factors)
    path: bool | list[float] = _option(False, "True, or a list of values of gamma > 0", _gammas)
    noise: float | None = _number(None)
    exclusive: bool = _flag(False)
    min_width: float | None = _number(None)
    min_gap: float | None = _number(None)
    mirror: list[Any] | None = _option(
        None, "a list of planes (point, normal), with no normal of zero", rules.mirror
    )
    rotation: list[Any] | None = _option(
        None,
        f"(n, point), or in 3D (n, point, axis), with a whole n from 2 to {rules.MOST_REPEATS} and "
        "an axis that is not zero",
        rules.rotation,
    )
    extrude: list[float] | None = _option(None, "a direction that is not zero", rules.direction)
    draw: list[Any] | None = _option(
        None, "a direction that is not zero, or a list of two opposite ones", rules.draw
    )
    overhang: list[Any] | None = _option(
        None,
        "(direction, degrees), with a direction that is not zero and an angle between 0 and 90",
        rules.overhang,
    )
    eps0: float = _number(None)
    eps_factor: float = _number(None, above=1)
    eps_min: float | None = _number(None)
    delta0: float = _number(None)
    delta_min: float = _number(None)
    rho: float = _number(1e-4, below=1)
    kappa0: float = _number(None, closed=True)
    norm: str = _choice("l2", "l1")
    finish: str = _choice(None, "shape", "nodes")
    model: str = _choice("lbfgs", "linear")
    memory: int | None = _count(None, least=1)
    tol: float = _number(None)
    nonconvex: bool = _flag(False)
    nonconvex_gap: float = _number(0.01, below=1, closed=True)
    nonconvex_time_limit: float = _number(10.0)
    stop_when_idle: bool = _flag(False)
    subproblem_solver: str = _choice("auto", "gurobi", "petsc")
    solver_parameters: dict[str, Any] | None = _option(
        None,
        "a dictionary of PETSc options",
        lambda value: dict(value) if isinstance(value, Mapping) else None,
    )
    fast_replay: bool = _flag(True)
    maxiter: int = _count(5000, least=0)
    verbose: bool = _flag(True)
    checkpoint: str | None = _path("")
    resume: bool = _flag(False)
    paraview: str | None = _path(".pvd")

    @classmethod
    def parse(cls, parameters: Mapping[str, Any] | None) -> Options:
        """Check the user's options, and report all that is wrong with them at once."""
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"The options must be a dictionary, not {type(parameters).__name__}.")
        given = dict(parameters or {})
        if "disp" in given:
            given.setdefault("verbose", given.pop("disp"))
        if isinstance(given.get("gamma"), list | tuple) and not given.get("gamma_factors"):
            with contextlib.suppress(TypeError, ValueError):
                if each := _factors(given["gamma"]):
                    given |= {"gamma": each[0], "gamma_factors": [x / each[0] for x in each]}
        checks = {item.name: item.metadata for item in fields(cls)}
        values, faults = {}, []
        for name, value in given.items():
            if name not in checks:
                faults.append(f"unknown option {name!r}: {_advice(str(name), list(checks))}")
            elif value is not None:
                try:
                    converted = checks[name]["convert"](value)
                except (TypeError, ValueError, OverflowError, LookupError):
                    converted = None
                if converted is None:
                    faults.append(f"{name} must be {checks[name]['wanted']}, not {value!r}")
                else:
                    values[name] = converted
        for name, value in values.items():
            for number in value if isinstance(value, list) else [value]:
                scale = isinstance(number, float) and name not in rules.NAMES
                if scale and number and not SMALLEST <= number <= LARGEST:
                    faults.append(
                        f"{name} = {number:g} is not between {SMALLEST:g} and {LARGEST:g}, "
                        "whose products still fit a float: leave it out, or use other units"
                    )
        if "noise" in values:
            values.setdefault("path", True)
        if isinstance(values.get("path"), list):
            if values.get("gamma", values["path"][0]) != values["path"][0]:
                faults.append("path begins at its first value: leave out gamma, or write path=True")
            values["gamma"] = values["path"][0]
        options = cls(**values)
        if options.noise and not options.path:
            faults.append("noise chooses among the values of gamma on a path: leave out path=False")
        if options.model == "linear" and "tol" in values:
            faults.append(
                'tol has no meaning with model="linear", whose levels end at a floor on the '
                'radius: write delta_min, or use model="lbfgs"'
            )
        if options.path and options.finish == "nodes":
            faults.append('a path goes from shape to shape: leave out finish="nodes"')
        if options.sizes and (options.finish == "nodes" or options.asks_for_the_paper):
            faults.append(
                "min_width and min_gap are sizes of a shape, and need the default method: leave "
                'out finish="nodes", model="linear", nonconvex, eps_min and stop_when_idle'
            )
        if options.rules and (options.finish == "nodes" or options.asks_for_the_paper):
            faults.append(
                f"{' and '.join(options.rules)} can hold only for a shape, by the default method: "
                'leave out finish="nodes", model="linear", nonconvex, eps_min and stop_when_idle'
            )
        if options.exclusive and options.nonconvex:
            faults.append("non-convex steps cannot keep materials exclusive: leave out nonconvex")
        if options.resume and "checkpoint" not in given:
            faults.append('resume=True needs a file: add checkpoint="run.h5"')
        _refuse(faults + options._disorder())
        return options

    def resolved(self, volume: float, dim: int, sharp_eps: float) -> Options:
        """Take the widths from the mesh and the radii from the volume."""
        # A model with curvature crosses a level in few solves, and gains from gentle sharpening.
        gentle = self.model == "lbfgs" and self.eps0 is None
        eps0, factor = self.eps0, self.eps_factor or (2.0 if gentle else 5.0)
        if eps0 is None:
            # Count up from the last level, so that the mesh sees the same widths at any size.
            last = self.eps_min or sharp_eps
            levels = math.log(0.5 * volume ** (1 / dim) / last, factor)
            eps0 = last * factor ** max(round(levels), 0)
        if eps0 > WIDEST * volume ** (1 / dim):
            _refuse([f"eps0 = {eps0:g} is over {WIDEST:g} times the domain's size: leave it out"])
        delta0 = self.delta0 or volume / 4
        floor = 2.44e-4 if self.model == "linear" or self.nonconvex else 1e-6
        finish = self.finish or ("nodes" if self.asks_for_the_paper and not self.path else "shape")
        options = replace(
            self,
            finish=finish,
            tol=self.tol or TOL[finish],
            eps0=eps0,
            eps_factor=factor,
            delta0=delta0,
            delta_min=self.delta_min or floor * delta0,
        )
        _refuse(options._disorder())
        return options

    def scaled(self, volume: float, dim: int, variation: Callable[[], float]) -> Options:
        """Take γ from `variation`, which is ∫|∇j| dx and may cost a PDE solve, and κ⁰ from γ."""
        length = volume ** (1 / dim)
        gamma = self.gamma or self.smoothing * GAMMA_SHARE * variation() / length ** (dim - 1)
        kappa0 = 1e-6 * gamma / length if self.kappa0 is None else self.kappa0
        return replace(self, gamma=gamma, kappa0=kappa0)

    @property
    def asks_for_the_paper(self) -> bool:
        """Whether an option belongs to the paper's method, which ends on the nodes."""
        return bool(self.eps_min or self.stop_when_idle or self.nonconvex or self.model == "linear")

    @property
    def larger_size(self) -> float:
        """Of the least width and gap, or zero without either."""
        return max(self.sizes.values(), default=0.0)

    @property
    def sizes(self) -> dict[int, float]:
        """The least sizes that are asked for, by their side of the boundary."""
        return {side: size for side, name in SIZES.items() if (size := getattr(self, name))}

    @property
    def rules(self) -> dict[str, Any]:
        """The rules of the process that are asked for, by their options' names."""
        return {name: value for name in rules.NAMES if (value := getattr(self, name))}

    @property
    def smoothing(self) -> float:
        """The factor on the default γ."""
        return SMOOTHING if self.sizes else 1.0

    @property
    def hands_over_at_the_mesh_scale(self) -> bool:
        """Whether the shape stage begins once the mesh no longer resolves ε, and not at the end."""
        return self.finish == "shape" and not (self.eps_min or self.stop_when_idle)

    def prices(self, fields: int) -> list[float]:
        """Each binary field's factor on γ."""
        if self.gamma_factors and len(self.gamma_factors) != fields:
            given = len(self.gamma_factors)
            _refuse(
                [f"gamma has {given} values: give one, or one for each of {fields} binary fields"]
            )
        return self.gamma_factors or [1.0] * fields

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def _disorder(self) -> list[str]:
        faults = []
        if self.eps0 and self.eps_min and self.eps_min > self.eps0 * (1 + 1e-9):
            faults.append(f"eps_min = {self.eps_min:g} must not exceed eps0 = {self.eps0:g}")
        if self.delta0 and self.delta_min and self.delta_min >= self.delta0:
            faults.append(f"delta_min = {self.delta_min:g} must be below delta0 = {self.delta0:g}")
        return faults


def _advice(name: str, known: list[str]) -> str:
    if name in HABITS:
        return HABITS[name]
    nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}?" if nearest else "the options are " + ", ".join(known)


def _refuse(faults: list[str]) -> None:
    if faults:
        raise ValueError("Bad HomotopyTR options:\n  " + "\n  ".join(faults))
