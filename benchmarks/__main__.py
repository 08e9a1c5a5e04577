"""Run benchmarks and write their tables into docs/."""

import argparse
import warnings

from firedrake_htr import ConvergenceWarning

from . import kills, lens, memory, overhead, peers, scaling, stationarity, study, subproblems

BENCHMARKS = {
    "peers": peers.main,
    "starts": study.starts,
    "refinement": scaling.refinement,
    "overhead": overhead.main,
    "clarabel": subproblems.against_clarabel,
    "nonconvex": subproblems.nonconvex,
    "growth": subproblems.growth,
    "memory": memory.main,
    "stationarity": stationarity.main,
    "lens-speed": lens.speed,
    "lens": lens.paper_run,
    "study": study.main,
    "largest": scaling.largest,
    "kills": kills.main,
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
parser.add_argument("--quick", action="store_true", help="run small, and leave the docs alone")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {unknown.pop()!r}: choose from {', '.join(BENCHMARKS)}")
# Some runs are cut short or left grey on purpose, and the tables show it.
warnings.simplefilter("ignore", ConvergenceWarning)
for name in arguments.names or BENCHMARKS:
    BENCHMARKS[name](arguments.quick)
