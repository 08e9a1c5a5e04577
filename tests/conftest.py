import sys
from pathlib import Path

import pytest
from mpi4py import MPI
from pyadjoint import annotate_tape, pause_annotation, set_working_tape

sys.path.insert(0, str(Path(__file__).parent.parent))  # The tests use parts of benchmarks/.


@pytest.fixture(autouse=True)
def clean_tape():
    """Each test has a tape of its own, and must leave annotation off."""
    with set_working_tape():
        yield
    left_on = annotate_tape()
    pause_annotation()
    assert not left_on


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
