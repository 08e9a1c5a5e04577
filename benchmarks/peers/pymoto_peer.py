"""The least compliance in pyMOTO, with its own assembly, filters and solvers."""

from unittest import mock

import numpy as np

from .density_methods import root

with mock.patch("matplotlib.use"):  # It would ask for a screen.
    import pymoto


class Projection(pymoto.Module):
    """A tanh of steepness β."""

    beta = 1.0

    def __call__(self, x):
        self._tanh, self._scale = np.tanh(self.beta * (x - 0.5)), 2 * np.tanh(self.beta / 2)
        return 0.5 + self._tanh / self._scale

    def _sensitivity(self, slope):
        return slope * self.beta * (1 - self._tanh**2) / self._scale


def multigrid(domain):
    """CG with pyMOTO's geometric multigrid, down to two elements across."""
    levels = [pymoto.solvers.GeometricMultigrid(domain)]
    while levels[-1].sub_domain.nely > 4:
        levels.append(pymoto.solvers.GeometricMultigrid(levels[-1].sub_domain))
        levels[-2].inner_level = levels[-1]
    return pymoto.solvers.CG(preconditioner=levels[0], tol=1e-5)


def compliance(domain, density, clamped, load):
    """Its signal, from that of the density."""
    young = pymoto.MathExpression("1e-4 + (1 - 1e-4) * inp0^3")(density)
    K = pymoto.AssembleStiffness(domain, bc=clamped, plane="stress")(young)
    solver = multigrid(domain) if domain.dim == 3 else None
    u = pymoto.LinSolve(symmetric=True, solver=solver)(K, load)
    return pymoto.EinSum("i,i->")(u, load)


def least_compliance(domain, clamped, load, budget, radius, tol, overhang=False):
    """The last density, and the evaluations that it took.

    β doubles from 1 to 16, once j changes by less than `tol` of itself twice in a row, or after 40
    steps. The steps are optimality criteria's; behind the overhang filter, MMA's.
    """
    x, projection, count = pymoto.Signal("x", np.full(domain.nel, budget)), Projection(), 0
    with pymoto.Network() as design:
        density = projection(pymoto.FilterConv(domain, radius=radius)(x))
        if overhang:
            density = pymoto.OverhangFilter(domain, direction=(0, 1, 0))(density)
        volume = pymoto.EinSum("i->")(density)
    with pymoto.Network() as physics:
        j = compliance(domain, density, clamped, load)

    def slope_of(signal, *networks):
        for network in (physics, design):
            network.reset()
        signal.sensitivity = 1.0
        for network in networks:
            network.sensitivity()
        return x.sensitivity.copy()

    for projection.beta in (1, 2, 4, 8, 16):
        move, values = min(0.2, 0.8 / projection.beta), []
        mma = pymoto.MMA(x, [j, volume], pymoto.Network(), move=move, asyinit=2.5 * move)
        while len(values) < 3 or (
            len(values) < 40 and np.abs(np.diff(values[-3:])).max() > tol * values[-1]
        ):
            design.response()
            physics.response()
            values.append(float(j.state))
            dj, dv, old = slope_of(j, physics, design), slope_of(volume, design), x.state.copy()
            if overhang:
                units = np.array([100 / values[0], 10 / domain.nel])
                responses = units * [values[-1], volume.state - budget * domain.nel]
                x.state = mma.step(old, responses, units[:, None] * [dj, dv])[0]
                continue

            room = budget * domain.nel - volume.state

            def excess(log_price, old=old, dj=dj, dv=dv, move=move, room=room):
                """The volume is taken to first order, so the search needs no filter."""
                ratio = np.maximum(-dj, 0) / np.maximum(dv, 1e-30) / np.exp(log_price)
                x.state = np.clip(np.clip(old * np.sqrt(ratio), old - move, old + move), 1e-3, 1)
                return dv @ (x.state - old) - room

            excess(root(excess, -40, 20))
        count += len(values)
    design.response()
    return density.state, count


def cantilever(n):
    """The domain, the clamped unknowns and the load of demos/cantilever_3d.py."""
    domain = pymoto.VoxelDomain(2 * n, n, n, *[1 / n] * 3)
    x, y, z = domain.get_node_position()
    weights = [np.clip(n * (0.125 - np.abs(s - 0.5)) + 0.5, 0, 1) / n for s in (y, z)]
    load = np.outer((x > 2 - 1e-9) * weights[0] * weights[1], [0, 0, -1]).ravel()
    return domain, np.flatnonzero(np.repeat(x < 1e-9, 3)), load


def mbb_beam(n):
    """The same for the half beam of `design_problems`, on a roller in place of its stiff spring."""
    domain = pymoto.VoxelDomain(3 * n, n, 0, 1 / n, 1 / n)
    x, y = domain.get_node_position()
    weights = np.clip(n * (0.1 - x) + 0.5, 0, 1) * np.where(x > 0, 1, 0.5) / n
    held = np.column_stack([x < 1e-9, (x > 2.9 - 1e-9) & (y < 1e-9)])
    return domain, np.flatnonzero(held), np.outer((y > 1 - 1e-9) * weights, [0, -1]).ravel()


def as_an_image(domain, density):
    """Indexed by x, y and z."""
    return density.reshape([domain.nelz or 1, domain.nely, domain.nelx]).T.squeeze()
