import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from firedrake import PETSc
from mpi4py import MPI
from pyadjoint import annotate_tape, pause_annotation, set_working_tape

from firedrake_htr.algebra.parallel import agree_on_names

# Else PETSc warns of pytest's flags as unused options of its own.
PETSc.Options().setValue("options_left", False)
# Scotch's threads would change partitions and orderings, and so rounding, from run to run.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
# A shell starts its background jobs deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.path.insert(0, str(Path(__file__).parent.parent))  # The tests use parts of benchmarks/.

# MPI has started by now. What it added to the environment would break the jobs that tests launch.
# A child process sees those variables, and `os.environ` has only the user's.
for entry in os.fsdecode(subprocess.check_output(["env", "-0"])).split("\0"):
    if (name := entry.partition("=")[0]) and name not in os.environ:
        os.unsetenv(name)


@pytest.fixture(autouse=True)
def clean_tape():
    """Each test has a tape of its own, and must leave annotation off."""
    with set_working_tape():
        yield
    agree_on_names(MPI.COMM_WORLD)
    left_on = annotate_tape()
    pause_annotation()
    assert not left_on


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
