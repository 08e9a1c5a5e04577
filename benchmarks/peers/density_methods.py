"""What the field uses: density methods with a Helmholtz filter, on our tape and its fast replay."""

from unittest import mock

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from pyadjoint import set_working_tape
from scipy.special import expit, logit

from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.tape.fast.replay import FastReplay

#: The relative difference from pyadjoint's replay that the fast one may show.
TOLERANCE = 1e-6


class Filtered:
    """j of a filtered density. `radius` is that of the equivalent cone filter, in cells."""

    def __init__(self, problem, taped, radius):
        self.rf, self.solves, self._fast = taped.rf, 0, FastReplay()
        space = self.rf.controls[0].function_space()
        field = self.field = PhaseField.of(space)
        self.lower, self.upper = (bound.dat.data_ro for bound in taped.limits["bounds"])
        self.free, self.mass = self.lower < self.upper, field.mass
        self.budget = problem.budget * field.volume
        cell = np.diff(np.unique(space.mesh().coordinates.dat.data_ro[:, 1].round(9)))[0]
        matrix = (radius * cell) ** 2 / 12 * field.K.gathered() + scipy.sparse.diags(self.mass)
        self._solve = scipy.sparse.linalg.factorized(matrix.tocsc())

    def smooth(self, x):
        """The filter, which is its own adjoint in the lumped-mass inner product."""
        return self._solve(self.mass * x)

    def fixed(self, x):
        return np.clip(x, self.lower, self.upper)

    def project(self, x, beta):
        """The filtered density after a tanh projection, and that one's slope."""
        t = np.tanh(beta * (self.smooth(x) - 0.5))
        scale = 2 * np.tanh(beta / 2)
        return self.fixed(0.5 + t / scale), self.free * beta * (1 - t**2) / scale

    def value(self, w):
        self.solves += 1
        with set_working_tape(self.rf.tape), self._fast.of(self.rf.tape, TOLERANCE, forward=True):
            return float(self.rf(self.field.function(w)))

    def gradient(self):
        self.solves += 1
        with set_working_tape(self.rf.tape), self._fast.of(self.rf.tape, TOLERANCE, forward=False):
            return self.free * self.rf.derivative().dat.data_ro / self.mass


def simp(filtered, tol):
    """Optimality criteria, with a tanh projection whose β doubles from 1 to 32.

    β doubles once j changes by less than `tol` of itself twice in a row, or after 40 steps.
    """
    f = filtered
    x = f.fixed(np.full_like(f.mass, f.budget / f.mass.sum()))
    for beta in (1, 2, 4, 8, 16, 32):
        values = []
        while len(values) < 40:
            w, slope = f.project(x, beta)
            values.append(f.value(w))
            gradient = f.gradient()
            gain = -f.smooth(slope * gradient)
            # A mechanism's gains have either sign, and need the usual stronger damping.
            power, move = (0.3, 0.1) if gradient.max() > 1e-3 * -gradient.min() else (0.5, 0.2)
            move = min(move, 0.2 / beta)  # A steep projection would else make it oscillate.
            ratio = np.maximum(gain, 1e-10 * gain.max()) / np.maximum(f.smooth(slope), 1e-30)

            def update(log_price, x=x, ratio=ratio, power=power, move=move):
                new = np.maximum(x, 1e-3) * (ratio / np.exp(log_price)) ** power
                return f.fixed(np.clip(new, x - move, x + move))

            def excess(log_price, beta=beta, update=update):
                return f.mass @ f.project(update(log_price), beta)[0] - f.budget

            x = update(root(excess, -100, 100))
            if len(values) > 2 and np.abs(np.diff(values[-3:])).max() < tol * abs(values[-1]):
                break
    return f.field.function(f.fixed(f.smooth(x))), values[-1]


def simpl(filtered, tol):
    """Kim, Lazarov, Surowiec and Keith's mirror descent in the latent variable logit(x).

    The step is their generalised Barzilai-Borwein guess, halved until Armijo's test passes. It
    ends once j changes by less than `tol` of itself twice in a row, or after 200 steps.
    """
    f = filtered

    def feasible(latent):
        def excess(shift):
            return f.mass @ f.fixed(f.smooth(f.fixed(expit(latent - shift)))) - f.budget

        latent = latent - root(excess, 0, np.abs(latent).max() + 50)
        return latent, f.fixed(expit(latent))

    latent, x = feasible(np.full_like(f.mass, logit(f.budget / f.mass.sum())))
    values = [f.value(f.fixed(f.smooth(x)))]
    gradient = f.smooth(f.gradient())
    alpha = 1 / np.abs(gradient).max()
    for _ in range(200):
        for _ in range(20):
            new_latent, new = feasible(latent - alpha * gradient)
            j = f.value(f.fixed(f.smooth(new)))
            if j <= values[-1] + 1e-4 * f.mass @ (gradient * (new - x)):
                break
            alpha /= 2
        values.append(j)
        step, rise, latent, x = f.mass * (new - x), new_latent - latent, new_latent, new
        if len(values) > 5 and np.abs(np.diff(values[-3:])).max() < tol * abs(j):
            break
        gradient, old = f.smooth(f.gradient()), gradient
        alpha = np.sqrt(alpha * abs(rise @ step) / abs((gradient - old) @ step))
    return f.field.function(f.fixed(f.smooth(x))), values[-1]


def mma(filtered, limit, move, tol):
    """The least volume with j ≤ limit, by pyMOTO's MMA, as β doubles from 1 to 16.

    β doubles once the last five steps are within 1% of the limit and span less than `tol` of the
    volume, or after 60 steps. The move limit is at most 0.4/β, and the asymptotes start near it.
    """
    with mock.patch("matplotlib.use"):  # It would ask for a screen.
        import pymoto

    f, free = filtered, filtered.free
    x = f.fixed(np.full_like(f.mass, 0.5))
    responses = [pymoto.Signal(name, 0.0) for name in ("volume", "excess")]
    for beta in (1, 2, 4, 8, 16):
        variables, move = pymoto.Signal("x", x[free]), min(move, 0.4 / beta)
        solver, seen = (
            pymoto.MMA(variables, responses, pymoto.Network(), move=move, asyinit=2.5 * move),
            [],
        )
        while True:
            w, slope = f.project(x, beta)
            j, unit = f.value(w), 10 / f.mass[free].sum()
            seen.append([unit * f.mass @ w, np.log(j / limit)])
            volumes, excesses = np.transpose(seen[-5:])
            still = len(seen) >= 5 and np.ptp(volumes) < tol * volumes[-1]
            if len(seen) == 60 or (still and excesses.max() < 0.01):
                break
            slopes = [unit * f.smooth(slope), f.smooth(slope * f.gradient()) / j] * f.mass
            x[free] = solver.step(x[free], np.array(seen[-1]), slopes[:, free])[0]
    return f.field.function(f.fixed(f.smooth(x)))


def root(decreasing, low, high):
    if decreasing(low) <= 0:
        return low
    return (
        high if decreasing(high) >= 0 else scipy.optimize.brentq(decreasing, low, high, xtol=1e-6)
    )
