"""Some shapes in one file: what each format takes, and the way from a shape to its writer."""

from __future__ import annotations

import contextlib
import numbers
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Constant
from pyadjoint import stop_annotating
from pydantic import TypeAdapter

from ..algebra.parallel import Array, Ranks
from ..cad.model import Model, step_file
from ..geometry.bodies import MILLIMETRE
from ..meshing.mirroring import mirrored
from ..meshing.surface import Skin
from ..option_types import Planes, length
from . import dxf_and_svg, formats
from .files import require_writable, write_on_root

if TYPE_CHECKING:
    from ..shape import Shape

#: The dimensions of the shapes that each format takes.
FORMATS = {
    ".step": (2, 3),
    ".stp": (2, 3),
    ".stl": (2, 3),
    ".msh": (1, 2, 3),
    ".svg": (2,),
    ".dxf": (2,),
    ".gds": (2,),
    ".3mf": (2, 3),
}
STEP = ".step", ".stp"
#: The formats that take each argument, where not all do; and those that take several materials.
TAKEN_BY = {
    "thickness": (*STEP, ".stl", ".3mf"),
    "unit": (*STEP, ".dxf", ".gds", ".3mf"),
    "polygons": (".dxf", ".svg"),
    **dict.fromkeys(["grid", "layer", "datatype", "cell"], (".gds",)),
}
SEVERAL = *STEP, ".3mf", ".gds"
#: The names that a cell of a GDS file may have, and the largest number of a layer.
CELL_NAME, LAST_LAYER = r"[A-Za-z0-9_?$]{1,32}", 32767


@dataclass(frozen=True)
class Arguments:
    """Those of `Shape.write`, as they were given."""

    thickness: Any = None
    origin: Any = None
    unit: Any = None
    grid: Any = None
    mirror: Any = None
    polygons: Any = None
    layer: Any = None
    datatype: Any = None
    cell: Any = None

    def length(self, name: str) -> float | None:
        return None if getattr(self, name) is None else length(getattr(self, name), name)


def export(shapes: Sequence[Shape], path: str | os.PathLike[str], given: Arguments) -> None:
    mesh, suffix = shapes[0].level_set.function_space().mesh(), Path(path).suffix.lower()
    ranks, geometry = Ranks(mesh.comm), shapes[0].geometry
    _check(shapes, suffix, given)
    thickness, unit, grid = map(given.length, ("thickness", "unit", "grid"))
    unit = unit or (geometry.unit if geometry else None)
    origin = _point(given.origin, mesh.geometric_dimension)
    planes = [(point - origin, normal) for point, normal in _planes(given.mirror, len(origin))]
    layout = _layout(given, len(shapes), unit or 1e-6, grid or formats.NANOMETRE)
    ranks.on_root(lambda: require_writable(os.fspath(path), "path"))
    curved = suffix in (*STEP, ".dxf", ".svg")
    with stop_annotating():
        gather = "_cut" if curved else "_whole" if suffix == ".msh" else "_skin"
        found = [getattr(shape, gather)(origin) if shape.pieces else None for shape in shapes]

    def write(file: Path) -> None:
        if curved:
            models: list[Any] = [
                each and Model(each, geometry, shape.cell_size).placed(origin, planes)
                for each, shape in zip(found, shapes, strict=True)
            ]
            if suffix in STEP:
                file.write_bytes(step_file(models, unit or MILLIMETRE, thickness))
            elif suffix == ".dxf":
                dxf_and_svg.write_dxf(file, models[0], unit, given.polygons)
            else:
                dxf_and_svg.write_svg(file, models[0], given.polygons)
            return
        whole: list[Any] = [each and _with_images(each, planes) for each in found]
        writers = {
            ".stl": lambda: formats.write_stl(file, whole[0], thickness),
            ".3mf": lambda: formats.write_3mf(file, whole, thickness, unit or MILLIMETRE),
            ".msh": lambda: formats.write_msh(file, whole[0]),
            ".gds": lambda: formats.write_gds(file, whole, layout),
        }
        writers[suffix]()

    write_on_root(ranks, path, write)


def _with_images(half: Any, planes: list[tuple[Array, Array]]) -> Any:
    for plane in planes:
        if isinstance(half, Skin):
            mesh, source = mirrored(half.mesh, *plane, 0)
            half = Skin(mesh, half.at_a_wall[source], 2 * half.core)
        else:
            half = mirrored(half, *plane, 0)[0]
    return half


def _check(shapes: Sequence[Shape], suffix: str, given: Arguments) -> None:
    mesh = shapes[0].level_set.function_space().mesh()
    dim = mesh.topological_dimension
    flat = dim == mesh.geometric_dimension
    possible = [name for name, dims in FORMATS.items() if dim in dims] if flat else [".msh"]
    if suffix not in possible:
        kind = f"a {dim}D shape" + ("" if flat else " on an immersed mesh")
        raise ValueError(
            f"Cannot write {kind} to a file with the suffix {suffix!r}. "
            f"End the path in {' or '.join(possible)}."
        )
    if len(shapes) > 1 and suffix not in SEVERAL:
        raise ValueError(
            f"Only a {' or '.join(SEVERAL)} holds several materials. Write each of result.shapes "
            "to a file of its own."
        )
    if given.thickness is not None and dim != 2:
        raise ValueError("Only the plate of a 2D shape takes a thickness: leave it out.")
    for name, suffixes in TAKEN_BY.items():
        if getattr(given, name) is not None and suffix not in suffixes:
            raise ValueError(f"Only a {' or '.join(suffixes)} takes a {name}: leave it out.")
    if not any(shape.pieces for shape in shapes):
        raise ValueError(
            "The shape is empty, so there is nothing to write. result.message says why it "
            "may be; a smaller gamma often helps."
        )


def _point(origin: Any, axes: int) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        values = origin.values() if isinstance(origin, Constant) else origin
        point = np.zeros(axes) if origin is None else np.array(values, float)
        if point.shape == (axes,) and np.isfinite(point).all():
            return point
    raise ValueError(f"origin must be a point of {axes} finite coordinates, not {origin!r}.")


def _planes(mirror: Any, axes: int) -> Array:
    if mirror is None:
        return np.zeros((0, 2, axes))
    with contextlib.suppress(ValueError):
        planes = np.array(TypeAdapter(Planes).validate_python(mirror), float)
        if planes.shape[1:] == (2, axes):
            planes[:, 1] /= np.linalg.norm(planes[:, 1], axis=1, keepdims=True)
            return planes
    raise ValueError(
        f"mirror must be a list of planes (point, normal) with {axes} coordinates each, and no "
        f"normal of zero, not {mirror!r}."
    )


def _layout(given: Arguments, count: int, unit: float, grid: float) -> formats.Layout:
    def each(name: str, step: int) -> list[int]:
        value = getattr(given, name)
        found: Any = 0 if value is None else value
        if isinstance(found, numbers.Integral):
            found = [int(found) + step * k for k in range(count)]
        whole = isinstance(found, Sequence) and all(isinstance(k, numbers.Integral) for k in found)
        if not (whole and len(found) == count and all(0 <= k <= LAST_LAYER for k in found)):
            raise ValueError(
                f"{name} must be a whole number from 0 to {LAST_LAYER}, or a list with one for "
                f"each material, not {value!r}."
            )
        return list(map(int, found))

    cell = "shape" if given.cell is None else given.cell
    if not (isinstance(cell, str) and re.fullmatch(CELL_NAME, cell)):
        raise ValueError(
            f"cell must be a name of up to 32 letters, digits, _, ? or $, not {cell!r}."
        )
    return formats.Layout(unit, grid, each("layer", 1), each("datatype", 0), cell)
