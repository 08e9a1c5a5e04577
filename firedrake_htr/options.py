"""The options, how they may be combined, and the defaults that come from the problem."""

from __future__ import annotations

import contextlib
import difflib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from . import option_types as kind
from .manufacture.rules import options as rules

#: γ, when it is not given, begins as this share of j's variation at a grey design, per
#: cross-section of the domain. It ends as no more than the second share of the design's worth.
GAMMA_SHARE, WORTH_SHARE = 2e-3, 1e-2

#: A least size shapes the design, so that γ need only keep it smooth, and gets this factor.
SMOOTHING = 0.1

#: The option for the least size on each side of the boundary: in the material, and in the void.
SIZES = {1: "min_width", -1: "min_gap"}

#: The default `tol`, where the levels need only find the layout; and that for finish="nodes".
TOL, NODES_TOL = 5e-2, 2e-3

#: The steps that are remembered when `memory` is not given: as a rule, and for a stiff j.
MEMORY, LONGEST_MEMORY = 10, 50

#: The range of the options' numbers, and the most that `eps0` may be in lengths of the domain.
SMALLEST, LARGEST, WIDEST = 1e-100, 1e100, 1e9

#: The default of an option that the mesh or j settles before a run begins.
OPEN: Any = None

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


@dataclass(frozen=True)
class Options:
    """Checked options; docs/reference.md explains each. `resolved` fills in the missing numbers."""

    gamma: kind.Positive = OPEN
    gamma_factors: kind.Factors | None = None
    path: kind.Gammas = False
    noise: kind.Positive | None = None
    exclusive: kind.Flag = False
    solid: kind.Markers | None = None
    void: kind.Markers | None = None
    start: kind.Parts | None = None
    geometry: kind.File | None = None
    min_width: kind.Positive | None = None
    min_gap: kind.Positive | None = None
    mirror: kind.Planes | None = None
    rotation: kind.Rotation | None = None
    extrude: kind.Direction | None = None
    draw: kind.Draw | None = None
    overhang: kind.Overhang | None = None
    refinements: kind.Count = 0
    eps0: kind.Positive = OPEN
    eps_factor: kind.Ratio = OPEN
    eps_min: kind.Positive | None = None
    delta0: kind.Positive = OPEN
    delta_min: kind.Positive = OPEN
    rho: kind.Share = 1e-4
    kappa0: kind.NotNegative = OPEN
    norm: Literal["l2", "l1"] = "l2"
    finish: Literal["part", "shape", "draft", "nodes"] = OPEN
    model: Literal["lbfgs", "linear"] = "lbfgs"
    memory: kind.PositiveCount | None = None
    tol: kind.Positive = OPEN
    nonconvex: kind.Flag = False
    nonconvex_gap: kind.Gap = 0.01
    nonconvex_time_limit: kind.Positive = 10.0
    stop_when_idle: kind.Flag = False
    subproblem_solver: Literal["auto", "gurobi", "petsc"] = "auto"
    solver_parameters: kind.PetscOptions | None = None
    fast_replay: kind.Flag = True
    maxiter: kind.Count = 5000
    verbose: kind.Flag = True
    checkpoint: kind.File | None = None
    resume: kind.Flag = False
    paraview: kind.Series | None = None

    @classmethod
    def parse(cls, parameters: Mapping[str, Any] | None) -> Options:
        """Check the user's options, and report all that is wrong with them at once."""
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"The options must be a dictionary, not {type(parameters).__name__}.")
        given = dict(parameters or {})
        if "disp" in given:
            given.setdefault("verbose", given.pop("disp"))
        if isinstance(given.get("gamma"), list | tuple) and not given.get("gamma_factors"):
            with contextlib.suppress(ValidationError):
                each = TypeAdapter(kind.Factors).validate_python(given["gamma"])
                given |= {"gamma": each[0], "gamma_factors": [x / each[0] for x in each]}
        values, faults = _validated(given)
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
        if options.resume and "checkpoint" not in given:
            faults.append('resume=True needs a file: add checkpoint="run.h5"')
        _refuse([*faults, *options._conflicts(), *options._disorder()])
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
        finish = self.finish or ("nodes" if self.asks_for_the_paper and not self.path else "part")
        options = replace(
            self,
            finish=finish,
            tol=self.tol or (NODES_TOL if finish == "nodes" else TOL),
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
    def only_measures(self) -> bool:
        """Whether the run is to solve for its `start`, and to leave it as it is."""
        return bool(self.start) and not self.maxiter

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
        return self.finish != "nodes" and not (self.eps_min or self.stop_when_idle)

    def prices(self, fields: int) -> list[float]:
        """Each binary field's factor on γ."""
        if self.gamma_factors and len(self.gamma_factors) != fields:
            given = len(self.gamma_factors)
            _refuse(
                [f"gamma has {given} values: give one, or one for each of {fields} binary fields"]
            )
        return self.gamma_factors or [1.0] * fields

    def as_dict(self) -> dict[str, Any]:
        return asdict(replace(self, start=self.start and list(map(str, self.start))))

    def _conflicts(self) -> Iterator[str]:
        if self.noise and not self.path:
            yield "noise chooses among the values of gamma on a path: leave out path=False"
        if self.model == "linear" and self.tol:
            yield (
                'tol has no meaning with model="linear", whose levels end at a floor on the '
                'radius: write delta_min, or use model="lbfgs"'
            )
        if self.path and self.finish == "nodes":
            yield 'a path goes from shape to shape: leave out finish="nodes"'
        if self.finish == "nodes" or self.asks_for_the_paper:
            remedy = (
                'leave out finish="nodes", model="linear", nonconvex, eps_min and stop_when_idle'
            )
            if self.sizes:
                yield (
                    "min_width and min_gap are sizes of a shape, and need the default method: "
                    + remedy
                )
            if self.start:
                yield f"start is a shape, and needs the default method: {remedy}"
            if names := " and ".join(self.rules):
                yield f"{names} can hold only for a shape, by the default method: {remedy}"
        if self.start and self.path:
            yield "a path tries several layouts, and start keeps one: leave out path and noise"
        if self.exclusive and self.nonconvex:
            yield "non-convex steps cannot keep materials exclusive: leave out nonconvex"

    def _disorder(self) -> list[str]:
        faults = []
        if self.eps0 and self.eps_min and self.eps_min > self.eps0 * (1 + 1e-9):
            faults.append(f"eps_min = {self.eps_min:g} must not exceed eps0 = {self.eps0:g}")
        if self.delta0 and self.delta_min and self.delta_min >= self.delta0:
            faults.append(f"delta_min = {self.delta_min:g} must be below delta0 = {self.delta0:g}")
        return faults


def _validated(given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The plain values of the good options, and what is wrong with each of the others."""
    hints, values, faults = get_type_hints(Options, include_extras=True), {}, []
    for name, value in given.items():
        if name not in hints:
            faults.append(f"unknown option {name!r}: {_advice(str(name), list(hints))}")
        elif value is not None:
            try:
                values[name] = TypeAdapter(hints[name]).validate_python(value)
            except ValidationError:
                faults.append(f"{name} must be {_description(hints[name])}, not {value!r}")
    return values, faults


def _description(hint: Any) -> str:
    if get_origin(hint) is Literal:
        return "one of " + ", ".join(map(repr, get_args(hint)))
    required = get_args(hint)[0] if get_origin(hint) is Union else hint
    return str(FieldInfo.from_annotation(required).description)


def _advice(name: str, known: list[str]) -> str:
    if name in HABITS:
        return HABITS[name]
    nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}?" if nearest else "the options are " + ", ".join(known)


def _refuse(faults: list[str]) -> None:
    if faults:
        raise ValueError("Bad HomotopyTR options:\n  " + "\n  ".join(faults))
