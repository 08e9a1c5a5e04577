"""The subproblem as a Gurobi model. Its unknown is the step d, with one variable for each node.

    minimise    linear·d + ½ dᵀHd
    subject to  lower ≤ d ≤ upper,   rows·d ≥ rhs (or = rhs),   size(d) ≤ radius

H is γεK in the convex subproblem, and γεK − (2γ/ε)M in the non-convex one. With the lumped mass
m, the size is Σ mᵢdᵢ² or Σ mᵢ|dᵢ|. `curvature.py` adds the L-BFGS model of j, if there is one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..interface import Region, Subproblem
from .curvature import with_curvature


class Model:
    """One Gurobi model, which is updated from one subproblem to the next."""

    def __init__(self, gurobi: Any, nodes: int, norm: str) -> None:
        self.gurobi, self._norm = gurobi, norm
        self.d = gurobi.addMVar(nodes, lb=-np.inf)
        if norm == "l1":
            self._magnitude = gurobi.addMVar(nodes)
            gurobi.addConstr(self._magnitude >= self.d)
            gurobi.addConstr(self._magnitude >= -self.d)
        #: The parts that belong to the present subproblem alone.
        self._passing: list[Any] = []

    def pose(self, problem: Subproblem, K: Any, M: Any, convex: bool) -> None:
        """All but the trust region. K and M are the stiffness and the mass matrix, from SciPy."""
        gurobi, region, d = self.gurobi, problem.region, self.d
        for part in self._passing:
            gurobi.remove(part)
        d.LB, d.UB = region.lower, region.upper
        senses = np.where(region.equality, "=", ">")
        self.rows = gurobi.addMConstr(region.rows, d, senses, region.rhs)

        H = problem.stiffness * K if convex else problem.stiffness * K - problem.well * M
        H, x, added = with_curvature(gurobi, H, d, problem)
        gurobi.setMObjective(scipy.sparse.csr_array(0.5 * H), problem.linear, 0.0, x, x, d)
        self._passing = [self.rows, *added]

    def add_trust_region(self, region: Region) -> None:
        # Gurobi's tolerances are absolute, so a small radius is scaled up to one.
        self._unit = min(region.radius, 1.0)
        weights, radius = region.mass / self._unit, region.radius / self._unit
        if self._norm == "l2":
            ball = scipy.sparse.diags_array(weights, format="csr")
            self._ball = self.gurobi.addMQConstr(ball, None, "<", radius, self.d, self.d)
        else:
            self._ball = self.gurobi.addConstr(weights @ self._magnitude <= radius)
        self._passing.append(self._ball)

    def trust_region_multiplier(self) -> float:
        return -float(self._ball.QCPi if self._norm == "l2" else self._ball.Pi) / self._unit
