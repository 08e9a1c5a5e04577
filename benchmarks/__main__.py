"""Run benchmarks and write their tables into docs/."""

import argparse
import importlib
import sys
import warnings

BENCHMARKS = {
    "suite": "suite.main",
    "field": "field.main",
    "sizes": "sizes.main",
    "photonics": "photonics.main",
    "rules": "rules.main",
    "overhang": "rules.against_pymoto",
    "built-limits": "built_limits.main",
    "by-hand": "by_hand.main",
    "cantilever-3d": "cantilever_3d.main",
    "cantilever-large": "cantilever_3d.large",
    "limits": "limits.main",
    "inverse": "inverse.main",
    "inverse-starts": "inverse.starts",
    "laws": "inverse.laws",
    "tomography": "tomography.simulated",
    "challenge": "tomography.measured",
    "disc": "accuracy.disc",
    "balls": "accuracy.balls",
    "adaptive": "adaptive.main",
    "adaptive-speed": "adaptive.speed",
    "nodes": "adaptive.nodes",
    "verified": "adaptive.verified",
    "thin": "adaptive.thin",
    "showpiece": "adaptive.showpiece",
    "peers": "peers.main",
    "starts": "study.starts",
    "refinement": "scaling.refinement",
    "clarabel": "subproblems.against_clarabel",
    "nonconvex": "subproblems.nonconvex",
    "growth": "subproblems.growth",
    "memory": "memory.main",
    "stationarity": "stationarity.main",
    "lens-speed": "lens.speed",
    "lens": "lens.paper_run",
    "study": "study.main",
    "tenfold": "scaling.tenfold",
    "finishing": "scaling.finishing",
    "kills": "kills.main",
    "pictures": "pictures.main",
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
parser.add_argument("--quick", action="store_true", help="run small, and leave the docs alone")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {unknown.pop()!r}: choose from {', '.join(BENCHMARKS)}")
del sys.argv[1:]  # PETSc, imported below, would take these for its own options.

# Some runs are cut short or left grey on purpose.
warnings.filterwarnings("ignore", "HomotopyTR did not converge")
for name in arguments.names or BENCHMARKS:
    module, function = BENCHMARKS[name].split(".")
    getattr(importlib.import_module(f"benchmarks.{module}"), function)(arguments.quick)
