"""What a run reports."""

from __future__ import annotations

import csv
import html
import io
import itertools
import json
import math
import os
from dataclasses import dataclass, field
from typing import Any

from firedrake import COMM_WORLD, Function
from mpi4py import MPI

from .algebra.parallel import Ranks
from .checkpoint import saving
from .levelset.phase_field import C0
from .output.export import Arguments, export
from .output.files import write_on_root
from .records import DESIGN, Iteration, Level, Status, columns
from .shape import Shape

#: The summary advises a finer mesh once `j_error` is this share of the objective's size.
COARSE = 0.1


@dataclass(frozen=True, repr=False)
class Result:
    """A design and the evidence for it. It prints as a summary, and is a table in Jupyter.

    :doc:`/reference` explains each field.
    """

    #: A Function, or a list of them for several controls.
    design: Any = field(metadata=DESIGN)
    status: Status
    message: str
    j: float
    perimeter: float
    volume: float
    sharp_objective: float
    greyness: float
    stationarity: float
    resolved_stationarity: float | None
    multipliers: list[float]
    parameters: dict[str, Any]
    counts: dict[str, int]
    times: dict[str, float]
    levels: list[Level]
    history: list[Iteration]
    shape: Shape
    verified_j: float | None = None
    constraint_values: list[float] = field(default_factory=list)
    verified_constraint_values: list[float] | None = None
    shapes: list[Shape] = field(default_factory=list)
    scalars: list[float] = field(default_factory=list)
    path: list[Result] = field(default_factory=list)

    def __post_init__(self) -> None:
        for function in self.design if isinstance(self.design, list) else [self.design]:
            function._htr_result = self  # For `result_of`: the result lives as long as its design.

    @property
    def success(self) -> bool:
        """Whether the status is `converged`."""
        return self.status is Status.CONVERGED

    def write(self, path: str | os.PathLike[str], **arguments: Any) -> None:
        """Write the shapes of all materials into one .step, .3mf or .gds. Call it on every rank.

        Args:
            path: the file.
            arguments: those of `Shape.write`. In a .gds, the materials have the layers from `layer`
                up. `layer` and `datatype` may also be lists, with a number for each material.
        """
        export(self.shapes or [self.shape], path, Arguments(**arguments))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store all of it, with its mesh, in an HDF5 file for `load`. Call it on every rank.

        Args:
            path: the file, such as "run.h5".
        """
        saving.save(self, path, self.shape.level_set.comm)

    @classmethod
    def load(cls, path: str | os.PathLike[str], comm: MPI.Comm = COMM_WORLD) -> Result:
        """One that `save` has stored. Its designs are on a new mesh.

        Args:
            path: the file.
            comm: the ranks to spread it over, however many saved it.
        """
        if not isinstance(found := saving.load(path, comm, [Shape, Result]), Result):
            raise ValueError(f"{path} holds a Shape, and no Result. Open it with Shape.load.")
        return found

    def write_json(self, path: str | os.PathLike[str]) -> None:
        """Write all but the designs to the file `path`. Call it on every rank."""
        text = json.dumps(_plain(self), indent=1, default=str)
        self._write(path, text + "\n")

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the history to the file `path`, a row for each iteration. Call it on every rank."""
        text = io.StringIO()
        writer = csv.DictWriter(text, columns(Iteration), lineterminator="\n")
        writer.writeheader()
        writer.writerows(map(_plain, self.history))
        self._write(path, text.getvalue())

    def _write(self, path: str | os.PathLike[str], text: str) -> None:
        ranks = Ranks(self.shape.level_set.comm)
        write_on_root(ranks, path, lambda file: file.write_text(text, "utf-8"))

    def _summary(self) -> dict[str, str]:
        shape, counts, times = self.shape, self.counts, self.times
        shapes = self.shapes or [shape]
        in_j, boundary = times["forward"] + times["adjoint"], boundary_cost(self)
        doubt = f"; the built part may differ by about {shape.j_error:.2g}"
        if shape.j_error > COARSE * (abs(shape.j) + boundary):
            doubt += ". That is large: use a finer mesh"
        residual = f"{self.stationarity:.2g} on a scale from 0 to 1"
        if self.resolved_stationarity is not None and self.history[-1].stage == "homotopy":
            residual += (
                f", and {self.resolved_stationarity:.2g} before the mesh pinned the interface"
            )
        verified = self.verified_constraint_values
        if shape.as_built or self.verified_j is not None:
            doubt = f" ± {shape.j_error:.2g}" if shape.as_built and self.verified_j else ""
        rows = {
            "status": f"{self.status}: {self.message}",
            "part's j" if shape.as_built else "shape's j": f"{shape.j:.6g}{doubt}",
            "verified j": ""
            if self.verified_j is None
            else f"{self.verified_j:.6g}, solved again "
            + ("on a finer mesh" if shape.as_built else "with sharp materials"),
            "constraints": _listed(shape.constraint_values)
            + (f"; verified, {_listed(verified)}" if verified else ""),
            "gamma": f"{self.parameters['gamma']:.4g}, so the boundary costs {boundary:.4g}",
            "volume": _listed([each.volume for each in shapes]),
            "perimeter": _listed([each.perimeter for each in shapes]),
            "pieces": ", ".join(str(each.pieces) for each in shapes),
            "least width": _listed([each.min_width for each in shapes]),
            "least gap": _listed([each.min_gap for each in shapes]),
            "scalars": ", ".join(f"{value:.6g}" for value in self.scalars),
            "stationarity": residual,
            "nodal design": f"j = {self.j:.6g}, sharp objective {self.sharp_objective:.6g}, "
            f"{self.greyness:.2%} grey nodes",
            "multipliers": _listed(self.multipliers),
            "path": ", ".join(f"{each.parameters['gamma']:.3g}" for each in self.path),
            "iterations": f"{counts['iterations']}, of which {counts['accepted']} accepted",
            "PDE solves": f"{counts['forward']} forward + {counts['adjoint']} adjoint"
            + (f", and {counts['part']} designs of the part" if counts.get("part") else ""),
            "time": f"{times['total']:.3g} s, {in_j:.3g} s of it in j"
            + (f" and {times['part']:.3g} s on the part" if counts.get("part") else ""),
        }
        return {name: text for name, text in rows.items() if text}

    def __repr__(self) -> str:
        return "\n".join(f"{name:>15}  {text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>"
            for name, text in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>"


def boundary_cost(result: Result) -> float:
    """γ·C0·Per of its shapes."""
    shapes, parameters = result.shapes or [result.shape], result.parameters
    prices = zip(parameters.get("gamma_factors") or itertools.repeat(1), shapes, strict=False)
    return parameters["gamma"] * C0 * sum(price * shape.perimeter for price, shape in prices)


def result_of(design: Function | list[Function]) -> Result:
    """The `Result` of the run that returned this design.

    Args:
        design: the very Function, or the list, that `minimize` or `minimize_adaptive` returned.
    """
    first = design[0] if isinstance(design, list | tuple) and design else design
    result = getattr(first, "_htr_result", None)
    if result is None:
        raise ValueError(
            f"This {type(design).__name__} has no result. Pass the very Function that "
            'minimize(..., method="HomotopyTR") returned, not the control or a copy.'
        )
    return result


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def _plain(value: Any) -> Any:
    """A record as strict JSON data, without its designs."""
    if isinstance(value, Result | Shape | Level | Iteration):
        return {name: _plain(getattr(value, name)) for name in columns(value)}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
