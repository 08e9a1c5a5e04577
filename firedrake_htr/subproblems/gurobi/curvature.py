"""The L-BFGS model of j in Gurobi's terms: a diagonal matrix, and a dense one of low rank."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..interface import Subproblem

#: Up to this many nodes, a dense Hessian is cheaper than variables for its low-rank part.
DENSE_UP_TO = 400


def with_curvature(gurobi: Any, H: Any, d: Any, problem: Subproblem) -> tuple[Any, Any, list[Any]]:
    """The Hessian with j's curvature, the variables that it acts on, and what the model has gained.

    On a large mesh the low-rank part gets a variable for each of its directions. With Q an
    orthonormal basis of them and z = Qᵀd, the curvature is shift |d − Qz|² + zᵀ(shift + C)z in
    the mass inner product. That form is sparse, and Gurobi can see that it is convex.
    """
    low_rank, shift, mass = problem.low_rank, problem.shift, problem.region.mass
    H = H + scipy.sparse.diags_array(shift * mass)
    if not low_rank:
        return H, d, []
    if len(mass) <= DENSE_UP_TO:
        return H + (low_rank.vectors.T * low_rank.weights) @ low_rank.vectors, d, []

    from gurobipy import hstack

    root = np.sqrt(mass)[:, None]
    Q, R = np.linalg.qr(low_rank.vectors.T / root)
    coordinates, z = (root * Q).T, gurobi.addMVar(len(R), lb=-np.inf)
    definition = gurobi.addConstr(coordinates @ d == z)
    side, corner = -shift * coordinates, 2 * shift * np.eye(len(R)) + (R * low_rank.weights) @ R.T
    return scipy.sparse.block_array([[H, side.T], [side, corner]]), hstack((d, z)), [definition, z]
