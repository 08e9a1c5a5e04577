"""The demos' problems, so that what is measured is what the docs show."""

import importlib
import os
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from firedrake import BoxMesh
from pyadjoint import set_working_tape

from firedrake_htr.tape.recording import own_tape

DEMOS = Path(__file__).parents[2] / "demos"


def imported(name):
    """A demo that does nothing on import, or a module beside the demos."""
    with patch.object(sys, "path", [str(DEMOS), *sys.path]):
        return importlib.import_module(name)


def set_up(name, n=None):
    """The variables of a demo just before it optimises, on a tape of their own."""
    source = (DEMOS / f"{name}.py").read_text().partition("\ndesign = ")[0]
    variables = {}
    with patch.dict(os.environ, {"DEMO_N": str(n)} if n else {}), set_working_tape():
        exec(compile(source, name, "exec"), variables)
    bounds = (variables["pad"], 1) if "pad" in variables else None
    return SimpleNamespace(**variables, bounds=bounds)


def cantilever_3d(n, solver_parameters=None):
    """The demo's problem on hexahedra, with its own solver unless another is given."""
    source = (DEMOS / "cantilever_3d.py").read_text().partition("\nif refinements")[0]
    exec(compile(source, "cantilever_3d", "exec"), variables := {})
    variables["MULTIGRID"] = solver_parameters or variables["MULTIGRID"]
    with own_tape():
        return variables["build"](BoxMesh(2 * n, n, n, 2, 1, 1, hexahedral=True))
