"""Running the solver quietly, and writing tables into the docs."""

import json
import os
import re
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from firedrake import Function
from pyadjoint import MinimizationProblem

from firedrake_htr import HomotopyTrustRegionSolver, __version__
from firedrake_htr.design.feasible import FeasibleSet
from firedrake_htr.options import Options

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
OUTPUT = Path("output")


def run(rf, options=(), callback=None, **problem):
    """The result of a silent run on PETSc. Unless `finish` is given, it ends before the part."""
    options = {"verbose": False, "subproblem_solver": "petsc", **dict(options)}
    if not Options.parse(options).asks_for_the_paper:
        options.setdefault("finish", "draft")
    solver = HomotopyTrustRegionSolver(MinimizationProblem(rf, **problem), options, callback)
    solver.solve()
    return solver.result


def feasible_set(field, bounds=None, budget=None):
    """That of (lb, ub) and of a linear UFL inequality, for a peer."""
    lower, upper = (
        Function(field.space).assign(bound).dat.data_ro.copy() for bound in bounds or (0, 1)
    )
    rows, rhs, zero = np.zeros((0, len(lower))), np.zeros(0), Function(field.space)
    if budget:
        rows, rhs = (
            budget.jacobian(zero)[0].dat.data_ro[None],
            np.array([-float(budget.function(zero))]),
        )
    return FeasibleSet(field, field.mass, lower, upper, rows, rhs, np.zeros(len(rhs), bool))


def with_curvature(options):
    """The paper's options, with the default model and its own floor on the radius."""
    return {**options, "model": "lbfgs", "delta_min": None}


def solves(result):
    """Each design of the part counts with a derivative, which a few do not take."""
    counts = result.counts
    return counts["forward"] + counts["adjoint"] + 2 * counts.get("part", 0)


def time_in_j(result):
    return result.times["forward"] + result.times["adjoint"]


def peak_memory():
    """This process's peak resident memory in MiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def resident_memory():
    """This process's resident memory now, in MiB."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def in_new_process(function, *arguments, ranks=1):
    """Call a benchmark's function on fresh ranks, so that peak memory is its own."""
    module = sys.modules[function.__module__].__spec__.name
    code = (
        f"import json; from mpi4py import MPI; from {module} import {function.__name__} as f; "
        f"found = f(*{arguments!r}); MPI.COMM_WORLD.rank or print('\\n' + json.dumps(found))"
    )
    command = ["mpiexec", "--bind-to", "none", "-n", str(ranks), sys.executable, "-c", code]
    # The environment that Python started with: MPI_Init adds variables that break a nested launch.
    done = subprocess.run(
        command, cwd=ROOT, env=dict(os.environ), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def in_new_processes(function, calls):
    """The same for each tuple of arguments, as many at a time as there are cores, up to four."""
    with ThreadPoolExecutor(min(len(os.sched_getaffinity(0)), 4)) as pool:
        return list(pool.map(lambda arguments: in_new_process(function, *arguments), calls))


def publish(name, rows, quick):
    """Print a table and, after a full run, put it between its markers in docs/benchmarks.md."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}\n", flush=True)
    if quick:
        return
    block = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, table = DOCS / "benchmarks.md", f"{table}\n\n*Measured with version {__version__}.*"
    assert block.search(page.read_text()), f"{page} has no place for the table {name}"
    page.write_text(block.sub(lambda found: f"{found[1]}{table}\n{found[2]}", page.read_text()))


def picture(name, quick):
    """Where a picture goes: into the docs after a full run."""
    folder = OUTPUT if quick else DOCS / "images"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def _cell(value):
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return str(value)
