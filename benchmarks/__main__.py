"""Run benchmarks and write their tables into docs/benchmarks.md."""

import argparse
import importlib
import os
import sys
import warnings

#: For each command, the functions of `studies/` that it calls.
BENCHMARKS = {
    "part": ["part.main", "part.limits"],
    "suite": ["suite.main"],
    "field": ["field.main", "limits.main"],
    "manufacture": ["sizes.main", "photonics.main", "rules.main", "rules.against_pymoto"],
    "inverse": ["inverse.main", "tomography.main"],
    "speed": ["by_hand.main", "cantilever_3d.main", "cantilever_3d.large", "ratios.main"],
    "scaling": ["scaling.tenfold", "memory.main"],
    "study": ["study.main"],
    "lens": ["lens.paper_run"],
    "pictures": ["pictures.main", "pictures.demos"],
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
names = f"any of {', '.join(BENCHMARKS)}, and by default all; or else ge-bracket PATH"
parser.add_argument("names", nargs="*", help=names)
parser.add_argument("--quick", action="store_true", help="run small, and leave the docs alone")
arguments = parser.parse_args()
if arguments.names[:1] == ["ge-bracket"]:
    if len(arguments.names) != 2 or not os.path.isfile(arguments.names[1]):
        parser.error("ge-bracket takes the path of its design space: see demos/ge_bracket.py")
    del sys.argv[1:]
    study = importlib.import_module("benchmarks.studies.ge_bracket")
    sys.exit(study.main(os.path.abspath(arguments.names[1]), arguments.quick))
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {unknown.pop()!r}: choose from {', '.join(BENCHMARKS)}")
del sys.argv[1:]  # PETSc, imported below, would take these for its own options.

# Some runs are cut short or left grey on purpose.
warnings.filterwarnings("ignore", "HomotopyTR did not converge")
for name in arguments.names or BENCHMARKS:
    for module, function in (each.split(".") for each in BENCHMARKS[name]):
        getattr(importlib.import_module(f"benchmarks.studies.{module}"), function)(arguments.quick)
