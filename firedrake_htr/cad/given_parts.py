"""The closed boundary of a part in a STEP, STL or DXF file."""

from __future__ import annotations

import codecs
import io
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ..algebra.parallel import Array, Indices
from ..geometry.bodies import DXF_UNITS, MILLIMETRE
from ..geometry.hull import components
from ..geometry.nearest import area_vectors, enclosed
from ..meshing.surface import is_closed
from .matching import read

#: As shares of a drawing's size: how far its segments are from its curves, and the widest gap
#: between two ends that meet.
SAG, JOINED = 2e-5, 1e-5
#: The entities of a DXF file that bound a part. Others, such as dimensions, are left out.
CURVES = "LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE"


def boundary_in(path: str, dim: int) -> Array:
    """The corners of its facets, which face outwards, in millimetres if the file has a unit."""
    suffix = Path(path).suffix.lower()
    if suffix in (".step", ".stp"):
        walls = [face.sheet.corners for face in read(path, dim).faces if len(face.bodies) == 1]
        return np.concatenate(walls)
    if suffix == ".stl":
        return _of_an_stl(path) if dim == 3 else _section(_of_an_stl(path))
    if suffix == ".dxf" and dim == 2:
        return _of_a_dxf(path)
    raise ValueError(
        f"start={path!r} must be a .step or an .stl, in 2D also a .dxf, or the .h5 of a Shape."
    )


def _lines_of(path: str) -> list[bytes]:
    """Without what editors add to a text file, which the formats' readers do not pass over."""
    text = Path(path).read_bytes().removeprefix(codecs.BOM_UTF8)
    return [line.rstrip() for line in text.splitlines()]


def _of_an_stl(path: str) -> Array:
    import meshio

    contents = Path(path).read_bytes()
    if b"endfacet" in contents:
        contents = b"\n".join(filter(None, _lines_of(path)))
    try:
        with tempfile.TemporaryDirectory() as folder, np.errstate(over="ignore"):
            (clean := Path(folder, "part.stl")).write_bytes(contents)
            mesh = meshio.stl.read(clean)
        corners = mesh.points[mesh.cells_dict["triangle"]].astype(float)
    except Exception as error:  # meshio has no error of its own for most damage.
        raise ValueError(f"{path} is damaged, or no STL file. Export it again.") from error
    triangles = _joined(corners, 0.01 * JOINED)
    sound = np.diff(np.sort(triangles), axis=1).all(axis=1)
    if not is_closed(triangles[sound]):
        raise ValueError(
            f"{path} is no solid: its surface has holes, or triangles that are turned over. "
            "Repair it, or export it again."
        )
    return corners[sound][:, :: 1 if enclosed(corners) > 0 else -1]


def _section(corners: Array) -> Array:
    """That of a plate, at about half its height."""
    heights = corners[..., 2] - np.interp(
        0.499, [0, 1], [corners[..., 2].min(), corners[..., 2].max()]
    )
    ends = []
    for way in (-1, 1):
        triangle, a = np.nonzero((way * heights < 0) & (way * np.roll(heights, -1, axis=1) >= 0))
        first, second = (triangle, a), (triangle, (a + 1) % 3)
        share = heights[first] / (heights[first] - heights[second])
        ends.append(corners[first] + share[:, None] * (corners[second] - corners[first]))
    return np.stack(ends, axis=1)[..., :2]


def _of_a_dxf(path: str) -> Array:
    from ezdxf import disassemble, recover
    from ezdxf.lldxf.const import DXFError
    from ezdxf.path import bbox, make_path

    try:
        drawing = recover.read(io.BytesIO(b"\n".join(_lines_of(path))))[0]
    except DXFError as error:
        raise ValueError(f"{path} is damaged, or no DXF file. Export it again.") from error
    hidden = {x.dxf.name for x in drawing.layers if x.is_off() or x.is_frozen()}
    entities = drawing.modelspace().query(" ".join([*CURVES, "INSERT"]))
    curves = [
        make_path(entity)
        for entity in disassemble.recursive_decompose(entities)
        if entity.dxftype() in CURVES and entity.dxf.layer not in hidden
    ]
    if not (curves := [curve for curve in curves if len(curve)]):
        raise ValueError(f"{path} has no outline. Export the part's curves into its model space.")
    sag = SAG * bbox(curves).size.magnitude
    lines = [np.array([x.xyz[:2] for x in curve.flattening(sag, 2)]) for curve in curves]
    segments = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in lines])
    ends = np.sort(_joined(segments, JOINED), axis=1)
    once = np.unique(ends, axis=0, return_index=True)[1]
    once = once[ends[once, 0] != ends[once, 1]]
    if (loose := np.bincount(ends[once].ravel()) % 2 == 1).any():
        x, y = segments[np.nonzero(_joined(segments, JOINED) == loose.argmax())][0]
        raise ValueError(
            f"{path} has an outline that is open at ({x:.6g}, {y:.6g}). Close it, and hide or "
            "delete the lines that are not the part's."
        )
    return _facing_outwards(segments[once]) * DXF_UNITS.get(drawing.units, MILLIMETRE) / MILLIMETRE


def _joined(corners: Array, share: float) -> Indices:
    """A number for each corner, the same for those that are within this share of the size."""
    points = corners.reshape(-1, corners.shape[2])
    reach = share * np.linalg.norm(np.ptp(points, axis=0))
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    return components(pairs[:, 0], pairs[:, 1], len(points)).reshape(corners.shape[:2])


def _facing_outwards(segments: Array) -> Array:
    """A point is inside if a ray from it crosses an odd number of them."""
    turned, (a, b) = np.zeros(len(segments), bool), segments.swapaxes(0, 1) @ [1, 1j]
    for k, normal in enumerate(area_vectors(segments) @ [1, 1j]):
        start, end = ((z - (0.47 * a[k] + 0.53 * b[k])) / normal for z in (a, b))
        crosses = ((start.imag > 0) != (end.imag > 0)) & (np.arange(len(a)) != k)
        start, end = start[crosses], end[crosses]
        turned[k] = ((start.conj() * end).imag * (end - start).imag > 0).sum() % 2
    return np.where(turned[:, None, None], segments[:, ::-1], segments)
