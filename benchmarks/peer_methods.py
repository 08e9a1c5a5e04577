"""Other optimisers on the same phase-field objective, one level of ε at a time."""

import contextlib

import numpy as np
import scipy.optimize
from firedrake import Function
from petsc4py import PETSc
from pyadjoint import set_working_tape

from firedrake_htr import C0

#: A peer leaves a level when this many iterations together gain less than our own threshold.
WINDOW = 3
MOST = 1000


class Enough(Exception):
    """The level's stopping rule holds."""


class PhaseFieldObjective:
    """j + γE_ε, scaled so that a gradient's typical entry is one. A point is solved only once."""

    def __init__(self, rf, feasible, gamma, tol):
        self.rf, self.feasible, self.field = rf, feasible, feasible.field
        self.gamma, self.tol = gamma, tol
        self.solves, self._at, self._dj = 0, None, None
        self._w = Function(self.field.space)

    def begin_level(self, w, eps):
        self.eps, self.unit, self._values, self._best = eps, 1.0, [], (np.inf, w)
        self.unit = np.abs(self.gradient(w)).mean()

    def j(self, w):
        if self._at is None or not np.array_equal(w, self._at):
            self._w.dat.data_wo[:] = self._at = np.array(w)
            with set_working_tape(self.rf.tape):
                self._j, self._dj = float(self.rf(self._w)), None
            self.solves += 1
        return self._j

    def value(self, w):
        return (self.j(w) + self.gamma * self.field.energy(w, self.eps)) / self.unit

    def gradient(self, w):
        self.j(w)
        if self._dj is None:
            self._dj = self.rf.derivative().dat.data_ro.copy()
            self.solves += 1
        return (self._dj + self.gamma * self.field.energy_derivative(w, self.eps)) / self.unit

    def settled(self, w, value):
        """Record an iterate, and apply the threshold of `tol` that HomotopyTR uses."""
        field = self.field
        self._values.append(value * self.unit)
        window = self._values[-WINDOW - 1 :]
        least = 0.1 * C0 * field.length ** (field.dim - 1)
        threshold = self.tol * self.gamma * max(field.interface(w), least)
        return len(window) > WINDOW and np.ptp(window) <= threshold


def lbfgsb(objective, w):
    def watch(intermediate_result):
        if objective.settled(intermediate_result.x, intermediate_result.fun):
            raise StopIteration

    return scipy.optimize.minimize(
        objective.value,
        w,
        jac=objective.gradient,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(objective.feasible.lower, objective.feasible.upper),
        callback=watch,
        options={"ftol": 0, "gtol": 1e-9, "maxiter": MOST},
    ).x


def tao(objective, w):
    def both(_, x, gradient):
        gradient.array[:] = objective.gradient(x.array_r)
        return objective.value(x.array_r)

    def watch(solver):
        if objective.settled(solver.getSolution().array_r, solver.getObjectiveValue()):
            solver.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    x, lower, upper = (
        PETSc.Vec().createWithArray(values.copy(), comm=PETSc.COMM_SELF)
        for values in (w, objective.feasible.lower, objective.feasible.upper)
    )
    solver = PETSc.TAO().create(PETSc.COMM_SELF)
    solver.setType("bqnls")
    solver.setObjectiveGradient(both, x.duplicate())
    solver.setVariableBounds(lower, upper)
    solver.setTolerances(1e-9, 0, 0)
    solver.setMaximumIterations(MOST)
    solver.setMonitor(watch)
    solver.solve(x)
    return x.array_r.copy()


def mma(objective, w):
    import nlopt

    feasible, best = objective.feasible, [np.inf, w]
    (row,), (rhs,) = feasible.rows, feasible.rhs
    size = np.abs(row).mean()

    def both(x, gradient):
        gradient[:] = objective.gradient(x)
        value = objective.value(x)
        if value < best[0] and row @ x - rhs >= -1e-6 * size * len(x):
            best[:] = value, x.copy()
            if objective.settled(x, value):
                raise Enough
        return value

    def shortfall(x, gradient):
        gradient[:] = -row / size
        return float(rhs - row @ x) / size

    solver = nlopt.opt(nlopt.LD_MMA, len(w))
    solver.set_min_objective(both)
    solver.add_inequality_constraint(shortfall, 1e-8)
    solver.set_lower_bounds(feasible.lower)
    solver.set_upper_bounds(feasible.upper)
    solver.set_xtol_abs(1e-6)
    solver.set_maxeval(MOST)
    with contextlib.suppress(Enough, nlopt.RoundoffLimited):
        solver.optimize(np.clip(w, feasible.lower, feasible.upper))
    return best[1]


def ipopt(objective, w):
    import ipyopt

    feasible, n, latest = objective.feasible, len(w), [w]
    (row,), (rhs,) = feasible.rows, feasible.rhs
    size = np.abs(row).mean()

    def gradient(x, out):
        latest[0], out[:] = x.copy(), objective.gradient(x)

    def watch(_mode, _count, value, infeasibility, *_):
        return not (objective.settled(latest[0], value) and infeasibility < 1e-6 * n)

    problem = ipyopt.Problem(
        n,
        feasible.lower,
        feasible.upper,
        1,
        np.array([rhs / size]),
        np.array([2e19]),
        (np.zeros(n, int), np.arange(n)),
        (np.zeros(0, int), np.zeros(0, int)),
        objective.value,
        gradient,
        lambda x, out: out.fill(row @ x / size),
        lambda x, out: np.copyto(out, row / size),
        intermediate_callback=watch,
        ipopt_options={
            "print_level": 0,
            "sb": "yes",
            "max_iter": MOST,
            "bound_relax_factor": 0.0,
            "hessian_approximation": "limited-memory",
            "limited_memory_max_history": 10,
            "bound_push": 1e-3,
            "bound_frac": 1e-3,
            "nlp_scaling_method": "none",
        },
    )
    return problem.solve(w.copy())[0]


UNCONSTRAINED = {"L-BFGS-B": lbfgsb, "TAO BQNLS": tao}
CONSTRAINED = {"NLopt MMA": mma, "IPOPT": ipopt}
