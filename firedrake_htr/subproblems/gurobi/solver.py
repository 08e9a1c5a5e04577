"""The subproblem solver on Gurobi. The problem is gathered, and the first rank solves it."""

from __future__ import annotations

import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import scipy.sparse

from ...algebra.matrices import LowRank, Matrix
from ...algebra.parallel import Array
from ..interface import Step, Subproblem, SubproblemError, SubproblemSolver
from .licence import imported, licensed_model
from .model import Model

#: The barrier method's tolerances, from the tightest it reaches to the loosest that we accept.
TOLERANCES = (1e-10, 1e-8, 1e-6)
#: The seconds for a convex solve of up to 10,000 nodes, after which Gurobi counts as stalled.
CONVEX_LIMIT = 60.0


class GurobiSolver(SubproblemSolver):
    """Keeps one Gurobi model, and updates it from one subproblem to the next."""

    name = "gurobi"

    def __init__(self, template: Subproblem, gap: float = 0.01, time_limit: float = 10.0) -> None:
        """Check the licence for problems like `template`."""
        region = template.region
        ranks = self._ranks = region.ranks
        nodes = template.K.mat.getSize()[0]
        M = template.M.gathered()
        self._K: Matrix | None = None
        self._session = ranks.on_root(lambda: _Session(nodes, region.norm, gap, time_limit))
        if self._session:
            self._session.M = M

    def close(self) -> None:
        if self._session:
            self._session.close()
        self._session = None

    def _convex(self, problem: Subproblem, guess: Step | None) -> Step:
        step = self._solve(problem, None)
        return replace(step, value=problem.convex_value(step.d))

    def _nonconvex(self, problem: Subproblem, start: Step) -> Step:
        step = self._solve(problem, start)
        return replace(start, d=step.d, value=problem.value(step.d), bound=step.bound)

    def _solve(self, problem: Subproblem, start: Step | None) -> Step:
        region, ranks, session = problem.region, self._ranks, self._session
        if problem.K is not self._K:
            self._K, K = problem.K, problem.K.gathered()
            if session:
                session.K = K
        gather, low_rank = ranks.gather, problem.low_rank
        whole = replace(
            problem,
            region=replace(
                region,
                lower=gather(region.lower),
                upper=gather(region.upper),
                mass=gather(region.mass),
                rows=gather(region.rows),
            ),
            linear=gather(problem.linear),
            low_rank=low_rank and LowRank(gather(low_rank.vectors), low_rank.weights),
        )
        first = None if start is None else gather(start.d)
        step = ranks.on_root(lambda: session.solve(whole, first) if session else None)
        d = region.tidy(ranks.scatter(step.d if step else None, len(problem.linear)), 1e-7)
        if not region.contains(d):
            if start is None:
                raise SubproblemError(
                    'Gurobi returned a step outside the constraints. Set subproblem_solver="petsc".'
                )
            d = start.d  # A barrier iterate, cut short by the time limit, need not be feasible.
        return replace(ranks.comm.bcast(step and replace(step, d=step.d[:0])), d=d)


class _Session:
    """The first rank's part: it holds the licence, and runs Gurobi on the gathered problem."""

    K: scipy.sparse.csr_array
    M: scipy.sparse.csr_array

    def __init__(self, nodes: int, norm: str, gap: float, time_limit: float) -> None:
        self.gp, self.gap, self.time_limit = imported(), gap, time_limit
        self.convex_limit = CONVEX_LIMIT * max(1, nodes / 10_000) ** 1.5
        with ExitStack() as held:  # Whatever fails here, the licence is released.
            variables = nodes * (2 if norm == "l1" else 1)
            self.env, gurobi = held.enter_context(licensed_model(variables))
            if gurobi.Params.Threads <= 0:
                # Its threads spin while they wait: 30 times slower beside a busy MPI rank.
                gurobi.Params.Threads = 1
            gurobi.Params.FeasibilityTol = gurobi.Params.OptimalityTol = 1e-9
            self.model, self._program = gurobi, Model(gurobi, nodes, norm)
            self._held = held.pop_all()

    def close(self) -> None:
        self._held.close()

    def solve(self, problem: Subproblem, start: Array | None) -> Step:
        """Solve the convex problem or, given a feasible start, the non-convex one."""
        try:
            self._program.pose(problem, self.K, self.M, convex=start is None)
            if start is None and (step := self._local(relaxed=True)):
                # Without the ball it is a plain QP, which is much faster and more accurate.
                size = np.abs(step.d) if problem.region.norm == "l1" else step.d**2
                if problem.region.mass @ size <= problem.region.radius:
                    return step
            self._program.add_trust_region(problem.region)
            step = self._local(relaxed=False) if start is None else self._global(problem, start)
            if step is None:
                raise self._refusal()
            return step
        except (self.gp.GurobiError, MemoryError) as error:
            raise SubproblemError(
                f'Gurobi failed on a subproblem: {error}. Set subproblem_solver="petsc".'
            ) from error

    def _optimise(self) -> None:
        """Solve in Gurobi's own thread: its `optimize` would take Ctrl-C for itself."""
        model, pause = self.model, 5e-5
        model.optimizeAsync()
        try:
            while model.Status == self.gp.GRB.INPROGRESS:
                time.sleep(pause := min(1.2 * pause, 0.02))
        except BaseException:
            model.terminate()
            raise
        finally:
            model.sync()

    def _local(self, relaxed: bool) -> Step | None:
        model, parameters = self.model, self.model.Params
        parameters.NonConvex, parameters.Method, parameters.TimeLimit = 0, 2, self.convex_limit
        parameters.QCPDual = 1
        for tolerance in TOLERANCES:
            parameters.BarConvTol, parameters.BarQCPConvTol = 1e-2 * tolerance, tolerance
            model.reset()
            self._optimise()
            if model.Status == self.gp.GRB.OPTIMAL:
                break
            if model.Status == self.gp.GRB.TIME_LIMIT:
                raise self._refusal()
        else:
            return None
        try:
            ball = 0.0 if relaxed else self._program.trust_region_multiplier()
            multipliers = np.array(self._program.rows.Pi, dtype=float)
        except (self.gp.GurobiError, AttributeError):  # An optimum can come without duals.
            ball, multipliers = np.nan, np.full(self._program.rows.shape, np.nan)
        return Step(np.array(self._program.d.X), np.nan, ball, multipliers)

    def _global(self, problem: Subproblem, start: Array) -> Step | None:
        model, parameters, status = self.model, self.model.Params, self.gp.GRB
        parameters.NonConvex, parameters.Method, parameters.QCPDual = 2, -1, 0
        parameters.TimeLimit, parameters.MIPGap = self.time_limit, self.gap
        parameters.BarConvTol = parameters.BarQCPConvTol = 1e-8
        model.reset()
        self._program.d.Start = start
        self._optimise()
        if model.Status not in (status.OPTIMAL, status.TIME_LIMIT):
            return None
        try:
            bound = model.ObjBound
        except (self.gp.GurobiError, AttributeError):  # Gurobi found the problem convex.
            bound = model.ObjVal if model.Status == status.OPTIMAL else -np.inf
        d = np.array(self._program.d.X) if model.SolCount else start
        return Step(d, np.nan, 0.0, problem.region.rhs, bound if bound > -1e30 else None)

    def _refusal(self) -> SubproblemError:
        status = self.gp.GRB.Status
        names = {getattr(status, name): name for name in dir(status) if name.isupper()}
        return SubproblemError(
            f"Gurobi ended a subproblem with status {names[self.model.Status]}. "
            'Set subproblem_solver="petsc".'
        )
