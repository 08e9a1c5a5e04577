"""Binary PDE-constrained design for Firedrake.

Importing this package registers the method "HomotopyTR" with pyadjoint's `minimize`, and has notes
taken of all that is taped from then on. The names below, `firedrake_htr.plot` and
`firedrake_htr.problems` are public; the other modules are not.
"""

from . import versions  # noqa: F401  Before anything that an older Firedrake would fail in.

# isort: split
from pyadjoint.optimization.optimization import optimization_algorithms_dict as _methods

from .adaptive import minimize_adaptive
from .cad.step_mesh import mesh_from_step
from .levelset.phase_field import C0
from .limits import AtLeast, AtMost
from .peaks import peak
from .records import ConvergenceWarning, Iteration, Level, Status
from .result import Result, result_of
from .shape import Shape
from .solver import HomotopyTrustRegionSolver
from .solver import homotopy_tr as _homotopy_tr
from .tape.internals.hooks import install as _take_notes

__version__ = "0.4.0"

__all__ = [
    "C0",
    "AtLeast",
    "AtMost",
    "ConvergenceWarning",
    "HomotopyTrustRegionSolver",
    "Iteration",
    "Level",
    "Result",
    "Shape",
    "Status",
    "mesh_from_step",
    "minimize_adaptive",
    "peak",
    "result_of",
]

_methods["HomotopyTR"] = ("A homotopy trust-region method for binary controls.", _homotopy_tr)
_take_notes()
