"""The robust formulation of Wang, Lazarov and Sigmund, *On projection methods, convergence and
robust formulations in topology optimization*: the usual way to a least size with densities."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from .density_methods import Filtered, root

#: The thresholds of the eroded, the nominal and the dilated design. With these, the least width
#: and gap are about the filter's radius.
ERODED, NOMINAL, DILATED = 0.75, 0.5, 0.25


class ConeFiltered(Filtered):
    """With the cone filter, for which that estimate of the size holds."""

    def __init__(self, problem, taped, radius):
        super().__init__(problem, taped, radius)
        reach = radius * problem.height / problem.n
        tree = KDTree(self.field.space.mesh().coordinates.dat.data_ro, balanced_tree=False)
        near = tree.sparse_distance_matrix(tree, reach, output_type="ndarray")
        self._cone = scipy.sparse.csr_array((reach - near["v"], (near["i"], near["j"])))
        self._totals = self._cone @ self.mass

    def smooth(self, x):
        return self._cone @ (self.mass * x) / self._totals

    def pull(self, gradient):
        return self._cone @ (self.mass * gradient / self._totals)

    def threshold(self, smooth, beta, level):
        """The projected density and its slope."""
        low, t = np.tanh(beta * level), np.tanh(beta * (smooth - level))
        scale = low + np.tanh(beta * (1 - level))
        return self.fixed((low + t) / scale), self.free * beta * (1 - t**2) / scale


def robust_simp(f, tol, mechanism):
    """Optimality criteria for the worst design, as β doubles from 1 to 32.

    For a compliance the eroded design is the worst, so only that one is solved. A mechanism needs
    the dilated one too. The budget is put on the dilated design, and scaled so that the nominal
    one meets it. β doubles once j changes by less than `tol` of itself twice, or after 40 steps.
    """
    x = f.fixed(np.full_like(f.mass, f.budget / f.mass.sum()))
    power, most = (0.3, 0.1) if mechanism else (0.5, 0.2)

    def volume(x, beta, level):
        return f.mass @ f.threshold(f.smooth(x), beta, level)[0]

    for beta in (1, 2, 4, 8, 16, 32):
        values, move = [], min(most, 0.4 / beta)
        while len(values) < 40:
            js, gradients, smooth = [], [], f.smooth(x)
            for level in (ERODED, DILATED) if mechanism else (ERODED,):
                w, slope = f.threshold(smooth, beta, level)
                js.append(f.value(w))
                gradients.append(f.pull(slope * f.gradient()))
            values.append(max(js))
            shares = np.exp(20 * (np.array(js) - max(js)) / np.abs(js).max())
            gain, cost = -shares @ gradients, f.pull(f.threshold(smooth, beta, DILATED)[1])
            ratio = np.maximum(gain, 1e-10 * gain.max()) / np.maximum(cost, 1e-30)
            budget = f.budget * volume(x, beta, DILATED) / volume(x, beta, NOMINAL)

            def update(log_price, x=x, ratio=ratio, move=move):
                new = np.maximum(x, 1e-3) * (ratio / np.exp(log_price)) ** power
                return f.fixed(np.clip(new, x - move, x + move))

            def excess(log_price, beta=beta, update=update, budget=budget):
                return volume(update(log_price), beta, DILATED) - budget

            x = update(root(excess, -100, 100))
            if len(values) > 2 and np.abs(np.diff(values[-3:])).max() < tol * abs(values[-1]):
                break
    return f.field.function(f.fixed(f.smooth(x)))
