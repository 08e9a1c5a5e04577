"""Calls into `occ`, each in a process of its own.

Firedrake imports Netgen wherever that is installed, and Netgen's OpenCASCADE then takes the place
of OCP's, which gives wrong results in silence. A crash of either stays in that process too.
"""

from __future__ import annotations

import importlib
import importlib.util
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

#: It enters the package without its `__init__`, which imports Firedrake.
START = """
import sys, types
sys.modules["firedrake_htr"] = package = types.ModuleType("firedrake_htr")
package.__path__ = [sys.argv[1]]
from firedrake_htr.geometry.worker import serve
serve(sys.argv[2])
"""


def call(function: str, *arguments: Any) -> Any:
    """The result of a function such as "reading.read". Its ValueError is raised here."""
    if not all(map(importlib.util.find_spec, ("OCP", "netgen"))):
        raise ImportError("STEP files need the extra cad: pip install 'firedrake_htr[cad]'")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call").write_bytes(pickle.dumps((function, arguments)))
        command = [
            sys.executable,
            "-P",
            "-Xfaulthandler",
            "-c",
            START,
            str(Path(__file__).parents[1]),
            folder,
        ]
        ended = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
        if ended.returncode:
            why = ended.stderr.decode(errors="replace").strip()[-2000:]
            raise RuntimeError(f"The CAD kernel ended with the code {ended.returncode}.\n{why}")
        result = pickle.loads(Path(folder, "result").read_bytes())
    if isinstance(result, ValueError):
        raise result
    return result


def serve(folder: str) -> None:
    function, arguments = pickle.loads(Path(folder, "call").read_bytes())
    module, name = f"{__package__}.occ.{function}".rsplit(".", 1)
    try:
        result = getattr(importlib.import_module(module), name)(*arguments)
    except ValueError as error:
        result = error
    Path(folder, "result").write_bytes(pickle.dumps(result))
