"""Designs under the rules of a process, on unstructured meshes, and pyMOTO's overhang filter."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure

from firedrake_htr.tape.recording import own_tape

from ..common import picture, publish, run, solves
from ..judges import inspection
from ..judges.as_built import on_its_fitted_mesh
from ..judges.ruler import image
from ..peers import pymoto_peer
from ..problems.structures import PROBLEMS
from ..problems.suite import SUITE

HEAT_SINK, BEAM = replace(PROBLEMS["Heat sink"], n=40), PROBLEMS["MBB beam"]
SOLID = replace(SUITE["Cantilever in 3D"], n=10, quadrilateral=False)
#: For each case: the problem, the options, and the share of an image that breaks them.
CASES = {
    "Beam, `mirror`": (
        BEAM,
        {"mirror": [((0, 0.5), (0, 1))]},
        lambda image: inspection.difference(image, image[:, ::-1]),
    ),
    "Beam, `overhang`": (
        BEAM,
        {"overhang": ((0, 1), 45)},
        lambda image: inspection.unsupported(image, 1, 50),
    ),
    "Heat sink, `rotation`": (
        HEAT_SINK,
        {"rotation": (4, (0.5, 0.5))},
        lambda image: inspection.difference(image, np.rot90(image)),
    ),
    "Heat sink, `draw`": (HEAT_SINK, {"draw": (0, 1)}, lambda image: inspection.undercut(image, 1)),
    "3D cantilever, `extrude`": (
        SOLID,
        {"extrude": (0, 0, 1)},
        lambda image: inspection.off_the_middle_section(image, 2),
    ),
    "3D cantilever, `draw` both ways": (
        SOLID,
        {"draw": [(0, 0, 1), (0, 0, -1)]},
        lambda image: inspection.trapped(image, 2),
    ),
    "3D cantilever, `overhang`": (
        SOLID,
        {"overhang": ((0, 0, 1), 45)},
        lambda image: inspection.unsupported(image, 2, 50, depth=2),
    ),
}


def shaken(problem):
    """A mesh of simplices whose inner nodes are moved at random, by up to a fifth of a cell."""
    mesh = replace(problem, quadrilateral=False).mesh(problem.n)
    x, cell = mesh.coordinates.dat.data, problem.height / problem.n
    inner = (x > 1e-9) & (x < x.max(axis=0) - 1e-9)
    x += inner * np.random.default_rng(0).uniform(-0.2, 0.2, x.shape) * cell
    return mesh


def designed(problem, options):
    with own_tape():
        posed = problem.build(shaken(problem))
    result = run(
        posed.reduced_functional, options, bounds=posed.bounds, constraints=posed.constraints
    )
    pixel = problem.height / problem.n / (4 if problem.depth else 6)
    shape = result.shape
    return result, on_its_fitted_mesh(problem, shape), inspection.photograph(shape.level_set, pixel)


def against_pymoto(quick):
    """Both on the same squares, and judged on cells that are six times as fine."""
    problem, rows = replace(BEAM, n=20) if quick else BEAM, []
    cells = fd.FunctionSpace(problem.mesh(6 * problem.n), "DG", 0)
    centres = fd.Function(fd.VectorFunctionSpace(cells.mesh(), "DG", 0))
    centres.interpolate(cells.mesh().coordinates)
    places = tuple((6 * problem.n * centres.dat.data_ro).astype(int).T)

    def row(method, values, count):
        solid, w = values > np.quantile(values, 1 - problem.budget), fd.Function(cells)
        w.dat.data_wo[:] = solid[places]
        loose = inspection.unsupported(1.0 * solid, 1, 50)
        return {
            "Method": method,
            "Built j": float(problem.j(w)),
            "Unsupported": f"{loose:.2%}",
            "Designs": count,
        }

    for name, options in (("free", {}), ("printed", CASES["Beam, `overhang`"][1])):
        posed = problem.taped()
        result = run(posed.rf, options, **posed.limits)
        values = image(result.shape.level_set, 1 / 6 / problem.n)
        rows.append(row(f"**HomotopyTR**, {name}", values, result.counts["forward"]))
    domain, *conditions = pymoto_peer.mbb_beam(problem.n)
    for radius in (2, 3, 4):
        density, count = pymoto_peer.least_compliance(domain, *conditions, 0.5, radius, 2e-3, True)
        coarse = pymoto_peer.as_an_image(domain, density)
        values = scipy.ndimage.zoom(coarse, 6, order=1, mode="nearest", grid_mode=True)
        rows.append(row(f"pyMOTO, printed, radius {radius}", values, count))
    publish("overhang", rows, quick)


def main(quick):
    rows, free, figure = [], {}, Figure(figsize=(10, 4.2), layout="constrained")
    panels = iter(figure.subplots(2, 2, width_ratios=(3, 1)).T.ravel())
    for name, (problem, options, breach) in list(CASES.items())[: 1 if quick else None]:
        if problem not in free:
            free[problem] = designed(problem, {})
        result, j, photograph = designed(problem, options)
        free_result, free_j, free_photograph = free[problem]
        rows.append(
            {"Case": name, "Status": result.status, "Breach": f"{breach(photograph):.2%}"}
            | {"The free design's": f"{breach(free_photograph):.1%}", "Built j / free": j / free_j}
            | {"PDE solves / free": solves(result) / solves(free_result)}
            | {"Time / free": result.times["total"] / free_result.times["total"]}
        )
        print(rows[-1], flush=True)
        if not problem.depth:
            axes = next(panels)
            axes.imshow(photograph.T, origin="lower", cmap="Greys")
            axes.set(title=name.partition("`")[2].rstrip("`"), xticks=[], yticks=[])
    figure.savefig(picture("rules.png", quick), dpi=80)
    publish("rules", rows, quick)
